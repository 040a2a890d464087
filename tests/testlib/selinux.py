"""Runs in a guest with SELinux: loads a tiny policy, and prints the labels that new inodes get."""

import os
import stat
import struct

from . import syscalls, vfs
from .files import MIB, opened, touch, write
from .volume import FSTYP, Volume

CLASSES = ("process", "file", "dir", "lnk_file", "fifo_file", "chr_file")
TYPES = ("task_t", "top_t", "data_t", "named_t")
LABEL = "security.selinux"

_VERSION = 25
_ALLOW_UNKNOWN = 0x4
_TYPE_TRANSITION = 0x10
_USE_XATTR = 1
_INITIAL_IDS = 27


def _words(*numbers):
    return struct.pack(f"<{len(numbers)}I", *numbers)


def _named(name, *fields):
    return _words(len(name), *fields) + name.encode()


def _counted(items):
    return _words(len(items)) + b"".join(items)


def _symbols(items):
    return _words(len(items)) + _counted(items)


def policy():
    """In the kernel's binary form. A child of top_t is data_t, or named_t if it is called "odd"."""
    task, top, data, named = range(1, len(TYPES) + 1)
    no_bits, no_range = _words(64, 0, 0), _words(1, 0, 64, 0, 0)
    context = _words(1, 1, task) + no_range

    def object_class(number, name):
        rights = ("transition", "dyntransition") if name == "process" else ()
        listed = b"".join(_named(right, n) for n, right in enumerate(rights, 1))
        return _named(name, 0, number, len(rights), len(rights), 0) + listed + _words(0)

    rules = [
        struct.pack("<4HI", task, top, kind, _TYPE_TRANSITION, data)
        for kind in range(2, len(CLASSES) + 1)
    ]
    parts = [
        _words(0xF97CFF8C) + _named("SE Linux") + _words(_VERSION, _ALLOW_UNKNOWN, 8, 7),
        no_bits * 2,
        _symbols([]),
        _symbols([object_class(n, name) for n, name in enumerate(CLASSES, 1)]),
        _symbols([_named("object_r", 1, 0) + no_bits * 2]),
        _symbols([_named(name, n, 1, 0) for n, name in enumerate(TYPES, 1)]),
        _symbols([_named("u", 1, 0) + no_bits + no_range + _words(0) + no_bits]),
        _symbols([]) * 3,
        _counted(rules),
        _counted([]) * 3,
        _counted([_named("odd") + _words(task, top, CLASSES.index("file") + 1, named)]),
        _counted([_words(n) + context for n in range(1, _INITIAL_IDS + 1)]),
        _counted([]) * 4,
        _counted([_words(_USE_XATTR) + _named(FSTYP) + context]),
        _counted([]) * 3,
        no_bits * len(TYPES),
    ]
    return b"".join(parts)


def main():
    syscalls.mount("selinuxfs", "/sys/fs/selinux", "selinuxfs", 0, "")
    write("/sys/fs/selinux/load", policy())
    volume = Volume().mkfs(size=16 * MIB).mount()
    os.setxattr(".", LABEL, b"u:object_r:top_t\0")
    touch("file", "odd", "moved")
    os.mkdir("directory")
    os.symlink("file", "symlink")
    os.mknod("fifo", stat.S_IFIFO)
    vfs.rename("moved", "elsewhere", vfs.WHITEOUT)
    with opened(".", os.O_TMPFILE | os.O_RDWR) as fd, opened(".", os.O_RDONLY) as here:
        os.link(f"/proc/self/fd/{fd}", "tmpfile", dst_dir_fd=here)
    volume.umount()
    # The kernel answers getxattr from memory, so only the disk shows what was stored.
    for name in ("file", "odd", "directory", "symlink", "fifo", "moved", "tmpfile"):
        print(f"{name}:", volume.debugfs(f"ea_get {name} {LABEL}").split('"')[1])
    volume.fsck("afterwards")


if __name__ == "__main__":
    main()
