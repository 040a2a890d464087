"""Using all that is in the current directory, on a volume where any call may fail."""

import contextlib
import fcntl
import mmap
import os
import random
import stat
import struct

from .. import resizing, syscalls
from ..files import KIB, MIB, opened

# They follow one another in the listing, so removing them empties leaves.
NAMES_PER_DIRECTORY = 14
# A damaged block map can have a billion runs. No walk goes further into a file than this.
REACH = 128 * MIB
PAGE = 4 * KIB
DATA = b"w" * (2 * PAGE + 100)
COLLAPSE, ZERO, INSERT = 0x8, 0x10, 0x20
FS_IOC_FIEMAP = 0xC020660B
# A damaged entry can name a pipe or a link.
CAREFULLY = os.O_NOFOLLOW | os.O_NONBLOCK


def attempt(function, *args, **options):
    try:
        return function(*args, **options)
    except OSError:
        return None


def read_xattrs(path):
    for name in os.listxattr(path, follow_symlinks=False):
        attempt(os.getxattr, path, name, follow_symlinks=False)


def read_file(path, size):
    with opened(path, os.O_RDONLY | CAREFULLY) as fd:
        for offset in {0, max(size - PAGE, 0)}:
            attempt(os.pread, fd, PAGE, offset)
        attempt(fcntl.ioctl, fd, FS_IOC_FIEMAP, struct.pack("QQ16x", 0, REACH))
        if size < REACH:
            os.lseek(fd, 0, os.SEEK_HOLE)


def write_directly(fd, offset):
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT)
    try:
        os.pwrite(fd, mmap.mmap(-1, PAGE), offset)
    finally:
        fcntl.fcntl(fd, fcntl.F_SETFL, 0)


def write_mapped(fd, _offset):
    # The kernel does the store, so that a failed fault is EFAULT and not SIGBUS.
    with (
        contextlib.suppress(ValueError),
        mmap.mmap(fd, 1) as mapping,
        opened("/dev/zero", os.O_RDONLY) as zeros,
    ):
        os.readv(zeros, [mapping])


def shrink_and_grow():
    size = resizing.blocks_now()
    attempt(resizing.request, resizing.request(0, resizing.MINIMUM).blocks)
    resizing.request(size)


def fallocate(mode):
    return lambda fd, offset: syscalls.fallocate(fd, offset, 2 * PAGE, mode)


CHANGES = [
    lambda fd, offset: os.pwrite(fd, DATA, offset),
    lambda fd, offset: (os.pwrite(fd, DATA, offset + 10), os.fsync(fd)),
    lambda fd, offset: os.ftruncate(fd, offset + 10),
    write_directly,
    write_mapped,
    *map(fallocate, (0, syscalls.FALLOC_PUNCH_HOLE, COLLAPSE, ZERO, INSERT)),
]


class Workout:
    def __init__(self, seed):
        self.random = random.Random(seed)
        # Paths and their status, each directory before what is in it.
        self.found = []
        self.changes = 0

    def run(self):
        """Return how many changes succeeded."""
        self.walk(".", set())
        if os.statvfs(".").f_flag & os.ST_RDONLY:
            return 0
        for path, status in {found[1].st_ino: found for found in self.found}.values():
            if stat.S_ISREG(status.st_mode):
                self.change(self.change_file, path, status.st_size)
            elif stat.S_ISDIR(status.st_mode):
                self.change(self.fill, path)
        with contextlib.suppress(OSError), opened(".", os.O_RDONLY) as fd:
            syscalls.syncfs(fd)
        if self.random.randrange(3) == 0:
            self.change(shrink_and_grow)
        self.remove_all()
        return self.changes

    def change(self, function, *args):
        with contextlib.suppress(OSError):
            function(*args)
            self.changes += 1

    def walk(self, path, seen):
        if not (status := attempt(os.lstat, path)):
            return
        self.found.append((path, status))
        if status.st_ino in seen:
            return
        seen.add(status.st_ino)
        attempt(read_xattrs, path)
        if stat.S_ISREG(status.st_mode):
            attempt(read_file, path, status.st_size)
        elif stat.S_ISLNK(status.st_mode):
            attempt(os.readlink, path)
        elif stat.S_ISDIR(status.st_mode):
            names = attempt(os.listdir, path) or []
            start = self.random.randrange(max(len(names) - NAMES_PER_DIRECTORY, 0) + 1)
            for name in names[start : start + NAMES_PER_DIRECTORY]:
                self.walk(f"{path}/{name}", seen)

    def change_file(self, path, size):
        with opened(path, os.O_RDWR | CAREFULLY) as fd:
            for change in self.random.sample(CHANGES, 2):
                offset = self.random.choice((0, size // 2, size, 20 * PAGE))
                attempt(change, fd, offset // PAGE * PAGE)
            os.setxattr(fd, "user.far", DATA[: self.random.choice((5, 300))])

    def fill(self, folder):
        for letter in "fg":
            make = self.random.choice((os.mknod, os.mknod, os.mkdir, self.link))
            path = f"{folder}/{letter * self.random.choice((4, 250))}"
            make(path)
            self.found.append((path, os.lstat(path)))

    def link(self, path):
        if self.random.randrange(2):
            os.symlink("s" * 100, path)
        else:
            os.link(self.random.choice(self.found)[0], path, follow_symlinks=False)

    def remove_all(self):
        """Remove every name, or move it to the top, over the last that went there."""
        for path, status in reversed(self.found[1:]):
            is_dir = stat.S_ISDIR(status.st_mode)
            if self.random.randrange(4):
                self.change(os.rmdir if is_dir else os.unlink, path)
            else:
                self.change(os.rename, path, "last folder" if is_dir else "last file")
