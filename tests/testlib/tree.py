"""The sample source tree: the kernel's Documentation, include and fs folders."""

import time
from typing import NamedTuple

from .files import GIB
from .report import run
from .syscalls import MS_NOATIME
from .volume import Reads

ARCHIVE = "/usr/share/kinfs/tree.tar"
TOPS = ("Documentation", "include", "fs")


class Measurement(NamedTuple):
    paths: list[str]
    reads: Reads
    unpack_seconds: float
    walk_seconds: float


def unpack():
    run("tar", "-xf", ARCHIVE)


def listed():
    """The paths in the archive."""
    return {line.rstrip("/") for line in run("tar", "-tf", ARCHIVE).splitlines()}


def walk():
    """The paths in the current directory's copy. Asking for the size makes find stat each."""
    lines = run("find", *TOPS, "-printf", r"%s %p\n").splitlines()
    return [line.split(" ", 1)[1] for line in lines]


def compare():
    """Raise unless contents, modes, owners, times and link targets are the archive's."""
    run("tar", "--compare", "-f", ARCHIVE)


def remove():
    run("rm", "-rf", *TOPS)


def unpack_and_walk(volume, fstype):
    """Unpack onto a new volume, then measure a walk with cold caches, the mount excluded."""
    volume.mkfs(size=16 * GIB)
    start = time.monotonic()
    with volume.mounted(fstype, MS_NOATIME):
        unpack()
    unpack_seconds = time.monotonic() - start

    run("blockdev", "--flushbufs", volume.device)
    with volume.mounted(fstype, MS_NOATIME):
        before = volume.reads()
        start = time.monotonic()
        paths = walk()
        walk_seconds = time.monotonic() - start
        after = volume.reads()
    reads = Reads(after.requests - before.requests, after.bytes - before.bytes)
    return Measurement(paths, reads, unpack_seconds, walk_seconds)
