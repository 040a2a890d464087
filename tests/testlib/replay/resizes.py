"""Workloads that resize their volume."""

import os
import struct
import threading

from .. import ioctls, resizing
from ..files import KIB, MIB, opened, pattern, touch
from .log import Write
from .trial import Workload

_LOG_SUPERBLOCK = struct.pack(">II", 0xC03B3998, 4)
# jbd2's own commits have them, and those of a handover do not.
_LOG_CHECKSUMS = 0x10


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


class BusyShrink(Shrink):
    """The journal and an inode table move too, while files are held and written."""

    mkfs_options = ("-g1024", "-G4", "-N512", "-Jsize=1,location=9400", "-E", "resize=65536")
    turns = 12

    def lay_out(self, volume):
        resizing.misplace_inode_table(volume, 0, 16_000)

    def prepare(self, model):
        super().prepare(model)
        for name in ("a/c/log", "a/c/db", "a/deleted"):
            model.create(name)
            model.write(name, 0, pattern(name, 8 * KIB))

    def run(self, model, volume):
        with opened("a/c/log"), opened("a/c/db"), opened("a/deleted"), opened("b", os.O_RDONLY):
            model.remove("a/deleted")
            model.step("resize")
            shrink = threading.Thread(target=resizing.request, args=[self.target // KIB])
            shrink.start()
            for turn in range(self.turns):
                self._commit(model, turn)
            shrink.join()
            assert resizing.blocks_now() * KIB == self.target
            self._commit(model, self.turns)

    def _commit(self, model, turn):
        """What SQLite does for a transaction, and a line for the log."""
        model.create("a/c/db-journal")
        model.write("a/c/db-journal", 0, pattern(f"undo{turn}", KIB))
        model.fsync("a/c/db-journal")
        model.write("a/c/db", turn % 8 * KIB, pattern(f"row{turn}", KIB))
        model.fsync("a/c/db", data_only=True)
        model.remove("a/c/db-journal")
        model.write("a/c/log", len(model.data("a/c/log")), pattern(f"line{turn}", 700))

    def crucial(self, events):
        """Each handover, from the superblock that leads to its commit to the one that ends it."""
        spans, start = [], None
        for position, event in enumerate(events):
            if isinstance(event, Write) and event.data.startswith(_LOG_SUPERBLOCK):
                first_commit, features = struct.unpack_from(">I8xI", event.data, 28)
                if start is not None:
                    spans.append(range(start, position + 2))
                start = position if first_commit and not features & _LOG_CHECKSUMS else None
        assert len(spans) >= 2, "the table and the journal were not both handed over"
        return spans


class Grow(Resize):
    """It ends in the third block of descriptors."""

    mkfs_options = ("-g512", "-G4", "-N256", "-Jsize=1", "-E", "resize=16384")
    size = 5 * MIB + 300 * KIB
    disk_size = target = 20 * MIB
