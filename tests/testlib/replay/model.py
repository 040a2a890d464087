"""File operations that keep a history, and what that history allows a crash to leave.

Each operation is one step. After a crash:

- the names are those of the end of some step, and no earlier one than a sync has promised;
- each byte of a file is from some version of it, and no earlier one than a sync has promised.
"""

import contextlib
import mmap
import os
import stat
from dataclasses import dataclass, field

from .. import syscalls
from ..files import fsync, opened, read
from . import log

# Before the recording starts, and after the volume is unmounted.
FIRST_STEP = 0
LAST_STEP = 1 << 30

_PIECE = 512


@dataclass(eq=False)
class Node:
    """An inode. A file's versions, or a link's target, are keyed by the step that made them."""

    kind: int
    inode: int
    created: int
    versions: dict[int, bytes] = field(default_factory=dict)
    # The steps that made its data durable by finishing, and those that do by being committed.
    synced: list[int] = field(default_factory=list)
    ordered: list[int] = field(default_factory=list)

    @property
    def data(self):
        return next(reversed(self.versions.values()))

    def allowed(self, committed, crashed):
        """The versions that the disk may show."""
        promises = [step for step in self.synced if step < crashed]
        promises += [step for step in self.ordered if step <= committed]
        promised = max(promises, default=self.created)
        oldest = max(step for step in self.versions if step <= promised)
        return [data for step, data in self.versions.items() if oldest <= step <= crashed]


