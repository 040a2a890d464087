# SPDX-License-Identifier: GPL-2.0
"""Cold scans. Each volume is written once, scanned in every way, and then taken apart."""

import random
from collections.abc import Iterator

from . import workloads
from .plan import BTRFS, EXT4, KINFS, NO_RESERVE, XFS, Contender, Plan
from .rig import Disk, Figures, Work, alternating, command
from .workloads import READ, READ_COMB, STAT_UNSORTED, SYNC, TOP, WRITE_COMB, replay


def scan(plan: Plan, disk: Disk, case: str, writer: Contender) -> None:
    for reader in plan.readers(writer):
        disk.cold(f"{case}.walk", reader, workloads.walk)
        disk.cold(f"{case}.read", reader, workloads.read)


def _scanned_volumes(plan: Plan, disk: Disk, case: str, create: Work) -> Iterator[Contender]:
    """Write and scan each filesystem's volume, and yield the ext4-format ones for more."""
    stat_unsorted = replay([(STAT_UNSORTED, 0, TOP)])
    for writer in plan.writers(KINFS, EXT4, NO_RESERVE, XFS, BTRFS):
        disk.format(writer)
        disk.cold(f"{case}.create", writer, create)
        scan(plan, disk, case, writer)
        if writer in plan.picked(KINFS, EXT4):
            disk.cold(f"{case}.unsorted-stat", writer, stat_unsorted)
        if writer in plan.picked(KINFS, EXT4, NO_RESERVE):
            disk.check(f"{case}.e2fsck", writer)
            yield writer


def bigdir(plan: Plan) -> None:
    disk = Disk(plan)
    create = replay(workloads.big_directory(plan.scaled(50_000)))
    for writer in _scanned_volumes(plan, disk, "bigdir", create):
        if writer != NO_RESERVE:
            disk.cold("bigdir.remove", writer, workloads.remove)


def interleaved(plan: Plan) -> None:
    disk = Disk(plan)
    folders = workloads.interleaved_folders(plan)
    create = replay(workloads.interleaved(folders))
    for writer in _scanned_volumes(plan, disk, "interleaved", create):
        disk.cold("interleaved.remove-tenth", writer, command("rm", "-rf", *folders[::10]))
        if writer != NO_RESERVE:
            disk.cold("interleaved.remove", writer, workloads.remove)


def tree(plan: Plan) -> None:
    disk = Disk(plan)
    files = workloads.tree_files(plan)
    deepest = max(files, key=lambda path: path.count("/"))
    few = random.Random("tree").sample(files, len(files) // 100)
    read_one, read_few = replay([(READ, 0, deepest)]), replay((READ, 0, path) for path in few)
    for writer in _scanned_volumes(plan, disk, "tree", workloads.unpack(plan)):
        disk.survey("tree.layout", writer)
        if writer == NO_RESERVE:
            continue
        for reader in plan.readers(writer):
            disk.cold("tree.one-file", reader, read_one)
            disk.cold("tree.one-percent", reader, read_few)
        disk.cold("tree.remove", writer, workloads.remove)
        if writer == KINFS:
            with disk.used_by(writer):
                workloads.unpack(plan)()
            disk.survey("tree.layout-again", writer)
            disk.check("tree.e2fsck-again", writer)


def reserve(plan: Plan) -> None:
    """The tree case has the default and no areas, to set beside these."""
    disk = Disk(plan)
    for who in plan.picked(KINFS):
        for size in (16, 32, 64):
            disk.format(who)
            with disk.used_by(who._replace(options=f"{who.options},dir_reserve={size}")):
                workloads.unpack(plan)()
            disk.cold(f"reserve.walk-{size}", who, workloads.walk)
            disk.check(f"reserve.e2fsck-{size}", who)


def extents(plan: Plan) -> None:
    disk = Disk(plan)
    count = plan.scaled(100_000)
    teeth = random.Random("extents").sample(range(count), plan.scaled(2000))
    create = replay([(WRITE_COMB, count, TOP), SYNC])
    read = replay((READ_COMB, tooth, TOP) for tooth in teeth)

    def without_data(figures: Figures) -> Figures:
        return {"metadata_requests": figures["read_requests"] - len(teeth)}

    for writer in plan.writers(KINFS, EXT4):
        disk.format(writer)
        disk.cold("extents.create", writer, create)
        disk.survey("extents.layout", writer)
        for reader in plan.readers(writer):
            disk.cold("extents.random-read", reader, read, without_data)
        disk.check("extents.e2fsck", writer)


def _own_disks(plan: Plan) -> list[tuple[Contender, Disk]]:
    return [(who, Disk(plan, index)) for index, who in enumerate(plan.picked(KINFS, EXT4))]


def unpack_for_slow_disk(plan: Plan) -> None:
    for who, disk in _own_disks(plan):
        disk.format(who)
        with disk.used_by(who):
            workloads.unpack(plan)()


def read_from_slow_disk(plan: Plan) -> None:
    for turn in alternating(_own_disks(plan), plan.long_repeats):
        for who, disk in turn:
            disk.cold("slow-disk.read", who, workloads.read)
