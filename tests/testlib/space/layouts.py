"""Tiny volumes with their free space in one piece or in many. Each is made once, and copied."""

import functools
import mmap
import os
from typing import NamedTuple

from ..files import MIB, opened, touch
from ..report import outcome
from ..syscalls import FALLOC_PUNCH_HOLE, fallocate

# Each has the smallest journal, of 1,024 blocks. It lies at the start, out of a shrink's way.
_SIZES = {1024: 3 * MIB, 4096: 8 * MIB}
_OPTIONS = ("-m0", "-g512", "-N256", "-Jlocation=0", "-O^resize_inode")


class Layout(NamedTuple):
    block_size: int
    free_run: int | None  # The blocks in each free run, if the free space is fragmented.

    def __str__(self):
        runs = f", free runs of {self.free_run}" if self.free_run else ""
        return f"blocks of {self.block_size}{runs}"

    @property
    def size(self):
        return _SIZES[self.block_size]

    @property
    def blocks(self):
        return self.size // self.block_size

    def copy_to(self, volume):
        image = _image(self, volume)
        with opened(volume.device, os.O_WRONLY | os.O_DIRECT) as disk:
            os.write(disk, image)


LAYOUTS = [Layout(block_size, run) for block_size in _SIZES for run in (None, 1, 3)]


@functools.cache
def _image(layout, volume):
    volume.mkfs(*_OPTIONS, size=layout.size, block_size=layout.block_size, dirty=True)
    with volume.mounted("ext4"):
        touch("ballast", "probe")
        os.mkdir("files")
        if layout.free_run:
            _fragment(layout)
    image = mmap.mmap(-1, layout.size)
    image.write(volume.peek(0, layout.size))
    return image


def _fragment(layout):
    """Fill the volume with one file, and punch holes in it that are one block apart."""
    hole = layout.free_run * layout.block_size
    with opened("comb") as fd:
        outcome(fallocate, fd, 0, layout.size)
        for offset in range(0, os.fstat(fd).st_size, hole + layout.block_size):
            fallocate(fd, offset, hole, FALLOC_PUNCH_HOLE)
