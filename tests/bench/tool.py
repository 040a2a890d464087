# SPDX-License-Identifier: GPL-2.0
"""The kinfs command against e4defrag and e2fsck."""

import os

from testlib.command import TARGET, cold_reads, riddle, scatter, seek_distance
from testlib.files import MIB
from testlib.report import run
from testlib.syscalls import fiemap

from . import workloads
from .plan import EXT4, KINFS, Contender, Plan
from .rig import Disk, command, record
from .workloads import TOP, replay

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
