# SPDX-License-Identifier: GPL-2.0
"""What allocating costs on large volumes that are full or old. The host makes them beforehand."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from testlib.files import GIB, KIB, MIB, opened, write
from testlib.syscalls import fallocate, fiemap

from .plan import EXT4, KINFS, Contender, Plan
from .rig import Disk, record

TIB = 1024 * GIB


class Wear(NamedTuple):
    """A default volume of this size, and the arguments with which `wear` changes it."""

    size: int
    how: tuple[str, ...] = ()


def _scattered(percent: int, least: int, most: int) -> Wear:
    return Wear(2 * TIB, ("scatter", *map(str, (percent, least, most))))


# Free runs are of 1 to 32 MiB if long, and of 16 to 48 KiB if short.
VOLUMES = {
    "20g-empty": Wear(20 * GIB),
    "2t-empty": Wear(2 * TIB),
    "2t-50-long": _scattered(50, 256, 8192),
    "2t-50-short": _scattered(50, 4, 12),
    "2t-95-long": _scattered(95, 256, 8192),
    "2t-95-short": _scattered(95, 4, 12),
    "8g-aged": Wear(8 * GIB, ("age", "90", "30")),
}
REMOVED = Wear(4 * TIB + 128 * GIB)

_FILES = 40
_PIECE = 32 * KIB
_COMB = 128


def _disks(plan: Plan) -> list[tuple[Contender, Disk]]:
    """Each driver has its own copy of the volume."""
    return [(who, Disk(plan, (KINFS, EXT4).index(who))) for who in plan.picked(KINFS, EXT4)]


def _cost(paths: list[str], size: int, extents: int | None = None) -> dict[str, float]:
    """The CPU that allocating this size takes in each of the files."""
    seconds = 0.0
    for path in paths:
        with opened(path) as fd:
            start = time.thread_time()
            fallocate(fd, 0, size)
            seconds += time.thread_time() - start
    extents = extents or sum(len(fiemap(path)) for path in paths)
    return {
        "extents": extents,
        "cpu_us_per_file": 1e6 * seconds / len(paths),
        "cpu_us_per_extent": 1e6 * seconds / extents,
    }


def _combs(paths: list[str]) -> dict[str, float]:
    """As many extents in one call as short runs force, by filling the holes of a comb."""
    for path in paths:
        with opened(path) as fd:
            for tooth in range(_COMB):
                fallocate(fd, (2 * tooth + 1) * _PIECE, _PIECE)
    return _cost(paths, 2 * _COMB * _PIECE, _COMB * len(paths))


def _appended(paths: list[str]) -> dict[str, float]:
    for _ in range(64):
        for path in paths:
            with opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
                os.write(fd, bytes(64 * KIB))
                os.fsync(fd)
    return {"extents": sum(len(fiemap(path)) for path in paths)}


def allocate(volume: str) -> Callable[[Plan], None]:
    def paths(folder: str, count: int) -> list[str]:
        os.mkdir(folder)
        return [f"{folder}/{number}" for number in range(count)]

    def stage(plan: Plan) -> None:
        files = plan.scaled(_FILES)
        for who, disk in _disks(plan):
            with disk.used_by(who):
                # An emulator is slow the first time that it runs any code.
                _cost(paths("warm", 2), 64 * KIB)
                record(f"worn.{volume}-4m", who, _cost(paths("files", files), 4 * MIB))
                record(f"worn.{volume}-appended", who, _appended(paths("logs", 4)))
                if volume == "20g-empty":
                    record(f"worn.{volume}-combs", who, _combs(paths("combs", files)))

    return stage


def _pinned() -> int:
    os.sync()
    for _ in range(2):
        write("/proc/sys/vm/drop_caches", b"3")
        # Some objects are freed only after a grace period.
        time.sleep(2)
    kinds = re.findall(r"(?:SUnreclaim|VmallocUsed): +(\d+)", Path("/proc/meminfo").read_text())
    return sum(map(int, kinds)) * KIB


def remove(plan: Plan) -> None:
    """ext4 is left out: in so little memory it takes many minutes."""
    for who in plan.picked(KINFS):
        disk = Disk(plan)
        with disk.used_by(who):
            with opened("large") as fd:
                fallocate(fd, 0, plan.scaled(4 * TIB // MIB) * MIB)
            before = _pinned()
            os.unlink("large")
            record("worn.4t-removed", who, {"memory_bytes": max(_pinned() - before, 0)})
