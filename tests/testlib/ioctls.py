"""The ioctls that the tests call, and where a file's blocks are."""

import array
import contextlib
import errno
import fcntl
import os
import struct
import sys
from typing import NamedTuple

from .files import opened
from .report import outcome
from .syscalls import fiemap

ADD, CLEAR, PREFER, HOLD = 0x40186610, 0x40186611, 0x40186612, 0x40186650
MANDATORY, ADVISORY = 0, 1
MAX_RULES = 1024
GATHER_FILES, GATHER_DIRECTORY, RENUMBER = 0xC0106655, 0x40106656, 0x41006657
MIGRATE = 0x6609
FLUSH_EVERYTHING, FLUSH_JOURNAL, FLUSH_NOTHING = range(3)
NOBODY = 65534

FREE, UNKNOWN = 1, 2
LAST = 0x20

_LIST = 0xC0086651
_MOVE_EXT = 0xC028660F
_GETFSMAP = 0xC0C0583B
_SHUTDOWN = 0x8004587D
_GETFLAGS, _SETFLAGS = 0x80086601, 0x40086602
_RULE = struct.Struct("QQII")
_MOVE = struct.Struct("IIQQQQ")
_PART = struct.Struct("IIQQ")
_MAP_HEAD = struct.Struct("IIII48x")
_MAP_RECORD = struct.Struct("IIQQQQ24x")


class Record(NamedTuple):
    device: int = 0
    flags: int = 0
    physical: int = 0
    owner: int = 0
    offset: int = 0
    length: int = 0


LOWEST = Record()
HIGHEST = Record(2**32 - 1, 2**32 - 1, 2**64 - 1, 2**64 - 1, 2**64 - 1)


def call(target, command, argument=0):
    """An ioctl on a descriptor, or on a path that is opened for reading."""
    is_open = isinstance(target, int)
    with contextlib.nullcontext(target) if is_open else opened(target, os.O_RDONLY) as fd:
        fcntl.ioctl(fd, command, argument)
    return argument


def rule(target, command, start, length, flag=MANDATORY):
    # The padding must be ignored.
    call(target, command, _RULE.pack(start, length, flag, 0xDEADBEEF))


def rules(capacity=MAX_RULES):
    """The current volume's rules as (start, length, flag, held)."""
    request = bytearray(struct.pack("II", capacity, 0) + bytes(capacity * _RULE.size))
    count = struct.unpack_from("II", call(".", _LIST, request))[1]
    return list(_RULE.iter_unpack(request[8:][: count * _RULE.size]))


def move(fd, donor, start, length, donor_start=None):
    """EXT4_IOC_MOVE_EXT, which returns the number of blocks moved."""
    donor_start = start if donor_start is None else donor_start
    request = bytearray(_MOVE.pack(0, donor, start, donor_start, length, 0))
    return _MOVE.unpack(call(fd, _MOVE_EXT, request))[-1]


def gather(start, *parts, flags=0):
    """Each part is (fd, logical, length). It returns "ok" or the name of an errno for each."""
    head = struct.pack("QII", start, len(parts), flags)
    records = b"".join(_PART.pack(fd, 0, logical, length) for fd, logical, length in parts)
    reply = call(".", GATHER_FILES, bytearray(head + records))[len(head) :]
    return [errno.errorcode.get(part[1], "ok") for part in _PART.iter_unpack(reply)]


def gather_directory(target, start, length):
    call(target, GATHER_DIRECTORY, struct.pack("QQ", start, length))


def renumber(folder, name):
    call(folder, RENUMBER, os.fsencode(name).ljust(256, b"\0"))


def fsmap_once(count, low=LOWEST, high=HIGHEST, flags=0):
    """The number of entries, and those of them that were stored."""
    head = _MAP_HEAD.pack(flags, 0, count, 0) + _MAP_RECORD.pack(*low) + _MAP_RECORD.pack(*high)
    reply = call(".", _GETFSMAP, bytearray(head + bytes(count * _MAP_RECORD.size)))
    entries = _MAP_HEAD.unpack_from(reply)[3]
    stored = reply[len(head) :][: entries * _MAP_RECORD.size]
    return entries, [Record(*fields) for fields in _MAP_RECORD.iter_unpack(stored)]


def fsmap(batch=512):
    records = fsmap_once(batch)[1]
    while not records[-1].flags & LAST:
        records += fsmap_once(batch, records[-1])[1]
    return records


def free_runs():
    """The free runs as (start, length) in blocks, the longest first."""
    size = os.statvfs(".").f_bsize
    runs = [(r.physical // size, r.length // size) for r in fsmap() if r.owner == FREE]
    return sorted(runs, key=lambda run: -run[1])


def blocks(path):
    """The volume's blocks that hold a file, in the file's order."""
    size = os.statvfs(path).f_bsize
    return [
        block
        for extent in fiemap(path)
        for block in range(extent.physical // size, (extent.physical + extent.length) // size)
    ]


def get_flags(path):
    return call(path, _GETFLAGS, array.array("I", [0, 0]))[0]


def set_flags(path, flags):
    call(path, _SETFLAGS, struct.pack("Q", flags))


def shut_down(mode):
    call(".", _SHUTDOWN, struct.pack("I", mode))


def in_child(function, *args, user=0):
    """The outcome of a call in another process, which shares this one's descriptors."""
    sys.stdout.flush()
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.setuid(user)
            os.write(writer, outcome(function, *args).encode())
        finally:
            os._exit(0)
    os.close(writer)
    os.waitpid(child, 0)
    with open(reader) as pipe:
        return pipe.read()
