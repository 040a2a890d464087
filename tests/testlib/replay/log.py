"""Recording the requests that reach a disk, with dm-log-writes.

The log holds a plain write back until the flush that covers it, and takes a FUA write or a mark at
once. So whatever precedes a flush in the log had completed when that flush was still to finish.
"""

import contextlib
import fcntl
import glob
import os
import struct
from typing import NamedTuple

from ..files import opened, read
from ..report import run

_NAME = "recorded"
_SECTOR = 512
_SUPER = struct.Struct("<QQQI")
_MAGIC = 0x6A736677736872
_ENTRY = struct.Struct("<QQQQ")
_FLUSH, _FUA, _DISCARD, _MARK = 1, 2, 4, 8

_DM_TARGET_MSG = 0xC138FD0E
_DM_IOCTL = struct.Struct("=3III4x4x4x4x4x8x128s136x")


class Write(NamedTuple):
    offset: int
    data: bytes
    durable: bool


class Flush(NamedTuple):
    pass


class Mark(NamedTuple):
    step: int


@contextlib.contextmanager
def recording(device, size, log_device):
    """Yield a device that stands for the first bytes of another, and logs what is done to it."""
    table = f"0 {size // _SECTOR} log-writes {device} {log_device}"
    run("dmsetup", "create", "--noudevsync", _NAME, "--table", table)
    try:
        yield "/dev/dm-" + run("dmsetup", "info", "-c", "--noheadings", "-ominor", _NAME).strip()
    finally:
        run("dmsetup", "remove", "--noudevsync", _NAME)


def _wait_until_idle():
    for folder in glob.glob("/sys/block/dm-*"):
        if read(f"{folder}/dm/name").strip() == _NAME.encode():
            while read(f"{folder}/inflight").split() != [b"0", b"0"]:
                os.sched_yield()


def mark(step):
    """What "dmsetup message" does, without the cost of a process.

    A flush takes the writes that it covers out of the log until it ends, and a later flush of
    another thread can overtake it. So the mark waits for the device to be idle once. Otherwise it
    could precede a write that an fsync has just made durable.
    """
    _wait_until_idle()
    message = struct.pack("Q", 0) + f"mark {step}\0".encode()
    header = _DM_IOCTL.pack(4, 0, 0, _DM_IOCTL.size + len(message), _DM_IOCTL.size, _NAME.encode())
    with opened("/dev/mapper/control", os.O_RDWR) as control:
        fcntl.ioctl(control, _DM_TARGET_MSG, bytearray(header + message))


def events(log_device):
    """The writes, flushes and marks of a finished recording."""
    found = []
    with open(log_device, "rb") as log:
        magic, _, count, sector_size = _SUPER.unpack_from(log.read(_SECTOR))
        if (magic, sector_size) != (_MAGIC, _SECTOR):
            raise RuntimeError(f"{log_device} holds no log")
        for _ in range(count):
            header = log.read(_SECTOR)
            sector, sectors, flags, text_size = _ENTRY.unpack_from(header)
            size = sectors * _SECTOR
            if flags & _MARK:
                text = header[_ENTRY.size :][:text_size]
                # The target adds a last mark of its own.
                if text.isdigit():
                    found.append(Mark(int(text)))
            if flags & _FLUSH:
                found.append(Flush())
            if size:
                data = bytes(size) if flags & _DISCARD else log.read(size)
                found.append(Write(sector * _SECTOR, data, bool(flags & _FUA)))
    return found
