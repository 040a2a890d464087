# SPDX-License-Identifier: GPL-2.0
"""Everyday operations, where time is the figure: kinfs and ext4 take turns at each."""

import contextlib
import json
import random
from collections.abc import Callable, Iterable

from testlib.files import GIB, KIB
from testlib.report import run

from .plan import EXT4, KINFS, Contender, Plan
from .rig import Disk, Work, alternating
from .workloads import (
    MKDIR,
    RMDIR,
    STAT,
    SYNC,
    UNLINK,
    WRITE,
    WRITE_AND_FSYNC,
    random_name,
    replay,
)

JOBS = (1, 2)
FILE_OPERATIONS = ("create", "create-4k", "stat", "fsync", "unlink")
# fio's pattern, its block size, and the MiB that the jobs move between them.
FIO_PATTERNS = {
    "write": ("1M", 128),
    "read": ("1M", 128),
    "randread": ("4k", 8),
    "randwrite": ("4k", 8),
}


def names(case: str, operations: Iterable[str]) -> list[str]:
    return [f"{case}.{operation}-{jobs}" for operation in operations for jobs in JOBS]


def files(plan: Plan) -> None:
    _race(plan, "files", _file_operations, Disk.format)


def fio(plan: Plan) -> None:
    # The host is slow to find memory for a block of a sparse image. That would time how soon an
    # allocator uses freed blocks again, so every block is written beforehand.
    _race(plan, "fio", _fio_operations, lambda disk, _: disk.mkfs(size=2 * GIB, dirty=True))


def _race(
    plan: Plan,
    case: str,
    operations: Callable[[Plan, int], dict[str, Work]],
    make_volume: Callable[[Disk, Contender], object],
) -> None:
    runners = [(who, Disk(plan, index)) for index, who in enumerate(plan.picked(KINFS, EXT4))]
    works = {
        f"{case}.{operation}-{jobs}": work
        for jobs in JOBS
        for operation, work in operations(plan, jobs).items()
    }
    with contextlib.ExitStack() as mounts:
        for who, disk in runners:
            make_volume(disk, who)
            mounts.enter_context(disk.used_by(who))
        for turn in alternating(runners, plan.repeats):
            for name, work in works.items():
                for who, disk in turn:
                    disk.warm(name, who, work)


def _file_operations(plan: Plan, jobs: int) -> dict[str, Work]:
    """Each job has a folder of its own. The last operation leaves the volume empty."""
    generator = random.Random("files")

    def scripts(folder: str) -> tuple[list, ...]:
        empty, small, durable = (
            [f"{folder}/{random_name(generator)}" for _ in range(plan.scaled(count // jobs))]
            for count in (3000, 1500, 200)
        )
        return (
            [(MKDIR, 0, folder), *((WRITE, 0, path) for path in empty), SYNC],
            [*((WRITE, 4 * KIB, path) for path in small), SYNC],
            [(STAT, 0, path) for path in empty] * 10,
            [(WRITE_AND_FSYNC, 4 * KIB, path) for path in durable],
            [*((UNLINK, 0, path) for path in empty + small + durable), (RMDIR, 0, folder), SYNC],
        )

    by_operation = zip(*(scripts(f"job{job}") for job in range(jobs)), strict=True)
    return {name: replay(*each) for name, each in zip(FILE_OPERATIONS, by_operation, strict=True)}


def _fio_operations(plan: Plan, jobs: int) -> dict[str, Work]:
    """Buffered I/O on a file for each job. fio drops the file's cache before it starts."""

    def work(pattern: str) -> Work:
        block, moved = FIO_PATTERNS[pattern]
        options = {
            "name": "job",
            "rw": pattern,
            "bs": block,
            "numjobs": jobs,
            "size": f"{plan.scaled(FIO_PATTERNS['write'][1] // jobs)}M",
            "io_size": f"{plan.scaled(moved // jobs)}M",
            "ioengine": "psync",
            "fallocate": "none",
            "end_fsync": 1,
            "randseed": 1,
            "clocksource": "clock_gettime",
            "disk_util": 0,
            # The last pattern removes the files, so that the first always allocates.
            "unlink": int(pattern == list(FIO_PATTERNS)[-1]),
            "output-format": "json",
        }

        def seconds() -> float:
            report = json.loads(run("fio", *(f"--{key}={value}" for key, value in options.items())))
            direction = pattern.removeprefix("rand")
            return max(job[direction]["runtime"] for job in report["jobs"]) / 1000

        return seconds

    return {pattern: work(pattern) for pattern in FIO_PATTERNS}
