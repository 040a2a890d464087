# SPDX-License-Identifier: GPL-2.0
"""Very large volumes, and giving space back."""

import os
import re
import time
from pathlib import Path

from testlib.files import GIB, KIB, MIB, write
from testlib.huge import huge_device
from testlib.report import run
from testlib.resizing import EIGHT_FLEX_GROUPS, spread

from . import workloads
from .plan import EXT4, KINFS, Plan
from .rig import Disk, command, record
from .workloads import TOP


def _free_memory() -> int:
    """What is free once the caches are gone, with the pages that each CPU keeps at hand."""
    for _ in range(2):
        write("/proc/sys/vm/drop_caches", b"3")
        # Some objects are freed only after a grace period.
        time.sleep(2)
    counts = re.findall(r"(?:pages free|count:) +(\d+)", Path("/proc/zoneinfo").read_text())
    return sum(map(int, counts)) * 4 * KIB


def huge(plan: Plan) -> None:
    """Both drivers use the one volume. A first mount loads each one's module."""
    with huge_device() as device:
        disk = Disk(plan, device=device)
        for who in plan.picked(KINFS, EXT4):

            def first_write(who=who) -> None:
                with disk.used_by(who):
                    write(who.name, bytes(4 * KIB), sync=True)

            with disk.used_by(who):
                pass
            disk.unmounted("huge.mount-and-write", who, first_write)
            before = _free_memory()
            with disk.used_by(who):
                record("huge.mounted", who, {"memory_bytes": before - _free_memory()})


def emptied(plan: Plan) -> None:
    disk = Disk(plan)
    for who in plan.picked(KINFS, EXT4):
        disk.format(who)
        with disk.used_by(who):
            workloads.replay(workloads.big_directory(plan.scaled(50_000)))()
            record("emptied.full", who, {"directory_bytes": os.stat(TOP).st_blocks * 512})
            run("find", TOP, "-type", "f", "-delete")
            record("emptied.empty", who, {"directory_bytes": os.stat(TOP).st_blocks * 512})


def shrink(plan: Plan) -> None:
    """Both tools get the same volume, made anew. resize2fs is entered as ext4."""
    disk = Disk(plan)
    for who in plan.picked(KINFS, EXT4):
        disk.mkfs(EIGHT_FLEX_GROUPS, size=4 * GIB)
        # The seed decides the flex group of each top directory.
        disk.debugfs("ssv hash_seed 6b696e66-7300-4000-8000-000000000001", write=True)
        with disk.used_by(EXT4):
            spread(64, plan.scaled(17 * MIB // 2), gap=28 * MIB)
        if who == KINFS:
            disk.cold("shrink.move", who, command("kinfs", "resize", ".", "2560M"))
        else:
            disk.unmounted("shrink.move", who, command("resize2fs", "-f", disk.device, "2560M"))
        disk.check("shrink.e2fsck", who)
