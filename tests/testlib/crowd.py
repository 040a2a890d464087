"""Many small files side by side, for the tests of readahead."""

import os

from .files import KIB, pattern, read, write

COUNT = 240
SIZE = 8 * KIB


def path(n):
    return f"crowd/{n:04}"


def build(volume, **mkfs):
    """Make the files on a new volume, in the order of their numbers, and leave it unmounted."""
    with volume.mkfs(**mkfs).mounted():
        os.mkdir("crowd")
        for n in range(COUNT):
            write(path(n), pattern(n, SIZE))
    return volume


def misread(numbers, changed=()):
    """Read these files in turn, and return those that do not hold what they should."""
    seeds = {n: f"new {n}" if n in changed else n for n in numbers}
    return [n for n, seed in seeds.items() if read(path(n)) != pattern(seed, SIZE)]


def new_contents(n):
    return pattern(f"new {n}", SIZE)
