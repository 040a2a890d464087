"""The operations whose requests are failed. Each takes the volume, mounted with cold caches."""

import errno
import os
import struct

from .. import ioctls
from ..files import fsync, opened, pattern, read, touch, write
from ..space import ways
from ..syscalls import FALLOC_PUNCH_HOLE, MS_RDONLY, fallocate
from .contents import NEW_NAMES, OLD_NAME

FIFREEZE, FITHAW = 0xC0045877, 0xC0045878
_FITRIM = 0xC0185879
_COLLAPSE_RANGE, _ZERO_RANGE, _INSERT_RANGE = 0x8, 0x10, 0x20
_DATA = pattern("operations", 12288)

OPERATIONS = []


def operation(*, before=None, buffered=False):
    """List a function, with what is done first on a healthy disk.

    If it leaves data for writeback, a reported error excuses a size that never reaches the disk.
    """

    def add(function):
        function.before, function.buffered = before, buffered
        OPERATIONS.append(function)
        return function

    return add


def _dirty(volume):
    """Leave both a change that is committed and changes that are not."""
    os.mkdir("new")
    volume.sync()
    os.truncate("deep", 30 * volume.block_size)
    _write(ways.appending, "small", 0)


def _unmount(volume):
    volume.umount()


def _crash(volume):
    """Leave a journal to replay and an orphan to free."""
    with opened("deep"):
        os.unlink("deep")
        os.mkdir("new")
        volume.sync()
        ioctls.shut_down(ioctls.FLUSH_JOURNAL)
    volume.umount()


def _write(way, path, offset):
    if way(path, offset, _DATA) < len(_DATA):
        raise OSError(errno.EIO, "a short write")


def _fallocate(volume, path, first, blocks, mode=0):
    with opened(path) as fd:
        fallocate(fd, first * volume.block_size, blocks * volume.block_size, mode)


@operation()
def create(volume):
    touch("new")


@operation()
def split_directory(volume):
    touch(*NEW_NAMES)


@operation()
def mkdir(volume):
    os.mkdir(NEW_NAMES[0])


@operation()
def symlink(volume):
    os.symlink("x" * 200, NEW_NAMES[0])


@operation()
def link(volume):
    os.link("other/far", NEW_NAMES[0])


@operation()
def unlink_name(volume):
    os.unlink(OLD_NAME)


@operation()
def unlink_file(volume):
    os.unlink("deep")


@operation()
def rmdir(volume):
    os.rmdir("empty")


@operation()
def rename_directory(volume):
    os.rename("empty", NEW_NAMES[0])


@operation()
def rename_over(volume):
    os.rename("other/far", "small")


@operation()
def list_directory(volume):
    os.listdir("indexed")


@operation()
def read_file(volume):
    read("deep")


@operation(buffered=True)
def write_new(volume):
    write("new", _DATA, sync=True)


@operation(buffered=True)
def append(volume):
    _write(ways.appending, "deep", 0)
    fsync("deep")


@operation()
def write_holes(volume):
    _write(ways.dsync, "deep", 17 * volume.block_size + 100)


@operation()
def write_preallocated(volume):
    _write(ways.buffered, "plain", 10 * volume.block_size + 100)
    fsync("plain")


@operation()
def write_direct(volume):
    _write(ways.direct, "deep", 17 * volume.block_size + ways.SECTOR)


@operation()
def append_direct(volume):
    _write(ways.direct_dsync, "plain", 24 * volume.block_size)


@operation()
def preallocate(volume):
    _fallocate(volume, "deep", 20, 10)


@operation()
def truncate(volume):
    os.truncate("deep", 18 * volume.block_size + 100)


@operation()
def punch(volume):
    _fallocate(volume, "deep", 19, 300, FALLOC_PUNCH_HOLE)


@operation()
def zero_range(volume):
    _fallocate(volume, "deep", 17, 8, _ZERO_RANGE)


@operation()
def collapse(volume):
    _fallocate(volume, "deep", 16, 4, _COLLAPSE_RANGE)


@operation()
def insert(volume):
    _fallocate(volume, "deep", 16, 4, _INSERT_RANGE)


@operation()
def setxattr(volume):
    os.setxattr("plain", "user.new", _DATA[:500])


@operation()
def removexattr(volume):
    os.removexattr("small", "user.old")


@operation()
def chmod(volume):
    os.chmod("other/far", 0o600)


@operation()
def trim(volume):
    ioctls.call(".", _FITRIM, bytearray(struct.pack("QQQ", 0, volume.size, 0)))


@operation(before=_dirty, buffered=True)
def freeze_and_thaw(volume):
    ioctls.call(".", FIFREEZE)
    ioctls.call(".", FITHAW)


@operation(before=_dirty, buffered=True)
def remount(volume):
    volume.reconfigure("", MS_RDONLY)
    volume.reconfigure("")


@operation(before=_dirty, buffered=True)
def unmount(volume):
    volume.umount()


@operation(before=_unmount)
def mount(volume):
    volume.mount()


@operation(before=_crash)
def recover(volume):
    volume.mount()
