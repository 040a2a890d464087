# SPDX-License-Identifier: GPL-2.0
"""Every case, with its targets. To add one, write its stages and add a row to CASES.

A stage is a function that runs in the guest and records measurements named CASE.SOMETHING
through rig.Disk. Two 16 GiB disks keep their contents from one stage of a case to the next.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from testlib.files import MIB

from . import ageing, jobs, scaling, scans, sizes, speed, tool, worn
from .disks import MODELS
from .plan import ON_EXT4, Plan
from .targets import Target


class Machine(NamedTuple):
    memory: int = 2048
    iops: int | None = None
    # What its disks hold, in place of those that the stages share.
    wear: worn.Wear | None = None


class Stage(NamedTuple):
    function: Callable[[Plan], None]
    machine: Machine = Machine()


class Case(NamedTuple):
    summary: str
    stages: list[Stage]
    targets: list[Target]
    # It mostly waits, so it runs in a second guest while the first cases go on.
    aside: bool = False
    # The tree whose archive it finds in the shared folder.
    tree: str | None = None


EXT4 = ("ext4",)
PEERS = ("ext4", "xfs", "btrfs")
FIFTH = Fraction(1, 5)


def _scans(case: str, share: Fraction, peers: tuple[str, ...]) -> list[Target]:
    return [
        target
        for subject, limit, against in (("kinfs", share, peers), (ON_EXT4.name, FIFTH, EXT4))
        for name in (f"{case}.walk", f"{case}.read")
        for target in (
            Target(name, "read_requests", limit, against, subject=subject),
            Target(name, "read_bytes", 2, EXT4, subject=subject),
        )
    ]


def _new_volume(case: str) -> list[Target]:
    return [
        *_scans(case, Fraction(1, 10), PEERS),
        Target(f"{case}.unsorted-stat", "read_requests", FIFTH, EXT4),
        Target(f"{case}.remove", "read_requests", FIFTH, EXT4),
        Target(f"{case}.e2fsck", "read_bytes", 1.5, EXT4),
    ]


def _no_slower(names: list[str]) -> list[Target]:
    return [Target(name, "seconds", 1.1, EXT4) for name in names]


def _tenfold(operation: str) -> list[Target]:
    small, large = (f"tenfold.{operation}-{size}" for size in scaling.SIZES)
    return [
        Target(large, "requests_per_1000_files", 1.5, baseline=small),
        Target(large, "seconds_per_1000_files", 1.5, baseline=small),
        Target(large, "oom_kills", 0),
    ]


def _worn() -> list[Target]:
    short, long = "worn.2t-95-short-4m", "worn.2t-95-long-4m"
    return [
        Target(short, "cpu_us_per_extent", 2, baseline="worn.20g-empty-combs"),
        Target(long, "cpu_us_per_extent", 2, baseline="worn.20g-empty-4m"),
        *(Target(name, "cpu_us_per_file", 1, EXT4) for name in (short, long)),
        *(
            Target(f"worn.{volume}-{work}", "extents", 1, EXT4)
            for volume in worn.VOLUMES
            for work in ("4m", "appended")
        ),
        Target("worn.4t-removed", "memory_bytes", 2 * MIB),
    ]


def _pack(volume: str) -> list[Target]:
    prefix = f"pack.{volume}"
    estimated = [(scan, "read_requests") for scan in ("ext4", "before", "packed", "renumbered")]
    return [
        Target(f"{prefix}-packed", "read_requests", 1.5, baseline=f"{prefix}-fresh"),
        Target(f"{prefix}-renumbered", "read_requests", 1.5, baseline=f"{prefix}-fresh"),
        *(
            Target(f"{name}-estimate", figure, limit, baseline=name, at_least=limit < 1)
            for measurement, figure in (*estimated, ("related", "write_bytes"))
            for name in [f"{prefix}-{measurement}"]
            for limit in (2, Fraction(1, 2))
        ),
    ]


# The most requests of a job, as a share of ext4's.
_SHARES = {
    **dict.fromkeys(("tar", "grep"), Fraction(1, 50)),
    **dict.fromkeys(("cp", "restore"), Fraction(1, 20)),
    **dict.fromkeys(("du", "lstat", "chown", "prune", "rm", "tar-mail"), Fraction(1, 10)),
    **dict.fromkeys(jobs.NIGHTS, FIFTH),
    "quarter": Fraction(1, 4),
    "replace": Fraction(1, 2),
    "deliver": Fraction(3, 4),
    "unpack": Fraction(1),
}

# The requests of these jobs on the first tree under the first release.
_RELEASED = {"du": 51, "lstat": 52, "chown": 52, "prune": 212, "rm": 99, "tar-mail": 82}


def _modelled(case: str, subject: str, names: tuple[str, ...]) -> list[Target]:
    return [
        Target(f"{case}.{name}", figure, 1.1, EXT4, subject=subject)
        for name in names
        for figure in MODELS
    ]


def _job_cases(tree: str, summary: str) -> dict[str, Case]:
    released = _RELEASED if tree == jobs.TREES[0] else {}
    targets = [
        *(Target(f"{tree}.{name}", "requests", _SHARES[name], EXT4) for name in jobs.NAMES),
        *(Target(f"{tree}.{name}", "requests", most) for name, most in released.items()),
        *(Target(f"{tree}.{name}", "write_bytes", 1.1, EXT4, slack=MIB) for name in jobs.NAMES),
        *_modelled(tree, "kinfs", jobs.NAMES),
    ]
    aged = f"{tree}-aged"
    return {
        tree: Case(
            f"whole jobs on {summary}", [Stage(jobs.on_new_volumes(tree))], targets, tree=tree
        ),
        aged: Case(
            "the same jobs on a 1 GiB volume that ext4 has filled, and half emptied at random",
            [Stage(jobs.on_aged_volumes(tree))],
            [*_modelled(aged, "kinfs", jobs.NAMES), *_modelled(aged, ON_EXT4.name, jobs.NAMES[1:])],
            tree=tree,
        ),
    }


CASES = {
    **_job_cases("linux", "the kernel's tools folder"),
    **_job_cases("rustc", "Rust's compiler, library and books, or on the folder of --tree"),
    "bigdir": Case(
        "50,000 empty files with random names in one directory",
        [Stage(scans.bigdir)],
        _new_volume("bigdir"),
    ),
    "interleaved": Case(
        "1,000 directories filled in turn, each with 20 files of up to 8 KiB",
        [Stage(scans.interleaved)],
        [
            *_new_volume("interleaved"),
            Target("interleaved.remove-tenth", "write_bytes", Fraction(1, 3), EXT4),
        ],
    ),
    "tree": Case(
        "the kernel's Documentation, include and fs folders, unpacked by tar",
        [Stage(scans.tree)],
        [
            *_new_volume("tree"),
            Target("tree.one-file", "bytes_with_mount", 1, EXT4, slack=MIB),
            Target("tree.one-percent", "read_bytes", 2, EXT4),
            Target("tree.layout", "percent_one_extent", 99.5, at_least=True),
            Target("tree.layout-again", "table_blocks", 1.1, baseline="tree.layout"),
            Target("tree.layout-again", "table_span", 1.1, baseline="tree.layout"),
        ],
    ),
    "reserve": Case(
        "the tree again, with an area of 16, 32 or 64 inodes for each directory",
        [Stage(scans.reserve)],
        [],
    ),
    "aged": Case(
        "a 512 MiB volume, 70% full after 20 rounds that each replace a tenth of the files",
        [Stage(ageing.aged)],
        [
            *_scans("aged", FIFTH, EXT4),
            Target("aged.layout", "percent_full", 70, at_least=True),
            Target("aged.layout", "percent_no_extent_block", 99, at_least=True),
            Target("aged.layout", "extents", 1, EXT4),
            Target("aged.e2fsck", "read_bytes", 1.5, EXT4),
        ],
    ),
    "extents": Case(
        "2,000 random reads of 4 KiB in a file of 100,000 extents",
        [Stage(scans.extents)],
        [Target("extents.random-read", "metadata_requests", FIFTH, EXT4)],
    ),
    "defrag": Case(
        "a 24 MiB file among 128 KiB holes, by --force and by e4defrag; 200 files, by --related",
        [Stage(tool.force), Stage(tool.related)],
        [
            Target("defrag.before", "extents", 101, at_least=True),
            Target("defrag.after", "extents", 2),
            Target("defrag.packed", "seek_bytes", FIFTH, baseline="defrag.scattered"),
        ],
    ),
    "pack": Case(
        "three volumes that ext4 aged: tar, defrag --related, and the report's estimates of both",
        [Stage(tool.pack(volume)) for volume in tool.PACKED],
        [
            Target("pack.mail-related", "flushes", 100),
            *(target for volume in tool.PACKED for target in _pack(volume)),
        ],
    ),
    "check": Case(
        "kinfs check and e2fsck -fn, on the volumes of bigdir, interleaved and tree",
        [Stage(tool.check)],
        [
            Target(name, "read_requests", Fraction(1, 2), baseline=f"{name}-e2fsck")
            for name in (f"check.{volume}" for volume in tool.CHECKED)
        ],
    ),
    "shrink": Case(
        "4 GiB, 40% full, to 2.5 GiB: by kinfs resize, and for ext4 by resize2fs, unmounted",
        [Stage(sizes.shrink)],
        [Target("shrink.move", figure, 1.5, EXT4) for figure in ("read_bytes", "write_bytes")],
    ),
    "huge": Case(
        "a sparse volume of 20 TiB: mounting it, writing one file and unmounting it",
        [Stage(sizes.huge)],
        [
            Target("huge.mount-and-write", "read_requests", 1, EXT4),
            Target("huge.mount-and-write", "write_requests", 1, EXT4),
            Target("huge.mounted", "memory_bytes", 1, EXT4),
        ],
    ),
    "worn": Case(
        "40 files of 4 MiB, and 4 logs, on full and old volumes; removing 4 TiB with 256 MiB",
        [
            *(Stage(worn.allocate(name), Machine(wear=it)) for name, it in worn.VOLUMES.items()),
            Stage(worn.remove, Machine(memory=256, wear=worn.REMOVED)),
        ],
        _worn(),
    ),
    "emptied": Case(
        "a directory whose 50,000 files have been removed",
        [Stage(sizes.emptied)],
        [Target("emptied.empty", "directory_bytes", Fraction(1, 100), baseline="emptied.full")],
    ),
    "slow-disk": Case(
        "the tree, read by tar from a disk that serves 200 requests a second",
        [Stage(scans.unpack_for_slow_disk), Stage(scans.read_from_slow_disk, Machine(iops=200))],
        [Target("slow-disk.read", "seconds", Fraction(1, 6), EXT4)],
        aside=True,
    ),
    "files": Case(
        "operations on small files with warm caches, by 1 and by 2 jobs",
        [Stage(speed.files)],
        _no_slower(speed.names("files", speed.FILE_OPERATIONS)),
    ),
    "fio": Case(
        "buffered fio, sequential by 1 MiB and random by 4 KiB, by 1 and by 2 jobs",
        [Stage(speed.fio)],
        _no_slower(speed.names("fio", speed.FIO_PATTERNS)),
    ),
    "tenfold": Case(
        "500,000 files in a directory against 50,000, in guests of 256 MiB and 2 GiB",
        [Stage(scaling.in_little_memory, Machine(memory=256)), Stage(scaling.in_ample_memory)],
        [*_tenfold("create-256m"), *_tenfold("walk-256m"), *_tenfold("walk")],
    ),
}
