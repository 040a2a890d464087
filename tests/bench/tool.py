# SPDX-License-Identifier: GPL-2.0
"""The kinfs command against e4defrag and e2fsck, and against its own estimates."""

import os
import random
from collections.abc import Callable, Iterator

from testlib.command import TARGET, cold_reads, kinfs, riddle, scatter, seek_distance
from testlib.files import KIB, MIB
from testlib.report import run
from testlib.syscalls import fiemap

from . import ageing, workloads
from .plan import EXT4, KINFS, Contender, Plan
from .rig import Disk, command, record
from .workloads import MKDIR, SYNC, TOP, UNLINK, WRITE, Step, random_name, replay

CHECKED = ("bigdir", "interleaved", "tree")


def _record_target(name: str, who: Contender) -> None:
    space = os.statvfs(".")
    full = 100 * (1 - space.f_bfree / space.f_blocks)
    record(name, who, {"files": 1, "extents": len(fiemap(TARGET)), "percent_full": full})


def force(plan: Plan) -> None:
    """Both tools get a copy of one volume."""
    original, disk = Disk(plan), Disk(plan, 1)
    with original.mkfs("-m", 0, size=160 * MIB).used_by(KINFS):
        riddle(original, 24 * MIB)
    tools = {KINFS: ("kinfs", "defrag", "--force"), EXT4: ("e4defrag",)}
    for who in plan.picked(*tools):
        original.copy_to(disk)
        with disk.used_by(who):
            _record_target("defrag.before", who)
        disk.cold("defrag.force", who, command(*tools[who], TARGET))
        with disk.used_by(who):
            _record_target("defrag.after", who)


def related(plan: Plan) -> None:
    disk = Disk(plan)

    def measure(name: str) -> None:
        reads = cold_reads(disk, TOP)
        traffic = {"read_requests": len(reads), "read_bytes": sum(size for _, size in reads)}
        record(name, KINFS, traffic | {"seek_bytes": seek_distance(reads)})

    if plan.picked(KINFS):
        disk.format(KINFS)
        with disk.used_by(KINFS):
            scatter(TOP, plan.scaled(200))
        measure("defrag.scattered")
        disk.cold("defrag.related", KINFS, command("kinfs", "defrag", "--related", TOP))
        measure("defrag.packed")


def _aged(plan: Plan, disk: Disk) -> None:
    """The volume of the case aged."""
    disk.format(EXT4, max(plan.scaled(ageing.VOLUME_SIZE // MIB), 64) * MIB)
    budget = int(int(disk.superblock()["Free blocks"]) * ageing.FULL)
    with disk.used_by(EXT4):
        replay(ageing.History(budget).steps())()


def _deliveries(count: int) -> Iterator[Step]:
    """Mail for 40 boxes. A third of it is deleted at random, again and again."""
    generator, kept = random.Random("mail"), []
    boxes = [f"{TOP}/{number}" for number in range(40)]
    for folder in (TOP, *boxes):
        yield MKDIR, 0, folder
    for _ in range(3):
        generator.shuffle(kept)
        yield from ((UNLINK, 0, kept.pop()) for _ in range(len(kept) // 3))
        yield SYNC
        while len(kept) < count:
            kept.append(f"{generator.choice(boxes)}/{random_name(generator)}")
            yield WRITE, generator.randint(2 * KIB, 30 * KIB), kept[-1]
        yield SYNC


def _mail(plan: Plan, disk: Disk) -> None:
    """4,000 messages, which fill three quarters of the volume."""
    disk.format(EXT4, 104 * MIB)
    with disk.used_by(EXT4):
        replay(_deliveries(plan.scaled(4000)))()


def _thinned(plan: Plan, disk: Disk) -> None:
    """A source tree on the whole disk, of which one file in six is left."""
    disk.format(EXT4)
    files = workloads.tree_files(plan)
    doomed = random.Random("thinned").sample(files, len(files) * 5 // 6)
    with disk.used_by(EXT4):
        workloads.unpack(plan)()
        replay((UNLINK, 0, path) for path in doomed)()


# What writes each volume of the case pack, with ext4.
PACKED = {"mail": _mail, "aged": _aged, "thinned": _thinned}


def _record_verdict(prefix: str) -> None:
    """Each estimate is named after the measurement that it foretells."""
    verdict = kinfs("report", TOP)["verdict"]
    _, related, inodes = verdict["after"]
    scans = {"ext4": verdict["now"], "before": verdict["as_kinfs"]}
    for name, scan in (scans | {"packed": related, "renumbered": inodes}).items():
        figures = {"read_requests": scan["requests"], "read_bytes": scan["read_bytes"]}
        record(f"{prefix}-{name}-estimate", KINFS, figures)
    moved = related["moved_bytes"]
    record(f"{prefix}-related-estimate", KINFS, {"read_bytes": moved, "write_bytes": moved})


def pack(volume: str) -> Callable[[Plan], None]:
    """All is entered as kinfs, so that a measurement and its estimate can be compared."""

    def stage(plan: Plan) -> None:
        if not plan.picked(KINFS):
            return
        disk, fresh, prefix = Disk(plan), Disk(plan, 1), f"pack.{volume}"
        PACKED[volume](plan, disk)
        with disk.used_by(EXT4):
            _record_verdict(prefix)
        disk.cold(f"{prefix}-ext4", EXT4._replace(name=KINFS.name), workloads.read)
        disk.cold(f"{prefix}-before", KINFS, workloads.read)
        fresh.format(KINFS, int(disk.superblock()["Block count"]) * 4 * KIB)
        with fresh.used_by(KINFS), disk.used_by(KINFS):
            run("cp", "-a", TOP, fresh.path)
        fresh.cold(f"{prefix}-fresh", KINFS, workloads.read)
        defrag = ("kinfs", "defrag", "--related")
        disk.cold(f"{prefix}-related", KINFS, command(*defrag, TOP))
        disk.cold(f"{prefix}-packed", KINFS, workloads.read)
        disk.cold(f"{prefix}-inodes", KINFS, command(*defrag, "--inodes", TOP))
        disk.cold(f"{prefix}-renumbered", KINFS, workloads.read)
        disk.check(f"{prefix}-e2fsck", KINFS)

    return stage


def check(plan: Plan) -> None:
    disk = Disk(plan)
    makers = (
        replay(workloads.big_directory(plan.scaled(50_000))),
        replay(workloads.interleaved(workloads.interleaved_folders(plan))),
        workloads.unpack(plan),
    )
    for name, make in zip(CHECKED, makers, strict=True):
        for who in plan.picked(KINFS):
            disk.format(who)
            with disk.used_by(who):
                make()
            disk.check(f"check.{name}-e2fsck", who)
            disk.unmounted(f"check.{name}", who, lambda: run("kinfs", "check", disk.device))
