"""What programs do between two ordinary commits; see crash.crash for the form of a story."""

import mmap
import os

from .. import syscalls
from ..files import KIB, MIB, fill, fsync, names, opened, pattern, touch, write

_PAGE = 4 * KIB
_KEEP_SIZE = 1


def _put(path, offset, size):
    with opened(path) as fd:
        os.pwrite(fd, pattern((path, offset, size), size), offset)


def _sync(path):
    """ext4 makes a fast commit only of blocks whose mapping is in its cache, holes included."""
    with opened(path) as fd:
        syscalls.write_back(fd)
        syscalls.fiemap(path, sync=False)
        os.fsync(fd)


def _synced(path, size=5000):
    write(path, pattern(path, size), sync=True)


def plain():
    """So little that the replays of ext4 and of e2fsck get it right too."""
    _synced("log", 2 * _PAGE)
    _synced("old")
    yield
    _synced("draft", 3 * _PAGE)
    os.rename("draft", "final")
    _put("log", 2 * _PAGE, 5000)
    _sync("log")
    _synced("last")
    yield


def mail():
    """Deliveries to a maildir, and a new tree."""
    for folder in ("tmp", "new"):
        os.makedirs(f"mail/{folder}")
    yield
    for number in range(3):
        _synced(f"mail/tmp/{number}", 3000 * number + 200)
        os.rename(f"mail/tmp/{number}", f"mail/new/{number}")
    os.makedirs("tree/a/b", mode=0o750)
    os.mkdir("tree/empty")
    _synced("tree/a/b/leaf", 200 * KIB)
    yield


def links():
    """Names come and go."""
    for name in ("one", "two", "victim", "gone", "moved"):
        _synced(f"links-{name}")
    os.link("links-two", "links-two-again")
    os.setxattr("links-moved", "user.kept", b"value")
    os.makedirs("links-folder/inner")
    touch("links-folder/inner/file")
    yield
    os.link("links-one", "links-one-again")
    os.unlink("links-two")
    os.unlink("links-gone")
    os.rename("links-moved", "links-victim")
    os.unlink("links-folder/inner/file")
    os.rmdir("links-folder/inner")
    touch("links-brief")
    os.rename("links-brief", "links-briefer")
    os.unlink("links-briefer")
    _synced("links-last")
    yield


def reuse():
    """Inode numbers pass between files and directories, within one fast commit and across them."""
    os.mkdir("reuse")
    os.mkdir("reuse/folder")
    _synced("reuse/file", 100 * KIB)
    _synced("reuse/other", 100 * KIB)
    yield
    os.unlink("reuse/file")
    os.mkdir("reuse/file")
    os.rmdir("reuse/folder")
    _synced("reuse/folder", 9000)
    for turn in range(3):
        os.unlink("reuse/other")
        _put("reuse/other", (3 - turn) * 4 * _PAGE, 2 * _PAGE)
        _sync("reuse/other")
    _synced("reuse/file/inside")
    yield


def attributes():
    """Modes, owners and times, beside xattrs."""
    _synced("attributes")
    os.setxattr("attributes", "user.near", b"in the inode")
    os.setxattr("attributes", "user.far", bytes(700))
    yield
    os.chown("attributes", 70_000, 80_000)
    os.chmod("attributes", 0o4711)
    os.utime("attributes", ns=(1, 1_234_567_890_123_456_789))
    fsync("attributes")
    yield


def nameless():
    """Orphans that are closed, that get a name, and that stay."""
    os.mkdir("nameless")
    closed, kept, named = (os.open("nameless", os.O_TMPFILE | os.O_RDWR) for _ in range(3))
    for fd in (closed, kept, named):
        os.write(fd, pattern(fd, 20_000))
    _synced("nameless/open")
    folder = os.open("nameless", os.O_RDONLY)
    yield
    os.close(closed)
    late, held = os.open("nameless", os.O_TMPFILE | os.O_RDWR), os.open("nameless/open", os.O_RDWR)
    os.unlink("nameless/open")
    for fd, name in ((named, "early"), (late, "late")):
        os.write(fd, pattern(name, 9000))
        os.link(f"/proc/self/fd/{fd}", name, dst_dir_fd=folder, follow_symlinks=True)
        os.fsync(fd)
    for fd in (held, kept):
        os.pwrite(fd, b"more", 20_480)
        os.fsync(fd)
    try:
        yield
    finally:
        for fd in (kept, named, late, held, folder):
            os.close(fd)


