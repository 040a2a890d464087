"""Workloads that resize their volume."""

import os

from .. import ioctls, resizing
from ..files import KIB, MIB, pattern, touch
from .trial import Workload


class Resize(Workload):
    """Whatever size a crash has left, asking again has to reach the new one."""

    block_size = KIB
    resizes = True
    target = None

    def __init__(self, seed=0):
        self.name = f"{type(self).__name__.lower()}-{seed}"
        self.target -= seed * 10 * KIB

    def prepare(self, model):
        """Everything is made while the first half of the volume has no room."""
        space = os.statvfs(".")
        ioctls.rule(".", ioctls.ADD, 0, self.size // self.block_size // 2)
        touch(*(fillers := [f"filler{n}" for n in range(space.f_ffree // 2)]))
        for top in ("a", "b", "a/c"):
            model.mkdir(top)
            model.symlink("x" * 100, f"{top}/link")
            for size in (1, 30, 90):
                model.create(f"{top}/{size}")
                model.write(f"{top}/{size}", 0, pattern(f"{top}{size}", size * KIB))
            os.setxattr(f"{top}/1", "user.far", bytes(500))
        model.link("a/30", "b/again")
        model.create("sparse")
        for piece in range(8):
            model.write("sparse", piece * 4 * KIB, pattern(piece, KIB))
        for name in fillers:
            os.unlink(name)

    def run(self, model, volume):
        model.write("a/90", 80 * KIB, pattern("before", 30 * KIB))
        model.step("resize")
        resizing.request(self.target // self.block_size)
        model.create("b/after")
        model.write("b/after", 0, pattern("after", 50 * KIB))
        model.fsync("b/after")

    def resume(self, volume):
        found = resizing.blocks_now() * self.block_size
        if not min(self.size, self.target) <= found <= max(self.size, self.target):
            return [f"the volume has {found} bytes"]
        resizing.request(self.target // self.block_size)
        found = resizing.blocks_now() * self.block_size
        return [] if found == self.target else [f"a second run has left {found} bytes"]


class Shrink(Resize):
    mkfs_options = ("-g1024", "-G4", "-N512", "-Jsize=1,location=900", "-E", "resize=65536")
    target = 6 * MIB + 500 * KIB


class Grow(Resize):
    """It ends in the third block of descriptors."""

    mkfs_options = ("-g512", "-G4", "-N256", "-Jsize=1", "-E", "resize=16384")
    size = 5 * MIB + 300 * KIB
    disk_size = target = 20 * MIB
