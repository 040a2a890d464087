# SPDX-License-Identifier: GPL-2.0
"""A volume that is 70% full after many rounds of deleting and rewriting part of a tree."""

import math
import random
from collections.abc import Iterator

from testlib.files import KIB, MIB

from .plan import EXT4, KINFS, Plan
from .rig import Disk
from .scans import scan
from .workloads import MKDIR, RMDIR, SYNC, TOP, UNLINK, WRITE, Step, random_name, replay

VOLUME_SIZE = 512 * MIB
ROUNDS = 20
FULL = 0.7
# What a round takes of the folders, whole, and then of the other folders' files.
TURNOVER = 0.05

_BLOCK = 4 * KIB
_BRANCHES = [f"{TOP}/{n}" for n in range(10)]


class History:
    """The steps of a tree's life. File sizes are log-normal: median 8 KiB, mean 29 KiB."""

    def __init__(self, budget: int) -> None:
        self._random = random.Random("aged")
        self._blocks_left = budget
        self._folders: dict[str, dict[str, int]] = {}

    def steps(self, rounds: int = ROUNDS) -> Iterator[Step]:
        for folder in (TOP, *_BRANCHES):
            yield MKDIR, 0, folder
        yield from self._fill()
        for _ in range(rounds):
            for folder in self._some(list(self._folders)):
                for path in list(self._folders[folder]):
                    yield self._unlink(folder, path)
                del self._folders[folder]
                yield RMDIR, 0, folder
            files = [(folder, path) for folder, paths in self._folders.items() for path in paths]
            victims = self._some(files)
            for folder, path in victims:
                yield self._unlink(folder, path)
            yield SYNC
            for folder, _ in victims:
                yield self._write(folder)
            yield from self._fill()

    def halve(self) -> Iterator[Step]:
        """Remove half of the files, which leaves the free space in holes of their sizes."""
        files = [(folder, path) for folder, paths in self._folders.items() for path in paths]
        for folder, path in self._random.sample(files, len(files) // 2):
            yield self._unlink(folder, path)

    def _some[T](self, items: list[T]) -> list[T]:
        return self._random.sample(items, math.ceil(len(items) * TURNOVER))

    def _fill(self) -> Iterator[Step]:
        while self._blocks_left > 0:
            folder = f"{self._random.choice(_BRANCHES)}/{random_name(self._random)}"
            self._folders[folder] = {}
            yield MKDIR, 0, folder
            for _ in range(self._random.randint(1, 50)):
                yield self._write(folder)
        yield SYNC

    def _write(self, folder: str) -> Step:
        path = f"{folder}/{random_name(self._random)}"
        size = min(math.ceil(self._random.lognormvariate(math.log(8 * KIB), 1.6)), 8 * MIB)
        self._folders[folder][path] = math.ceil(size / _BLOCK)
        self._blocks_left -= self._folders[folder][path]
        return WRITE, size, path

    def _unlink(self, folder: str, path: str) -> Step:
        self._blocks_left += self._folders[folder].pop(path)
        return UNLINK, 0, path


def aged(plan: Plan) -> None:
    disk = Disk(plan)
    size = max(plan.scaled(VOLUME_SIZE // MIB), 64) * MIB
    disk.format(EXT4, size)
    budget = math.ceil(int(disk.superblock()["Free blocks"]) * FULL)
    age = replay(History(budget).steps())
    for writer in plan.writers(KINFS, EXT4):
        disk.format(writer, size)
        disk.cold("aged.create", writer, age)
        disk.survey("aged.layout", writer)
        disk.check("aged.e2fsck", writer)
        scan(plan, disk, "aged", writer)