class Model:
    """Works in the current directory. Until start(), everything belongs to the first step."""

    def __init__(self, *, renumbers=False):
        self.names = {}
        self._renumbers = renumbers
        self.titles = {FIRST_STEP: "mount", LAST_STEP: "after unmount"}
        self._step = FIRST_STEP
        self._recording = False
        self._snapshots = {FIRST_STEP: {}}
        self._changed = {}
        # Pairs of a step, and the step up to which it made the names durable.
        self._commits = []

    def start(self):
        self._recording = True

    def step(self, title):
        """Begin a step. A workload calls this itself before an action that changes no file."""
        if self._recording:
            self._step += 1
            self.titles[self._step] = title
            log.mark(self._step)

    def unmounting(self):
        self.step("unmount")
        self._promise_everything()

    def paths(self, kind=stat.S_IFREG):
        return [path for path, node in self.names.items() if node.kind == kind]

    def data(self, path):
        return self.names[path].data

    def create(self, path):
        self.step(f"create {path}")
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        self._add(path, b"")

    def mkdir(self, path):
        self.step(f"mkdir {path}")
        os.mkdir(path)
        self._add(path, b"")

    def symlink(self, target, path):
        self.step(f"symlink {path}")
        os.symlink(target, path)
        self._add(path, os.fsencode(target))

    def link(self, old, new):
        self.step(f"link {old} {new}")
        os.link(old, new)
        self.names[new] = self.names[old]
        self._names_changed(new)

    def remove(self, path):
        self.step(f"remove {path}")
        (os.rmdir if self.names[path].kind == stat.S_IFDIR else os.unlink)(path)
        del self.names[path]
        self._names_changed(path)

    def rename(self, old, new):
        """A file that replaces another has to reach the disk no later than its new name."""
        self.step(f"rename {old} {new}")
        os.rename(old, new)
        if new in self.names:
            self.names[old].ordered.append(self._step)
        for path in [path for path in self.names if path == old or path.startswith(f"{old}/")]:
            self.names[new + path.removeprefix(old)] = self.names.pop(path)
        self._names_changed(old, new)

    def write(self, path, offset, data):
        with self._editing("write", path) as fd:
            assert os.pwrite(fd, data, offset) == len(data), f"short write to {path}"
        self._overlay(path, offset, data)

    def write_direct(self, path, offset, data):
        with self._editing("direct write", path, os.O_DIRECT) as fd:
            aligned = mmap.mmap(-1, len(data))
            aligned.write(data)
            assert os.pwrite(fd, aligned, offset) == len(data), f"short write to {path}"
        self._overlay(path, offset, data)

    def write_mapped(self, path, offset, data):
        with self._editing("mapped write", path) as fd, mmap.mmap(fd, 0) as view:
            view[offset : offset + len(data)] = data
        self._overlay(path, offset, data)

    def truncate(self, path, size):
        with self._editing("truncate", path) as fd:
            os.ftruncate(fd, size)
        self._set(path, self.data(path)[:size].ljust(size, b"\0"))

    def allocate(self, path, offset, length):
        with self._editing("fallocate", path) as fd:
            syscalls.fallocate(fd, offset, length)
        self._set(path, self.data(path).ljust(offset + length, b"\0"))

    def punch(self, path, offset, length):
        with self._editing("punch", path) as fd:
            syscalls.fallocate(fd, offset, length, syscalls.FALLOC_PUNCH_HOLE)
        old = self.data(path)
        self._set(path, (old[:offset] + bytes(length) + old[offset + length :])[: len(old)])

    def rewrite(self, path, data):
        """Replace by O_TRUNC. Any commit after the close has to bring the new data with it."""
        with self._editing("open with O_TRUNC", path, os.O_TRUNC) as fd:
            self._set(path, b"")
            self.step(f"write and close {path}")
            assert os.write(fd, data) == len(data), f"short write to {path}"
        self._set(path, data)
        self.names[path].ordered.append(self._step)

    def start_writeback(self, path):
        with self._editing("sync_file_range", path) as fd:
            syscalls.write_back(fd)

    def fsync(self, path, *, data_only=False):
        with self._editing("fdatasync" if data_only else "fsync", path) as fd:
            (os.fdatasync if data_only else os.fsync)(fd)
        self.names[path].synced.append(self._step)
        if not data_only:
            self._commits.append((self._step, self.names[path].created))

    def fsync_folder(self, path):
        self.step(f"fsync {path or '.'}")
        fsync(path or ".")
        self._commits.append((self._step, self._changed.get(path, FIRST_STEP)))

    def sync(self):
        self.step("syncfs")
        with opened(".", os.O_RDONLY) as fd:
            syscalls.syncfs(fd)
        self._promise_everything()

    def judge(self, crashed):
        """What is wrong with the current directory, for a crash during this step."""
        found = _survey()
        promised = max((upto for step, upto in self._commits if step < crashed), default=FIRST_STEP)
        identities = self._identities({path: facts[:2] for path, facts in found.items()})
        problems = None
        # Several steps can end with the same names. The earliest promises the least.
        for step, names in self._snapshots.items():
            if promised <= step <= crashed and identities == self._wanted(names):
                wrong = [
                    f"{path} {flaw}"
                    for path, node in names.items()
                    if (flaw := _flaw(found[path][2], node.allowed(step, crashed)))
                ]
                problems = min(problems or wrong, wrong, key=len)
                if not problems:
                    break
        if problems is None:
            wanted = self._wanted(self._snapshots[promised])
            odd = sorted({path for path, _ in wanted.items() ^ identities.items()})
            return [f"the names are of no step from {promised} on; against that one, see {odd[:5]}"]
        return problems

    @contextlib.contextmanager
    def _editing(self, verb, path, flags=0):
        self.step(f"{verb} {path}")
        with opened(path, os.O_RDWR | flags) as fd:
            yield fd

    def _set(self, path, data):
        self.names[path].versions[self._step] = data

    def _overlay(self, path, offset, data):
        old = self.data(path)
        self._set(path, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])

    def _add(self, path, data):
        status = os.lstat(path)
        self.names[path] = Node(stat.S_IFMT(status.st_mode), status.st_ino, self._step)
        self._set(path, data)
        self._names_changed(path)

    def _names_changed(self, *paths):
        self._snapshots[self._step] = dict(self.names)
        for path in paths:
            self._changed[os.path.dirname(path)] = self._step
            self._changed.pop(path, None)

    def _promise_everything(self):
        self._commits.append((self._step, max(self._snapshots)))
        for node in self.names.values():
            node.synced.append(self._step)

    def _wanted(self, names):
        return self._identities({path: (node.kind, node.inode) for path, node in names.items()})

    def _identities(self, inodes):
        """Where numbers may change, an inode's first path stands for it."""
        if not self._renumbers:
            return inodes
        first = {}
        return {path: (it[0], first.setdefault(it, path)) for path, it in sorted(inodes.items())}


def _survey():
    """The kind, inode number and contents of everything below the current directory."""
    found = {}
    folders = ["."]
    while folders:
        for entry in os.scandir(folders.pop()):
            path = entry.path.removeprefix("./")
            if entry.is_symlink():
                found[path] = stat.S_IFLNK, entry.inode(), os.fsencode(os.readlink(path))
            elif entry.is_file():
                found[path] = stat.S_IFREG, entry.inode(), read(path)
            elif path != "lost+found":
                found[path] = stat.S_IFDIR, entry.inode(), b""
                folders.append(path)
    return found


def _flaw(found, versions):
    """How the contents fail to be a mixture of these versions, each extended with zeros."""
    if found in versions:
        return None
    sizes = [len(version) for version in versions]
    if not min(sizes) <= len(found) <= max(sizes):
        return f"has {len(found)} bytes, not {min(sizes)} to {max(sizes)}"
    for at in range(0, len(found), _PIECE):
        piece = found[at : at + _PIECE]
        choices = [data[at : at + len(piece)].ljust(len(piece), b"\0") for data in versions]
        if piece in choices:
            continue
        for index, byte in enumerate(piece):
            if all(choice[index] != byte for choice in choices):
                return f"has lost or foreign data at byte {at + index}: {piece[index:][:8].hex()}"
    return None
