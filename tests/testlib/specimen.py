"""A small volume with one of each structure, and the places where they lie."""

import os
import re

from .files import MIB, names, opened, touch, write
from .syscalls import fiemap

BLOCK = 4096
INDEXED_NAMES = names(60, 100, 100)


def build(volume, *options):
    """Written by ext4, so that the driver under test meets the damage on its first read."""
    volume.mkfs(*options, size=32 * MIB)
    with volume.mounted("ext4"):
        os.mkdir("plain")
        os.mkdir("indexed")
        touch("plain/file", *(f"indexed/{name}" for name in INDEXED_NAMES))
        write("short", b"one extent")
        write("healthy", b"unharmed")
        with opened("fragmented") as fd:
            for n in range(10):
                os.pwrite(fd, b"piece", n * MIB)


def examine(path):
    """Look a file up and map it. A read would do, but the page cache turns any errno into EIO."""
    fiemap(path)


def inode_place(volume, path):
    """The block that holds a file's inode, and the inode's offset in it."""
    found = re.search(r"at block (\d+), offset (\w+)", volume.debugfs(f"imap {path}"))
    return int(found[1]), int(found[2], 16)


def file_block(volume, path, logical):
    return int(volume.debugfs(f"bmap {path} {logical}").split()[-1])


def extent_node(volume, path):
    return int(re.search(r"\(ETB0\):(\d+)", volume.debugfs(f"stat {path}"))[1])


def bitmap(volume, kind):
    """The first group's bitmap of a kind: "block" or "inode"."""
    return int(re.search(rf"{kind} bitmap at (\d+)", volume.debugfs("stats"))[1])
