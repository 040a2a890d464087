"""Running the kinfs command, and making the volumes that need it."""

import functools
import itertools
import json
import os
import re
import subprocess
import zlib
from pathlib import Path

from . import ioctls, syscalls
from .files import KIB, MIB, opened, pattern, read, touch, write
from .requests import traced

HOLE = 128 * KIB
PROGRESS = "kinfs: progress: "
TARGET = "target"
READAHEAD_OFF = "meta_readahead=0,data_readahead=0"


def kinfs(*words, status=(0,), **options):
    """The JSON that the command prints. It has to exit with one of the statuses."""
    result = subprocess.run(["kinfs", "--json", *map(str, words)], capture_output=True, **options)
    if result.returncode not in status:
        raise RuntimeError(f"kinfs {words}: {result.returncode}: {result.stdout + result.stderr}")
    return json.loads(result.stdout)


def show(*words, **options):
    """Print what the command says in words, and its status unless that is 0."""
    command = ["kinfs", *map(str, words)]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
    # Whether progress is reported depends on the machine's speed.
    print(re.sub(rf"(?m)^{PROGRESS}.*\n", "", os.fsdecode(result.stdout)), end="", flush=True)
    if result.returncode:
        print("status", result.returncode)


def pieces(path):
    """The (offset, length) in bytes of each stretch of a file that can be read without a seek."""
    found = []
    for extent in syscalls.fiemap(path):
        if found and sum(found[-1]) == extent.physical:
            found[-1] = (found[-1][0], found[-1][1] + extent.length)
        else:
            found.append((extent.physical, extent.length))
    return found


def layouts(top="."):
    return {str(path): pieces(path) for path in Path(top).rglob("*") if path.is_file()}


@functools.cache
def _noise():
    return pattern("noise", MIB - 1)


def contents(name, size):
    """Bytes that depend on the name, and in which no two blocks are alike. Cheap to make."""
    start = zlib.crc32(os.fsencode(name)) % len(_noise())
    head = _noise()[start : start + size]
    whole, rest = divmod(size - len(head), len(_noise()))
    return head + _noise() * whole + _noise()[:rest]


def wrong_files(top="."):
    """The files that do not hold their contents()."""
    paths = (path for path in Path(top).rglob("*") if path.is_file())
    return [str(path) for path in paths if (data := read(path)) != contents(path.name, len(data))]


def write_in_pieces(path, size, count):
    """Write a file's contents() in so many pieces, with a gap of the same size after each."""
    step, block = size // count, os.statvfs(".").f_bsize
    start, _ = ioctls.free_runs()[0]
    with opened(path) as fd:
        for index in range(count):
            ioctls.rule(fd, ioctls.PREFER, start + 2 * index * step // block, step // block)
            syscalls.fallocate(fd, index * step, step)
        os.write(fd, contents(os.path.basename(path), size))
        os.fsync(fd)


def riddle(volume, target_size):
    """Put a small file in every second HOLE of the mounted volume, and then write TARGET."""
    step = HOLE // volume.block_size

    def places():
        for start, length in sorted(ioctls.free_runs()):
            for at in range(start, start + length, 2 * step):
                yield at, min(step, start + length - at)

    # The directory grows first, so that it takes none of the places.
    os.mkdir("small")
    touch(*(names := [f"small/{number}" for number in range(len(list(places())) + 8)]))
    for name, (start, length) in zip(names, places(), strict=False):
        with opened(name) as fd:
            ioctls.rule(fd, ioctls.PREFER, start, length)
            os.write(fd, contents(os.path.basename(name), length * volume.block_size))
    volume.sync()
    write(TARGET, contents(TARGET, target_size), sync=True)
    volume.sync()


def scatter(folder, count):
    """Make a folder of small files, each of which was written among other data."""
    os.mkdir(folder)
    for number in range(count):
        # Files follow the directory that they were made in, so each comes from its own.
        os.mkdir(nest := f"nest{number}")
        write(f"{nest}/{number}", contents(str(number), (1 + number % 4) * 8 * KIB), sync=True)
        with opened(f"{nest}/bulk") as fd:
            syscalls.fallocate(fd, 0, MIB)
        os.rename(f"{nest}/{number}", f"{folder}/{number}")


def cold_reads(volume, folder):
    """The offset and length of each request of a cold read of the folder with readahead off."""
    with volume.mounted("kinfs", syscalls.MS_NOATIME, READAHEAD_OFF), traced(volume.device) as sent:
        subprocess.run(["tar", "--numeric-owner", "-cf", "/dev/zero", folder], check=True)
    return [(offset, size) for kind, offset, size in sent if kind == "R"]


def seek_distance(reads):
    return sum(abs(b[0] - sum(a)) for a, b in itertools.pairwise(reads))
