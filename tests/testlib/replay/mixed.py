"""A seeded mixture of every operation of the model."""

import os
import random
import stat

from ..files import KIB
from .trial import Workload

_MAX_FILES = 24
_MAX_FOLDERS = 5
_PAGE = 4 * KIB


class Mixed(Workload):
    """Odd seeds use 1 KiB blocks, on which the journal wraps and directories split sooner."""

    def __init__(self, seed, operations=300):
        self.name = f"mixed{seed}"
        self.block_size = KIB if seed % 2 else 4 * KIB
        self._random = random.Random(seed)
        self._operations = operations
        self._model = None

    def prepare(self, model):
        self._model = model
        for _ in range(6):
            self._create(None)

    def run(self, model, volume):
        weights = {
            self._create: 6,
            self._write: 5,
            self._scatter: 1,
            self._write_mapped: 2,
            self._write_direct: 1,
            self._truncate: 2,
            self._allocate: 1,
            self._punch: 1,
            self._replace_by_rename: 2,
            self._replace_by_truncate: 2,
            self._link: 1,
            self._symlink: 0.5,
            self._rename: 2,
            self._unlink: 2,
            self._unlink_open: 1,
            self._change_folders: 2,
            self._fsync: 4,
            self._fsync_folder: 2,
            self._overwrite_and_fdatasync: 2,
            model.start_writeback: 3,
            lambda _: model.sync(): 0.3,
        }
        for act in self._random.choices(list(weights), list(weights.values()), k=self._operations):
            if not model.paths():
                self._create(None)
            act(self._random.choice(model.paths()))

    def _folders(self):
        return ["", *self._model.paths(stat.S_IFDIR)]

    def _new_path(self, folders=None):
        name = f"{self._random.getrandbits(32):08x}".ljust(self._random.choice([8, 200]), "n")
        return os.path.join(self._random.choice(folders or self._folders()), name)

    def _size(self):
        return self._random.randrange(1, self._random.choice([200, 9 * KIB, 60 * KIB]))

    def _data(self):
        return self._random.randbytes(self._size())

    def _create(self, victim):
        if len(self._model.paths()) >= _MAX_FILES:
            self._unlink(victim)
        path = self._new_path()
        self._model.create(path)
        self._model.write(path, 0, self._data())
        return path

    def _write(self, path):
        offset = self._random.choice([0, len(self._model.data(path)), self._size()])
        self._model.write(path, offset, self._data())

    def _scatter(self, path):
        """More extents than an inode holds."""
        for piece in range(6):
            self._model.write(path, 2 * piece * _PAGE, self._random.randbytes(KIB))

    def _inside(self, path):
        """An offset and data that change the file without growing it."""
        if not self._model.data(path):
            self._write(path)
        size = len(self._model.data(path))
        offset = self._random.randrange(size)
        return offset, self._data()[: size - offset]

    def _write_mapped(self, path):
        self._model.write_mapped(path, *self._inside(path))

    def _write_direct(self, path):
        data = self._random.randbytes(self._random.randrange(1, 5) * _PAGE)
        self._model.write_direct(path, self._random.randrange(12) * _PAGE, data)

    def _truncate(self, path):
        self._model.truncate(path, self._size())

    def _allocate(self, path):
        self._model.allocate(path, self._size(), self._size())

    def _punch(self, path):
        self._model.punch(path, self._size(), self._size())

    def _replace_by_rename(self, path):
        new = self._new_path()
        self._model.create(new)
        self._model.write(new, 0, self._data())
        self._model.rename(new, path)

    def _replace_by_truncate(self, path):
        if self._model.data(path):
            self._model.rewrite(path, self._data())

    def _link(self, path):
        self._model.link(path, self._new_path())

    def _symlink(self, _):
        for old in self._model.paths(stat.S_IFLNK)[2:]:
            self._model.remove(old)
        self._model.symlink("t" * self._random.choice([10, 300]), self._new_path())

    def _rename(self, path):
        self._model.rename(path, self._new_path())

    def _unlink(self, path):
        self._model.remove(path)

    def _unlink_open(self, path):
        """Commits an orphan."""
        with open(path, "rb"):
            self._model.remove(path)
            self._fsync_folder(path)

    def _change_folders(self, _):
        folders = self._folders()
        if len(folders) <= _MAX_FOLDERS:
            self._model.mkdir(self._new_path())
            return
        old = self._random.choice(folders[1:])
        if any(path.startswith(f"{old}/") for path in self._model.names):
            outside = [folder for folder in folders if not f"{folder}/".startswith(f"{old}/")]
            self._model.rename(old, self._new_path(outside))
        else:
            self._model.remove(old)

    def _fsync(self, path):
        self._model.fsync(path, data_only=self._random.random() < 0.3)

    def _fsync_folder(self, path):
        self._model.fsync_folder(os.path.dirname(path))

    def _overwrite_and_fdatasync(self, path):
        """The second sync has no commit to bring a flush with it."""
        self._model.fsync(path)
        self._model.write(path, *self._inside(path))
        self._model.fsync(path, data_only=True)


class Tiny(Mixed):
    """Most files and directories start in their inodes, and many then outgrow them."""

    mkfs_options = ("-O", "inline_data")

    def _size(self):
        return self._random.randrange(1, self._random.choice([60, 60, 200]))
