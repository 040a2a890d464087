"""Seeded random file operations, with a model of what they should leave."""

import hashlib
import mmap
import os
import random

from .files import KIB, opened, read
from .syscalls import fallocate

MAX_FILES = 150
MAX_FOLDERS = 25


class Churn:
    """Works under one folder. Hard links share one bytearray in the model."""

    def __init__(self, top, seed):
        self._top = top
        self._random = random.Random(seed)
        self._folders = []
        self._files = {}
        self._leaves_holes = True

    def run(self, steps, *, only_write=False):
        """With only_write, contents and sizes change through writes that leave no hole."""
        self._leaves_holes = not only_write
        if not self._folders:
            os.mkdir(self._top)
            self._folders.append(self._top)
        weights = {
            self._create: 5,
            self._write: 5,
            self._write_mapped: 2,
            self._read: 3,
            self._truncate: 2,
            self._allocate: 1,
            self._fsync: 0.3,
            self._link: 1,
            self._rename: 2,
            self._replace: 1,
            self._unlink: 2,
            self._mkdir: 1,
            self._move_folder: 0.3,
        }
        if only_write:
            weights |= dict.fromkeys((self._write_mapped, self._truncate, self._allocate), 0)
        for step in self._random.choices(list(weights), list(weights.values()), k=steps):
            if self._files:
                step(self._random.choice(list(self._files)))
            else:
                self._create(None)

    def expected(self):
        return dict.fromkeys(self._folders) | {
            path: hashlib.md5(data).hexdigest() for path, data in self._files.items()
        }

    def found(self):
        result = {}
        for folder, _, names in os.walk(self._top):
            result[folder] = None
            for path in (f"{folder}/{name}" for name in names):
                result[path] = hashlib.md5(read(path)).hexdigest()
        return result

    def _new_path(self, folders=None):
        name = f"{self._random.getrandbits(48):x}".ljust(self._random.choice([1, 30, 120]), "n")
        return f"{self._random.choice(folders or self._folders)}/{name}"

    def _size(self):
        return self._random.randrange(1, self._random.choice([200, 9 * KIB, 150 * KIB]))

    def _grow(self, path, size):
        data = self._files[path]
        data.extend(bytes(max(size - len(data), 0)))
        return data

    def _create(self, victim):
        if len(self._files) >= MAX_FILES:
            self._unlink(victim)
        path = self._new_path()
        self._files[path] = bytearray()
        self._write(path)

    def _write(self, path):
        offset = self._random.choice([0, len(self._files[path]), self._size()])
        if not self._leaves_holes:
            offset = min(offset, len(self._files[path]))
        data = self._random.randbytes(self._size())
        with opened(path) as fd:
            assert os.pwrite(fd, data, offset) == len(data), f"short write to {path}"
        self._grow(path, offset)[offset : offset + len(data)] = data

    def _write_mapped(self, path):
        model = self._files[path]
        if model:
            offset = self._random.randrange(len(model))
            data = self._random.randbytes(min(self._size(), len(model) - offset))
            with opened(path) as fd, mmap.mmap(fd, 0) as view:
                view[offset : offset + len(data)] = data
            model[offset : offset + len(data)] = data

    def _read(self, path):
        with opened(path) as fd:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert read(path) == self._files[path], f"{path} differs from the model"

    def _truncate(self, path):
        size = self._size()
        os.truncate(path, size)
        del self._grow(path, size)[size:]

    def _allocate(self, path):
        offset, length = self._size(), self._size()
        with opened(path) as fd:
            fallocate(fd, offset, length)
        self._grow(path, offset + length)

    def _fsync(self, path):
        with opened(path) as fd:
            os.fsync(fd)

    def _link(self, path):
        new = self._new_path()
        os.link(path, new)
        self._files[new] = self._files[path]

    def _rename(self, path):
        new = self._new_path()
        os.rename(path, new)
        self._files[new] = self._files.pop(path)

    def _replace(self, path):
        target = self._random.choice(list(self._files))
        os.rename(path, target)
        # Renaming a file onto another of its own names does nothing.
        if self._files[path] is not self._files[target]:
            self._files[target] = self._files.pop(path)

    def _unlink(self, path):
        os.unlink(path)
        del self._files[path]

    def _mkdir(self, _):
        if len(self._folders) < MAX_FOLDERS:
            self._folders.append(self._new_path())
            os.mkdir(self._folders[-1])

    def _move_folder(self, path):
        old = os.path.dirname(path)
        if old == self._top:
            return

        def inside(name):
            return name == old or name.startswith(f"{old}/")

        new = self._new_path([folder for folder in self._folders if not inside(folder)])
        os.rename(old, new)

        def moved(name):
            return new + name.removeprefix(old) if inside(name) else name

        self._folders = [moved(folder) for folder in self._folders]
        self._files = {moved(name): data for name, data in self._files.items()}
