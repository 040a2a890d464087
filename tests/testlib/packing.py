"""Volumes for kinfs defrag --related, and what a scan of them takes."""

import os
import random

from . import syscalls
from .command import contents
from .files import KIB, describe, manifest, opened, read, write
from .report import run

# The field of describe() that is the inode's number.
_INODE = 4


def age(top, boxes, count, largest=60 * KIB):
    """Fill folders in turn with so many files, which follow a third as many deleted ones."""
    generator, kept = random.Random(top), []
    folders = [f"{top}/{number % 3}/{number}" for number in range(boxes)]
    for folder in folders:
        os.makedirs(folder)
    for turn in range(2):
        generator.shuffle(kept)
        for _ in range(len(kept) // 3):
            os.unlink(kept.pop())
        os.sync()
        while len(kept) < count:
            name = f"{turn}-{len(kept)}"
            kept.append(f"{generator.choice(folders)}/{name}")
            with opened(kept[-1]) as fd:
                os.write(fd, contents(name, generator.randint(1, largest)))
                syscalls.write_back(fd)
    os.sync()


def thin(top, made, step):
    """Make so many small files, and keep one in each step."""
    os.mkdir(top)
    for number in range(made):
        write(f"{top}/{number}", contents(str(number), KIB) if number % step == 0 else b"")
    for number in range(made):
        if number % step:
            os.unlink(f"{top}/{number}")


def looks(top):
    """The manifest without the inode numbers."""
    found = manifest(top) | {top: describe(top)}
    return {path: facts[:_INODE] + facts[_INODE + 1 :] for path, facts in found.items()}


def scan_requests(volume, fstype, top):
    """The read requests of a cold tar."""
    with volume.mounted(fstype, syscalls.MS_NOATIME):
        before = volume.reads().requests
        run("tar", "--numeric-owner", "-cf", "/dev/zero", top)
        return volume.reads().requests - before


def writes_and_flushes(volume):
    fields = read(f"/sys/block/{volume.name}/stat").split()
    return int(fields[4]), int(fields[15])
