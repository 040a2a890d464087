"""The guest's two halves of a crash test: "write" until the power goes, then "verify"."""

import itertools
import os
import subprocess
import sys
import tarfile

from . import tree
from .files import GIB, fsync, read, write
from .report import check, same
from .volume import FSTYP, Volume

SIZE = GIB // 2


def archive_files():
    """The name, offset and size of each regular file, in the order that tar unpacks them."""
    with tarfile.open(tree.ARCHIVE) as archive:
        for member in archive:
            if member.isreg():
                yield member.name, member.offset_data, member.size


def contents(offset, size):
    with open(tree.ARCHIVE, "rb") as archive:
        return os.pread(archive.fileno(), size, offset)


def unpack_forever(volume):
    """Follow a running tar, fsync every 25th file that it has finished, and print its name."""
    for copy in itertools.count():
        top = f"{volume.path}/{copy}"
        os.mkdir(top)
        command = ["tar", "-xvf", tree.ARCHIVE, "--quoting-style=literal"]
        with subprocess.Popen(command, cwd=top, stdout=subprocess.PIPE, text=True) as tar:
            # tar names a member when it starts on it, so the one before is complete.
            for line, _ in itertools.islice(itertools.pairwise(tar.stdout), 0, None, 25):
                path = f"{top}/{line.rstrip()}"
                if os.path.isfile(path) and not os.path.islink(path):
                    fsync(path)
                    fsync(os.path.dirname(path))
                    print(os.path.relpath(path, volume.path))
        if tar.returncode:
            sys.exit("tar failed")


def write_until_killed(fstype):
    volume = Volume()
    volume.mkfs("-E", "nodiscard,lazy_itable_init=1", size=SIZE).mount(fstype)
    write("orphan", bytes(100_000), sync=True)
    with open("orphan", "rb"):
        os.unlink("orphan")
        unpack_forever(volume)


def verify(volume, fstype, promised):
    check("the journal needs replaying", volume.needs_recovery())
    volume.mount(fstype)
    present = {f"{folder[2:]}/{name}" for folder, _, names in os.walk(".") for name in names}
    same("every fsynced file is there", promised - present, set())

    lost, foreign = [], []
    unchecked = {path for path in present if not os.path.islink(path)}
    copies = [name for name in os.listdir() if name.isdigit()]
    for name, offset, size in archive_files():
        for path in unchecked & {f"{copy}/{name}" for copy in copies}:
            unchecked.remove(path)
            found, wanted = read(path), contents(offset, size)
            if path in promised and found != wanted:
                lost.append(path)
            elif not is_partial_copy(found, wanted):
                foreign.append(path)
        if not unchecked:
            break
    same("with its contents", lost, [])
    same("the others hold only their own data or zeros", foreign, [])
    same("there is no other file", unchecked, set())

    write("afterwards", b"still writable", sync=True)
    volume.umount()
    volume.fsck("after the replay")


def is_partial_copy(found, wanted):
    if wanted.startswith(found):
        return True
    pairs = zip(found, wanted, strict=False)
    return len(found) <= len(wanted) and all(byte in (0, right) for byte, right in pairs)


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write_until_killed(sys.argv[2])
    else:
        fsynced = set(sys.stdin.read().splitlines())
        for index, (who, reader) in enumerate((("the driver", FSTYP), ("ext4", "ext4"))):
            print(f"replayed by {who}")
            verify(Volume(index), reader, fsynced)
