"""Making files, and describing what is there."""

import contextlib
import errno
import hashlib
import os
import random
import stat

from .syscalls import getdents

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


def pattern(seed, size):
    """Bytes that depend on the seed alone."""
    return random.Random(str(seed)).randbytes(size)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def touch(*paths):
    for path in paths:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644))


def write(path, data, *, sync=False):
    with open(path, "wb") as file:
        file.write(data)
        if sync:
            file.flush()
            os.fsync(file)


def read(path):
    with open(path, "rb") as file:
        return file.read()


def fsync(path):
    with opened(path, os.O_RDONLY) as fd:
        os.fsync(fd)


def fill(path, chunk):
    """Append the chunk again and again until ENOSPC, and return the bytes accepted."""
    accepted = 0
    with opened(path) as fd:
        try:
            while True:
                accepted += os.write(fd, chunk[accepted % len(chunk) :])
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        os.fsync(fd)
    return accepted


def entries(path):
    """Everything that readdir returns, . and .. included, in its order."""
    with opened(path, os.O_RDONLY) as fd:
        return [entry for batch in iter(lambda: getdents(fd), []) for entry in batch]


def names(seed, count, length):
    """Distinct file names of one length, in no particular order."""
    generator = random.Random(seed)
    return [f"{generator.getrandbits(32):08x}{n:x}".ljust(length, "_") for n in range(count)]


def describe(path):
    """What has to survive a remount: attributes, and contents or link target."""
    status = os.lstat(path)
    facts = (stat.filemode(status.st_mode), status.st_uid, status.st_gid, status.st_nlink)
    facts += (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    if stat.S_ISREG(status.st_mode):
        return (*facts, status.st_size, hashlib.md5(read(path)).hexdigest())
    if stat.S_ISLNK(status.st_mode):
        return (*facts, os.readlink(path))
    return (*facts, status.st_rdev)


def manifest(top="."):
    return {
        path: describe(path)
        for folder, folders, files in os.walk(top, onerror=_fail)
        for path in (f"{folder}/{name}" for name in folders + files)
    }


def _fail(error):
    raise error
