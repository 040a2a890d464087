"""A workload that packs its volume's files, directories and inodes."""

import os

from .. import ioctls
from ..command import kinfs
from ..files import KIB, MIB, opened, pattern, touch
from .trial import Workload

_COMMAND = ("defrag", "--related", "--inodes", "top")
_FOLDERS = ("top/a", "top/b", "top/a/c", "top/d", "top/d/e")


class Pack(Workload):
    """Free space is all holes, so files are parked, and their blocks are used again at once."""

    block_size = KIB
    size = disk_size = 8 * MIB
    mkfs_options = ("-N1024", "-Jsize=1")
    resizes = True

    def __init__(self, seed=0):
        self.name = f"pack-{seed}"
        self._seed = seed

    def prepare(self, model):
        model.mkdir("top")
        os.mkdir("nest")
        fillers, number = [], 0
        while os.statvfs(".").f_bfree > 300:
            folder, size = _FOLDERS[number % 5], (40 + (number + self._seed) % 4 * 20) * KIB
            if folder not in model.names:
                model.mkdir(folder)
                self._move_among_data(folder)
            fillers += (new := [f"nest/{number}-{index}" for index in range(7)])
            touch(*new)
            # Files follow the directory that they were made in.
            model.create(name := f"nest/{number}")
            model.write(name, 0, pattern(f"{self.name} {number}", size))
            model.fsync(name)
            model.rename(name, f"{folder}/{number}")
            number += 1
        model.symlink("x" * 100, "top/b/link")
        model.link("top/a/0", "top/b/again")
        for path in model.paths()[3::3]:
            model.remove(path)
        for name in fillers:
            os.unlink(name)
        os.rmdir("nest")

    def _move_among_data(self, folder):
        start, length = ioctls.free_runs()[0]
        ioctls.gather_directory(folder, start + length // 8, 1)

    def run(self, model, volume):
        held = model.paths()[1]
        with opened(held), opened("top/d", os.O_RDONLY):
            model.write(held, KIB, pattern("before", 3 * KIB))
            model.step("defrag")
            done = kinfs(*_COMMAND, status=(0, 3))
            assert done["parked_bytes"] and done["moved_directories"], done
            assert done["renumbered_inodes"], done
            model.write(held, 2 * KIB, pattern("after", 3 * KIB))
            model.fsync(held, data_only=True)
        # This takes the blocks that the directories have left, which no replay may write to.
        model.create("top/new")
        model.write("top/new", 0, pattern("new", (os.statvfs(".").f_bavail - 100) * KIB))
        model.fsync("top/new")

    def resume(self, volume):
        skipped = kinfs(*_COMMAND, status=(0, 3))["skipped"]
        return [each["message"] for each in skipped if each["reason"] != "no_room"]
