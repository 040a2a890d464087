"""A volume with more than 2^32 blocks, on a sparse file in the guest's memory."""

import contextlib
import os

from .files import GIB, opened
from .report import run

SIZE = 20 * 1024 * GIB

_IMAGE = "/dev/shm/huge.img"


@contextlib.contextmanager
def huge_device():
    """Yield a loop device that has the default mkfs on it."""
    run("modprobe", "loop")
    with opened(_IMAGE) as fd:
        os.ftruncate(fd, SIZE)
    run("mkfs.ext4", "-qF", _IMAGE)
    device = run("losetup", "--find", "--show", _IMAGE).strip()
    try:
        yield device
    finally:
        run("losetup", "--detach", device)
        os.unlink(_IMAGE)