def crowd():
    """Directories that gain an index, split and empty."""
    old, new = names("old", 60, 200), names("new", 60, 200)
    for folder in ("crowd-emptied", "crowd-grown"):
        os.mkdir(folder)
        touch(*(f"{folder}/{name}" for name in old))
    yield
    os.mkdir("crowd-new")
    for name in old:
        os.rename(f"crowd-emptied/{name}", f"crowd-new/{name}")
    for name in new:
        touch(f"crowd-grown/{name}")
    _synced("crowd-last")
    yield


def ranges():
    """Appends, holes, preallocation and truncation, in trees that gain and lose a level."""
    for name in ("appended", "punched", "cut", "emptied", "moved"):
        _synced(f"ranges-{name}", 40 * _PAGE)
    with opened("ranges-ahead") as fd:
        syscalls.fallocate(fd, 0, 40 * _PAGE)
    for piece in range(20):
        _put("ranges-deep", 2 * piece * _PAGE, _PAGE)
    yield
    for turn in range(2):
        _put("ranges-appended", os.path.getsize("ranges-appended"), 5000 + turn)
        _sync("ranges-appended")
    with opened("ranges-punched") as fd:
        for piece in range(8):
            syscalls.fallocate(fd, (4 * piece + 1) * _PAGE, _PAGE, syscalls.FALLOC_PUNCH_HOLE)
    _sync("ranges-punched")
    with opened("ranges-moved") as fd:
        syscalls.fallocate(fd, 3 * _PAGE, 9 * _PAGE, syscalls.FALLOC_PUNCH_HOLE)
    _put("ranges-moved", 5 * _PAGE, 3 * _PAGE)
    _sync("ranges-moved")
    for piece in range(6):
        _put("ranges-ahead", (6 * piece + 1) * _PAGE, 2 * _PAGE)
    with opened("ranges-ahead") as fd:
        syscalls.fallocate(fd, 40 * _PAGE, 10 * _PAGE, _KEEP_SIZE)
    _sync("ranges-ahead")
    for piece in range(100):
        _put("ranges-scattered", 2 * piece * _PAGE, 100)
    _sync("ranges-scattered")
    with opened("ranges-direct", os.O_RDWR | os.O_CREAT | os.O_DIRECT) as fd:
        aligned = mmap.mmap(-1, 3 * _PAGE)
        aligned.write(pattern("direct", 3 * _PAGE))
        os.pwrite(fd, aligned, 0)
        os.fsync(fd)
    for name, size in (("cut", 10 * _PAGE + 7), ("emptied", 0), ("deep", 3 * _PAGE)):
        os.truncate(f"ranges-{name}", size)
        _sync(f"ranges-{name}")
    yield


def tiny():
    """Files and directories that lie in their inodes, where the volume has inline_data."""
    os.mkdir("tiny")
    for name in ("changed", "grown"):
        write(f"tiny/{name}", pattern(name, 90))
    touch("tiny/empty")
    os.setxattr("tiny/changed", "user.a", b"b")
    yield
    os.mkdir("tiny/new")
    _put("tiny/changed", 50, 50)
    _put("tiny/empty", 0, 70)
    _put("tiny/grown", 90, 9000)
    write("tiny/new/file", pattern("tiny", 100))
    touch(*(f"tiny/{name}" for name in names("tiny", 5, 40)))
    for name in ("grown", "changed", "empty", "new/file"):
        _sync(f"tiny/{name}")
    yield


def brim():
    """The last free blocks go to files, which leaves only the reserve for what leads to them."""
    for number in range(80):
        write(f"brim-{number}", bytes(9000))
    fill("brim-ballast", bytes(MIB))
    for number in range(0, 80, 2):
        os.unlink(f"brim-{number}")
    yield
    os.mkdir("brim")
    touch(*(f"brim/{name}" for name in names("brim", 30, 200)))
    with opened("brim/last") as fd:
        free = os.statvfs(".")
        syscalls.fallocate(fd, 0, (free.f_bavail - 2) * free.f_bsize)
    _put("brim/last", 0, 20 * _PAGE)
    _sync("brim/last")
    yield


def sweep():
    """Makes room after brim, and uses it."""
    os.unlink("brim/last")
    yield
    os.unlink("brim-ballast")
    _synced("brim/last", 20 * _PAGE)
    yield


EVERYDAY = (mail, links, reuse, attributes, nameless, crowd, ranges, tiny)
