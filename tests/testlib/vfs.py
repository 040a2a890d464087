"""Less common ways to use files: other users, ACLs, handles, statx, and flags of calls."""

import contextlib
import ctypes
import os
import struct
import time

from . import syscalls
from .files import read, write
from .syscalls import _call

KEEP_SIZE, PUNCH, COLLAPSE, ZERO, INSERT = 0x1, 0x3, 0x8, 0x10, 0x20
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4

_AT_FDCWD = -100
_STATX_BTIME = 0x800
_HANDLE = struct.Struct("IiII")
_ACL_ENTRY = struct.Struct("HHI")
_ACL_TAGS = {"u": 0x1, "g": 0x4, "m": 0x10, "o": 0x20}
_NO_ID = 0xFFFFFFFF


@contextlib.contextmanager
def as_user(user, group=None):
    os.setegid(user if group is None else group)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


@contextlib.contextmanager
def stacked(source, target, fstype, options=""):
    """Another filesystem, mounted for a while."""
    os.makedirs(target, exist_ok=True)
    syscalls.mount(source, target, fstype, 0, options)
    try:
        yield
    finally:
        syscalls.umount(target)


@contextlib.contextmanager
def sysctls(**values):
    """Other settings in /proc/sys/vm, for a while."""
    before = {name: read(f"/proc/sys/vm/{name}") for name in values}
    try:
        for name, value in values.items():
            write(f"/proc/sys/vm/{name}", b"%d" % value)
        yield
    finally:
        for name, value in before.items():
            write(f"/proc/sys/vm/{name}", value)


def eventually(holds):
    """Wait for work that the kernel does in the background. The limit only ends a failing test."""
    deadline = time.monotonic() + 60
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.1)
    return holds()


def mount_options(path):
    lines = (line.split() for line in read("/proc/self/mounts").decode().splitlines())
    return next(fields[3].split(",") for fields in lines if fields[1] == path)


def set_acl(path, text, kind="access"):
    """Set a list that is written like u::6,u:7:4,g::0,m::4,o::0."""
    value = struct.pack("I", 2)
    for tag, who, perm in (entry.split(":") for entry in text.split(",")):
        value += _ACL_ENTRY.pack(_ACL_TAGS[tag] << bool(who), int(perm), int(who or _NO_ID))
    os.setxattr(path, f"system.posix_acl_{kind}", value)


def get_acl(path, kind="access"):
    name = f"system.posix_acl_{kind}"
    if name not in os.listxattr(path):
        return "none"
    letters = {0x2: "u", 0x8: "g"} | {tag: letter for letter, tag in _ACL_TAGS.items()}
    entries = _ACL_ENTRY.iter_unpack(os.getxattr(path, name)[4:])
    return ",".join(f"{letters[t]}:{'' if who == _NO_ID else who}:{p}" for t, p, who in entries)


def xattr_call(name, path, *args):
    """getxattr or listxattr with a buffer of the size that comes last. Returns the size needed."""
    *args, size = args
    return _call(name, os.fsencode(path), *args, bytes(size + 1), ctypes.c_size_t(size))


def handle_of(path):
    """The inode number and the generation in a file's handle."""
    buffer = ctypes.create_string_buffer(_HANDLE.pack(8, 0, 0, 0))
    mount_id = ctypes.byref(ctypes.c_int())
    _call("name_to_handle_at", _AT_FDCWD, os.fsencode(path), buffer, mount_id, 0)
    return _HANDLE.unpack_from(buffer)[2:]


def open_handle(number, generation):
    """Open a file of the current directory's volume."""
    return _call("open_by_handle_at", _AT_FDCWD, _HANDLE.pack(8, 1, number, generation), 0)


def _statx(path):
    buffer = ctypes.create_string_buffer(256)
    _call("statx", _AT_FDCWD, os.fsencode(path), 0, _STATX_BTIME, buffer)
    return buffer


def statx_attributes(path):
    """The bits of stx_attributes. Those that chattr sets have the same values there."""
    return struct.unpack_from("Q", _statx(path), 8)[0]


def birth_time(path):
    """In nanoseconds, or None."""
    buffer = _statx(path)
    seconds, nanoseconds = struct.unpack_from("qI", buffer, 80)
    known = struct.unpack_from("I", buffer)[0] & _STATX_BTIME
    return seconds * 10**9 + nanoseconds if known else None


def rename(old, new, flags):
    _call("renameat2", _AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags)


def fallocate(fd, mode, offset, length):
    _call("fallocate", fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length))
