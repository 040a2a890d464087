"""One disk as several machines see it, each through a cache of its own."""

import contextlib
import os
import struct

from .files import MIB, opened
from .report import run
from .volume import Volume

CLEAN, FSCK = 0xFF4D4D50, 0xE24D4D50
_IMAGE = "/dev/shm/shared.img"


class SharedDisk:
    """A volume with mmp and without checksums, unless asked. Its block changes every second."""

    def __init__(self, *, checksums=False):
        run("modprobe", "loop")
        self._stack = contextlib.ExitStack()
        self._fd = self._stack.enter_context(opened(_IMAGE))
        self._stack.callback(os.unlink, _IMAGE)
        os.ftruncate(self._fd, 16 * MIB)
        self.here, self.there = self._view(), self._view()
        features = "mmp" if checksums else "mmp,^metadata_csum,^metadata_csum_seed"
        self.here.mkfs("-O", features, "-E", "mmp_update_interval=1", size=16 * MIB)
        self._offset = int(self.here.superblock()["MMP block number"]) * self.here.block_size

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _view(self):
        view = Volume(device=run("losetup", "--find", "--show", _IMAGE).strip())
        self._stack.callback(run, "losetup", "--detach", view.device)
        self._stack.callback(lambda: os.path.ismount(view.path) and view.umount())
        return view

    def contents(self):
        return os.pread(self._fd, 16 * MIB, 0)

    def restore(self, contents):
        os.pwrite(self._fd, contents, 0)

    def sequence(self):
        return struct.unpack("I", os.pread(self._fd, 4, self._offset + 4))[0]

    def set_word(self, index, value):
        """Word 0 is the magic number, and word 1 the sequence number."""
        os.pwrite(self._fd, struct.pack("I", value), self._offset + 4 * index)
