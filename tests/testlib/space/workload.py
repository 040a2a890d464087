"""What one seed does to a mounted volume."""

import itertools
import os

from .. import ioctls, resizing
from ..files import MIB, fsync, pattern
from ..volume import FSTYP
from . import room, ways
from .model import KEEP_SIZE, File, has_room

_STEPS = 60
_FILES = 10
_FILE_BLOCKS = 48
_NOISE = pattern("space", MIB)
_WAYS = (*[ways.buffered] * 3, ways.appending, ways.dsync, *[ways.mapped] * 2, *ways.DIRECT)


class Workload:
    """Random steps on a few files, or on a crowd. Each call is made through `do`."""

    def __init__(self, volume, layout, random, do):
        self.volume = volume
        self.layout = layout
        self.random = random
        self.do = do
        self.block = layout.block_size
        self.files = []
        self._names = itertools.count()

    def run(self):
        steps = {
            self.write: 30,
            self.overwrite: 20,
            self.scatter: 5,
            self.preallocate: 10,
            self.zero: 8,
            self.punch: 4,
            self.truncate: 3,
            self.replace: 2,
            self.fsync: 3,
            self.write_back: 4,
            self.fill: 8,
            self.release: 1,
            self.audit: 1,
        }
        if FSTYP == "kinfs" and self.random.random() < 0.4:
            steps |= {self.add_rule: 5, self.clear_rules: 1}
        if FSTYP == "kinfs" and self.random.random() < 0.3:
            steps |= {self.resize: 2}
            self.resize()

        count = _STEPS
        if self.random.random() < 0.25:
            self.crowd(under_rules=self.add_rule in steps)
            count //= 4
        else:
            self.create(_FILES)
            self.do(room.fill, self.random.choice((20, 100, 300)))
        for step in self.random.choices(list(steps), list(steps.values()), k=count):
            step()
        self.finish()

    def crowd(self, under_rules):
        """Dirty more files that need a tree block than 2% of the volume has blocks."""
        self.create(self.layout.blocks // 50 + self.random.randint(8, 24))
        is_preallocated = self.random.random() < 0.5
        if is_preallocated:
            for file in self.files:
                self.do(file.preallocate, 0, 5 * self.block)
            self.do(room.fill)
        # An inode holds four extents. Either set of writes makes five.
        blocks = (1, 3) if is_preallocated else (0, 2, 4, 6, 8)
        way = self.random.choice((ways.buffered, ways.mapped, ways.direct))
        for file, block in itertools.product(self.files, blocks):
            self._write(file, way if is_preallocated else ways.buffered, block * self.block, 512)
        if under_rules:
            self.add_rule()
        self.do(room.fill)

    def finish(self):
        if self.random.random() < 0.25:
            self.do(self.volume.remount)
        self.do(self.volume.sync)
        self.do(room.release)
        self.do(room.check_offer, self.volume)
        self.do(room.check_reservations, self.volume)
        for file in self.files:
            self.do(file.verify)

    def create(self, count):
        for _ in range(count):
            self.do(has_room, self._create, f"files/{next(self._names)}")

    def write(self):
        self._write(self._file(), self.random.choice(_WAYS), *self._range())

    def overwrite(self):
        file = self._file()
        self._write(file, self.random.choice(_WAYS), *self._owned_range(file))

    def scatter(self):
        file = self._file()
        for block in self.random.sample(range(0, _FILE_BLOCKS, 2), 6):
            self._write(file, ways.buffered, block * self.block, self.random.randint(1, self.block))

    def preallocate(self):
        self.do(self._file().preallocate, *self._range(), self.random.choice((0, KEEP_SIZE)))

    def zero(self):
        file = self._file()
        where = self._owned_range(file) if self.random.random() < 0.7 else self._range()
        self.do(file.zero, *where, self.random.choice((0, KEEP_SIZE)))

    def punch(self):
        self.do(self._file().punch, *self._range())

    def truncate(self):
        self.do(self._file().truncate, self.random.choice((0, self._range()[0])))

    def replace(self):
        self.create(1)
        if len(self.files) > 1:
            file = self._file()
            self.files.remove(file)
            self.do(os.unlink, file.path)

    def fsync(self):
        self.do(fsync, self._file().path)

    def write_back(self):
        self.do(ways.write_back, self._file().path, *self._range())

    def fill(self):
        self.do(room.fill, self.random.choice((0, 0, 0, 3, 10)))

    def release(self):
        self.do(room.release)

    def audit(self):
        self.do(room.check_offer, self.volume)

    def add_rule(self):
        blocks = resizing.blocks_now()
        start, end = sorted(self.random.sample(range(1, blocks), 2))
        if self.random.random() < 0.2:
            start, end = 1, blocks
        flag = self.random.choice((ioctls.MANDATORY, ioctls.MANDATORY, ioctls.ADVISORY))
        self.do(room.add_rule, start, end - start, flag)

    def clear_rules(self):
        self.do(room.clear_rules)

    def resize(self):
        """Shrink, seldom to a whole number of groups, and mostly grow again."""
        whole = self.layout.blocks
        self.do(room.release)
        self.do(room.resize, self.random.randrange(whole * 3 // 4, whole))
        if self.random.random() < 0.8:
            self.do(room.resize, whole)

    def _create(self, path):
        self.files.append(File(path, self.block))

    def _write(self, file, way, offset, length):
        """Write as near to that range as this way of writing can."""
        if way is ways.appending:
            offset = file.size
        elif way in ways.DIRECT:
            offset, length = offset - offset % ways.SECTOR, length + -length % ways.SECTOR
        elif way is ways.mapped and offset + length > file.size:
            self.do(file.truncate, offset + length)
        start = self.random.randrange(len(_NOISE) - length)
        self.do(file.write, way, offset, _NOISE[start : start + length])

    def _file(self):
        return self.random.choice(self.files)

    def _range(self):
        first = self.random.randrange(_FILE_BLOCKS)
        return self._within(first, self.random.choice((1, 2, 4, 8, 24)))

    def _owned_range(self, file):
        if not file.owned:
            return self._range()
        first = self.random.choice(sorted(file.owned))
        run = next(n for n in itertools.count() if first + n not in file.owned)
        return self._within(first, self.random.randint(1, run))

    def _within(self, first, blocks):
        """The offset and length of these blocks, or of some of their bytes."""
        start, end = first * self.block, (first + blocks) * self.block
        if self.random.random() < 0.5:
            start, end = sorted(self.random.sample(range(start, end + 1), 2))
        return start, end - start
