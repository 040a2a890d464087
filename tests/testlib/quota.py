"""Quotas through quotactl, the ids of projects, and what the files add up to."""

import array
import collections
import ctypes
import errno
import os
import stat
import struct
from typing import NamedTuple

from . import ioctls, syscalls
from .files import KIB, opened
from .report import run, same, skip

USER, GROUP, PROJECT = KINDS = range(3)
FEATURES = ("-O", "quota,project")
ENFORCED = "usrquota,grpquota,prjquota"
JOURNALED = "usrjquota=aquota.user,grpjquota=aquota.group,jqfmt=vfsv1"
VFSOLD, VFSV0, VFSV1 = 1, 2, 4
IMMUTABLE, PROJINHERIT = 0x10, 0x20000000

_ON, _OFF, _SETINFO, _GET, _SET, _NEXT = (0x800000 + n for n in (2, 3, 6, 7, 8, 9))
_ENFORCE, _RELAX = 0x5801, 0x5802
_LIMITS, _BLOCK_TIME, _INODE_TIME, _GRACES = 0x5, 0x10, 0x20, 0x3
_ENTRY = struct.Struct("8QII")
_GETXATTR, _SETXATTR = 0x801C581F, 0x401C5820
_PROJID = 3


class Entry(NamedTuple):
    """Limits on space are in KiB, and the space is in bytes."""

    hard: int = 0
    soft: int = 0
    space: int = 0
    inode_hard: int = 0
    inode_soft: int = 0
    inodes: int = 0
    deadline: int = 0
    inode_deadline: int = 0


def require_quotas():
    if not os.path.isdir("/proc/sys/fs/quota"):
        skip("the kernel has no quotas")


class Quotas:
    """Those of a mounted volume."""

    def __init__(self, volume):
        self._volume = volume

    def _call(self, command, kind, number=0, data=b""):
        buffer = ctypes.create_string_buffer(data, max(len(data) + 1, _ENTRY.size))
        syscalls.quotactl(command << 8 | kind, self._volume.device, number, buffer)
        return buffer

    def on(self, kind, path, form=VFSV1):
        self._call(_ON, kind, form, os.fsencode(path))

    def off(self, kind):
        self._call(_OFF, kind)

    def enforce(self, kind, *, on):
        """For hidden files, whose usage is always counted."""
        self._call(_ENFORCE if on else _RELAX, kind, 0, struct.pack("I", 2 << 2 * kind))

    def get(self, kind, number):
        return Entry(*_ENTRY.unpack_from(self._call(_GET, kind, number))[:8])

    def limit(self, kind, number, **limits):
        self._call(_SET, kind, number, _ENTRY.pack(*Entry(**limits), _LIMITS, 0))

    def expire(self, kind, number):
        """End both grace times, without waiting for them."""
        past = Entry(deadline=1, inode_deadline=1)
        self._call(_SET, kind, number, _ENTRY.pack(*past, _BLOCK_TIME | _INODE_TIME, 0))

    def set_grace(self, kind, seconds):
        self._call(_SETINFO, kind, 0, struct.pack("QQII", seconds, seconds, 0, _GRACES))

    def entries(self, kind):
        found, number = {}, 0
        while True:
            try:
                *fields, _, number = _ENTRY.unpack_from(self._call(_NEXT, kind, number))
            except FileNotFoundError:
                return found
            found[number] = Entry(*fields)
            number += 1

    def usage(self, kinds=KINDS):
        """Bytes and inodes, by kind and id."""
        return {
            (kind, number): (entry.space, entry.inodes)
            for kind in kinds
            for number, entry in self.entries(kind).items()
            if entry.space or entry.inodes
        }

    def check(self, claim, kinds=KINDS):
        """Claim that the usage is that of the files, none of which is deleted and still open."""
        self._volume.sync()
        found, wanted = self.usage(kinds), added_up(self._volume.path, kinds)
        if kinds != KINDS:
            # quotacheck counts some of its own files for root, and nobody counts their growth.
            for kind in kinds:
                del found[kind, 0], wanted[kind, 0]
        same(claim, found, wanted)


def added_up(top, kinds=KINDS):
    """What Quotas.usage should say. Links and special files must have their folder's project."""
    sums, seen = collections.defaultdict(lambda: (0, 0)), set()
    for folder, folders, files in os.walk(top):
        others = [name for name in folders if os.path.islink(f"{folder}/{name}")]
        for path in (folder, *(f"{folder}/{name}" for name in files + others)):
            status = os.lstat(path)
            if status.st_ino in seen:
                continue
            seen.add(status.st_ino)
            can_open = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
            ids = (status.st_uid, status.st_gid, project(path if can_open else folder))
            # An inline file shows a sector that it does not have.
            space = status.st_blocks // 2 * KIB
            for kind in kinds:
                before = sums[kind, ids[kind]]
                sums[kind, ids[kind]] = (before[0] + space, before[1] + 1)
    return dict(sums)


def project(path):
    return ioctls.call(path, _GETXATTR, array.array("I", [0] * 7))[_PROJID]


def set_project(path, number):
    attributes = ioctls.call(path, _GETXATTR, array.array("I", [0] * 7))
    attributes[_PROJID] = number
    ioctls.call(path, _SETXATTR, attributes)


def make_project(path, number):
    """A folder that anybody can write to, and that passes its project on."""
    os.mkdir(path)
    os.chmod(path, 0o777)
    set_project(path, number)
    ioctls.set_flags(path, ioctls.get_flags(path) | PROJINHERIT)


def write_all_allowed(path, chunk, flags=0):
    """Append the chunk again and again until EDQUOT, and return the bytes accepted."""
    accepted = 0
    with opened(path, os.O_RDWR | os.O_CREAT | flags) as fd:
        try:
            while True:
                accepted += os.write(fd, memoryview(chunk)[accepted % len(chunk) :])
        except OSError as error:
            if error.errno != errno.EDQUOT:
                raise
        os.fsync(fd)
    return accepted


def make_files(volume, form="vfsv1"):
    """Have quotacheck make the files of a volume that is mounted with their options."""
    run("quotacheck", "-cugm", "-F", form, volume.path)
