"""A file, what it has to hold, and which calls on it may fail for lack of space."""

import errno
import mmap
import os

from ..files import opened, read, touch
from ..syscalls import FALLOC_PUNCH_HOLE, fallocate, fiemap
from . import ways

KEEP_SIZE = 0x1
_ZERO_RANGE = 0x10


class BreachError(Exception):
    """The filesystem has broken a promise."""


def demand(holds, otherwise):
    if not holds:
        raise BreachError(otherwise)


def has_room(function, *args):
    """Make a call that may fail with ENOSPC and in no other way. Return whether it worked."""
    try:
        function(*args)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return False
    return True


class File:
    """Makes each change both to a new file and to its model.

    `owned` is the logical blocks that were written or preallocated. The file may have more, as
    after an fallocate that failed halfway, but never fewer.
    """

    def __init__(self, path, block_size):
        touch(path)
        self.path = path
        self.block_size = block_size
        self.data = bytearray()
        self.owned = set()

    def __str__(self):
        return self.path

    @property
    def size(self):
        return len(self.data)

    def write(self, way, offset, data):
        end = offset + len(data)
        needed = self._pages(offset, end) if way is ways.mapped else self._touched(offset, end)
        is_overwrite = self.owned.issuperset(needed)
        before = self._held() if way in ways.DIRECT else None
        try:
            accepted = way(self.path, offset, data)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            accepted = 0
        if accepted:
            self._store(offset, data[:accepted])
            self.owned.update(self._touched(offset, offset + accepted))
        if accepted == len(data):
            return

        demand(not is_overwrite, f"only {accepted} bytes were accepted into the file's own blocks")
        self._settle(offset + accepted, data[accepted:])
        self._check_blocks()
        if before is not None:
            kept = self._held() - before - self.owned
            demand(not kept, f"the failed direct write has kept {len(kept)} new blocks")

    def preallocate(self, offset, length, mode=0):
        end = offset + length
        growth = bytes(0 if mode & KEEP_SIZE else max(end - self.size, 0))
        if self._fallocate(offset, length, mode):
            self.data += growth
            self.owned.update(self._touched(offset, end))
        else:
            self._settle(self.size, growth)

    def zero(self, offset, length, mode=0):
        end = offset + length
        is_overwrite = self.owned.issuperset(self._touched(offset, end))
        zeros = self._zeros(offset, end) if mode & KEEP_SIZE else bytes(length)
        if self._fallocate(offset, length, _ZERO_RANGE | mode):
            self._store(offset, zeros)
            self.owned.update(self._covered(offset, end))
        else:
            demand(not is_overwrite, "ZERO_RANGE was refused over the file's own blocks")
            self._settle(offset, zeros)
        self._check_blocks()

    def punch(self, offset, length):
        """This may fail, since it can split an extent."""
        end = offset + length
        if self._fallocate(offset, length, FALLOC_PUNCH_HOLE):
            self._store(offset, self._zeros(offset, end))
        else:
            self._settle(offset, self._zeros(offset, end))
        # A hole that reaches the end of the file may take the rest of the last page.
        slack = -end % mmap.PAGESIZE if end >= self.size else 0
        self.owned.difference_update(self._covered(offset, end + slack))

    def truncate(self, size):
        os.truncate(self.path, size)
        self.data = self.data[:size].ljust(size, b"\0")
        self.owned.intersection_update(self._touched(0, size))

    def verify(self):
        found = read(self.path)
        demand(len(found) == self.size, f"{self} has {len(found)} bytes, not {self.size}")
        if found != self.data:
            at = next(n for n, byte in enumerate(found) if byte != self.data[n])
            raise BreachError(f"byte {at} of {self} is {found[at]:#x}, not {self.data[at]:#x}")
        self._check_blocks()
        counted = os.stat(self.path).st_blocks * ways.SECTOR // self.block_size
        demand(counted >= len(self.owned), f"st_blocks of {self} leaves out some of its blocks")

    def _fallocate(self, offset, length, mode):
        with opened(self.path, os.O_WRONLY) as fd:
            return has_room(fallocate, fd, offset, length, mode)

    def _store(self, offset, data):
        if data:
            self.data += bytes(max(offset - self.size, 0))
            self.data[offset : offset + len(data)] = data

    def _settle(self, offset, data):
        """Take over what a failed call has left: each byte of its range may be old or new."""
        with opened(self.path, os.O_RDONLY) as fd:
            size = os.fstat(fd).st_size
            found = os.pread(fd, len(data), offset)
        most = max(self.size, offset + len(data) if data else 0)
        demand(self.size <= size <= most, f"the failed call took the size to {size}")
        self.data += bytes(size - self.size)
        old = self.data[offset : offset + len(found)]
        if found != old:
            is_mixed = all(byte in pair for byte, *pair in zip(found, old, data, strict=False))
            demand(is_mixed, "the failed call has left bytes that are neither old nor new")
            self._store(offset, found)

    def _check_blocks(self):
        lost = self.owned - self._held()
        demand(not lost, f"{self} has lost {len(lost)} of its blocks")

    def _held(self):
        """The logical blocks that the file has, on the disk or reserved."""
        return {
            block
            for extent in fiemap(self.path, sync=False, batch=64)
            for block in self._touched(extent.logical, extent.logical + extent.length)
        }

    def _zeros(self, start, end):
        """As many zeros as the range has bytes inside the file."""
        return bytes(max(min(end, self.size) - start, 0))

    def _touched(self, start, end):
        return range(start // self.block_size, -(-end // self.block_size))

    def _covered(self, start, end):
        return range(-(-start // self.block_size), end // self.block_size)

    def _pages(self, start, end):
        """The blocks that stores to a range need: a page fault cannot tell which bytes change."""
        page = mmap.PAGESIZE
        return self._touched(start - start % page, min(end + -end % page, self.size))
