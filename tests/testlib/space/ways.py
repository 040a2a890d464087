"""The ways to write. Each write returns how many bytes were accepted, or raises OSError."""

import ctypes
import errno
import mmap
import os

from ..files import opened

SECTOR = 512

_SYNC_FILE_RANGE_WRITE = 2
_libc = ctypes.CDLL(None, use_errno=True)


def buffered(path, offset, data, flags=0):
    with opened(path, os.O_WRONLY | flags) as fd:
        return os.pwrite(fd, data, offset)


def appending(path, offset, data):
    return buffered(path, offset, data, os.O_APPEND)


def dsync(path, offset, data):
    return buffered(path, offset, data, os.O_DSYNC)


def direct(path, offset, data, flags=0):
    with mmap.mmap(-1, len(data)) as aligned:
        aligned.write(data)
        return buffered(path, offset, aligned, os.O_DIRECT | flags)


def direct_dsync(path, offset, data):
    return direct(path, offset, data, os.O_DSYNC)


def mapped(path, offset, data):
    """The kernel makes the stores, so that a refused page fault is EFAULT in place of SIGBUS."""
    with (
        opened(path, os.O_RDWR) as fd,
        mmap.mmap(fd, 0) as mapping,
        memoryview(mapping)[offset : offset + len(data)] as target,
        open(os.memfd_create("source"), "wb", buffering=0) as source,
    ):
        source.write(data)
        try:
            return os.preadv(source.fileno(), [target], 0)
        except OSError as error:
            if error.errno == errno.EFAULT:
                raise OSError(errno.ENOSPC, "the page fault was refused") from error
            raise


def write_back(path, offset, length):
    """Start writing the dirty pages of a range, with no wait and no flush."""
    where = ctypes.c_int64(offset), ctypes.c_int64(length)
    with opened(path, os.O_RDONLY) as fd:
        if _libc.sync_file_range(fd, *where, _SYNC_FILE_RANGE_WRITE):
            raise OSError(ctypes.get_errno(), "sync_file_range failed")


DIRECT = (direct, direct_dsync)
