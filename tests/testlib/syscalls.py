"""System calls and ioctls that Python's os module lacks."""

import contextlib
import ctypes
import fcntl
import os
import struct
from typing import NamedTuple

MS_RDONLY = 1
MS_REMOUNT = 32
MS_NOATIME = 1024

FALLOC_PUNCH_HOLE = 0x3

FIEMAP_LAST = 0x1
FIEMAP_DELALLOC = 0x4
FIEMAP_UNWRITTEN = 0x800

_SYNC_FILE_RANGE_WRITE = 2
_SYS_USERFAULTFD = 323
_UFFD_API = 0xAA
_UFFDIO_API = 0xC018AA3F
_UFFDIO_REGISTER = 0xC020AA00
_UFFDIO_REGISTER_MODE_MISSING = 1
_FS_IOC_FIEMAP = 0xC020660B
_FIEMAP_HEADER = struct.Struct("QQIII4x")
_FIEMAP_EXTENT = struct.Struct("QQQ16xI12x")
_DIRENT = struct.Struct("=QqHB")

_libc = ctypes.CDLL(None, use_errno=True)


class Extent(NamedTuple):
    logical: int
    physical: int
    length: int
    flags: int


class Entry(NamedTuple):
    name: str
    inode: int
    kind: int
    next_position: int


def _call(name, *args):
    result = getattr(_libc, name)(*args)
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, f"{name}: {os.strerror(code)}")
    return result


def mount(device, target, fstype, flags, options):
    paths = (os.fsencode(word) for word in (device, target, fstype))
    _call("mount", *paths, ctypes.c_ulong(flags), options.encode())


def umount(target):
    _call("umount", os.fsencode(target))


def quotactl(command, device, number, argument):
    _call("quotactl", ctypes.c_uint(command), os.fsencode(device), ctypes.c_uint(number), argument)


def syncfs(fd):
    _call("syncfs", fd)


def write_back(fd):
    """Start writing a file's dirty pages, with no wait and no flush."""
    _call("sync_file_range", fd, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


@contextlib.contextmanager
def faults_held(memory):
    """Whoever touches this new private mapping stands still meanwhile. Yields a wait for that."""
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    fd = _call("syscall", _SYS_USERFAULTFD, 0)
    try:
        fcntl.ioctl(fd, _UFFDIO_API, struct.pack("QQQ", _UFFD_API, 0, 0))
        request = struct.pack("QQQQ", address, len(memory), _UFFDIO_REGISTER_MODE_MISSING, 0)
        fcntl.ioctl(fd, _UFFDIO_REGISTER, request)
        yield lambda: os.read(fd, 32)
    finally:
        os.close(fd)


def fallocate(fd, offset, length, mode=0):
    """Unlike posix_fallocate, this never falls back to writing zeros."""
    _call("fallocate", fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length))


def fiemap(path, start=0, length=2**64 - 1, *, sync=True, xattrs=False, batch=512):
    """The extents of a file or of its attributes, in bytes, fetched a batch at a time."""
    extents = []
    end = start + length
    file = os.open(path, os.O_RDONLY)
    try:
        while start < end:
            request = bytearray(_FIEMAP_HEADER.size + batch * _FIEMAP_EXTENT.size)
            _FIEMAP_HEADER.pack_into(request, 0, start, end - start, sync | xattrs << 1, 0, batch)
            fcntl.ioctl(file, _FS_IOC_FIEMAP, request)
            count = _FIEMAP_HEADER.unpack_from(request)[3]
            records = request[_FIEMAP_HEADER.size :][: count * _FIEMAP_EXTENT.size]
            extents += map(Extent._make, _FIEMAP_EXTENT.iter_unpack(records))
            if count < batch or extents[-1].flags & FIEMAP_LAST:
                break
            start = extents[-1].logical + extents[-1].length
    finally:
        os.close(file)
    return extents


def getdents(fd, size=32768):
    """The entries that one getdents64 call returns, with no buffering in between."""
    buffer = ctypes.create_string_buffer(size)
    data = ctypes.string_at(buffer, _call("getdents64", fd, buffer, ctypes.c_size_t(size)))
    entries = []
    at = 0
    while at < len(data):
        inode, position, length, kind = _DIRENT.unpack_from(data, at)
        name = data[at + _DIRENT.size : data.index(0, at + _DIRENT.size)]
        entries.append(Entry(os.fsdecode(name), inode, kind, position))
        at += length
    return entries
