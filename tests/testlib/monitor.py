"""The ways in which a monitor watches a volume."""

import ctypes
import errno
import os
import select
import struct
from pathlib import Path

from .syscalls import _call
from .vfs import mount_options
from .volume import FSTYP

_FAN_REPORT_FID = 0x200
_FAN_MARK_ADD_FILESYSTEM = 0x101
_FAN_FS_ERROR = 0x8000
_AT_FDCWD = -100
_INFO_FID, _INFO_ERROR = 1, 5
_EVENT = struct.Struct("I2xH16x")  # Its length, and that of its fixed part.
_INFO = struct.Struct("BxH")
# This only ends a test that fails.
_PATIENCE_MS = 60_000


def sysfs(volume, name, driver=FSTYP):
    return Path(f"/sys/fs/{driver}/{volume.name}/{name}")


def value(volume, name, driver=FSTYP):
    """What a file of the volume's holds: a number or a line."""
    text = sysfs(volume, name, driver).read_text().strip()
    return int(text) if text.isdigit() else text


def state_options(volume):
    """The words in /proc/mounts that tell of the volume's state."""
    states = ("ro", "rw", "emergency_ro", "shutdown")
    return ",".join(word for word in mount_options(volume.path) if word in states)


def is_ready(file, events):
    poller = select.poll()
    poller.register(file, events)
    return bool(poller.poll(_PATIENCE_MS))


class ErrorEvents:
    """The FAN_FS_ERROR events of a mounted volume, from now on."""

    def __init__(self, volume):
        self._fd = _call("fanotify_init", _FAN_REPORT_FID, 0)
        mask, path = ctypes.c_uint64(_FAN_FS_ERROR), os.fsencode(volume.path)
        _call("fanotify_mark", self._fd, _FAN_MARK_ADD_FILESYSTEM, mask, _AT_FDCWD, path)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._fd)

    def next(self):
        """Wait for an event. Return the name of its errno, and its inode's number or 0."""
        if not is_ready(self._fd, select.POLLIN):
            return "no event", 0
        event = os.read(self._fd, 4096)
        end, at = _EVENT.unpack_from(event)
        error = inode = 0
        while at < end:
            kind, length = _INFO.unpack_from(event, at)
            if kind == _INFO_ERROR:
                (error,) = struct.unpack_from("i", event, at + 4)
            # The volume's id comes first, then the length of the handle and its type.
            elif kind == _INFO_FID and struct.unpack_from("I", event, at + 12)[0]:
                (inode,) = struct.unpack_from("I", event, at + 20)
            at += length
        return errno.errorcode[error], inode
