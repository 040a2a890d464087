"""The volume that each trial starts from, and how to tell what has become of its files."""

import os
import stat

from ..files import MIB, names, opened, pattern, read, touch, write
from ..syscalls import fallocate

SIZES = {1024: 4 * MIB, 4096: 8 * MIB}
# With 1 KiB blocks, a tree of this many extents has two levels below the inode.
_EXTENTS = {1024: 350, 4096: 40}
_LONG_NAMES = [f"indexed/{name}" for name in names("faults", 60, 250)]

OLD_NAME = _LONG_NAMES[0]
NEW_NAMES = _LONG_NAMES[48:]
_PATHS = ("deep", "plain", "small", "empty", "new", "linked", "other/far", OLD_NAME, *NEW_NAMES)


def prepare(volume, block_size):
    """The file "deep" has every other block. Most are unwritten, which makes it quick to read."""
    options = ("-m0", "-g512", "-G2", "-N128", "-O^resize_inode", "-econtinue")
    volume.mkfs(*options, size=SIZES[block_size], block_size=block_size, dirty=True)
    with volume.mounted("ext4"):
        for folder in ("indexed", "empty", "other"):
            os.mkdir(folder)
        with opened("deep") as fd:
            for extent in range(_EXTENTS[block_size]):
                fallocate(fd, 2 * extent * block_size, block_size)
            for extent in (0, 9, 10, 30, _EXTENTS[block_size] - 1):
                os.pwrite(fd, pattern(extent, block_size), 2 * extent * block_size)
        with opened("plain") as fd:
            os.write(fd, pattern("plain", 8 * block_size))
            fallocate(fd, 8 * block_size, 16 * block_size)
        write("small", pattern("small", 700))
        os.setxattr("small", "user.old", pattern("old", 400))
        write("other/far", pattern("far", 5000))
        touch("linked")
        for name in _LONG_NAMES[:48]:
            os.link("linked", name)


def attributes():
    """The mode, links and size of each path that an operation can change, if it exists."""
    return {path: _attributes(path) for path in _PATHS if os.path.lexists(path)}


def everything():
    """The attributes and contents of those paths, and the other names in the directory."""
    found = {path: (*facts, _contents(path, facts[0])) for path, facts in attributes().items()}
    return {f"indexed/{name}": "listed" for name in os.listdir("indexed")} | found


def differences(found, wanted):
    return sorted(path for path in found | wanted if found.get(path) != wanted.get(path))


def _attributes(path):
    status = os.lstat(path)
    return status.st_mode, status.st_nlink, status.st_size


def _contents(path, mode):
    if stat.S_ISLNK(mode):
        return os.readlink(path)
    xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return xattrs, read(path) if stat.S_ISREG(mode) else None
