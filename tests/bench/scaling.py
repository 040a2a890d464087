# SPDX-License-Identifier: GPL-2.0
"""Ten times the files in one directory: kinfs against itself."""

import re
from pathlib import Path

from . import workloads
from .plan import KINFS, Plan
from .rig import Disk, Figures, Work, alternating

SIZES = {"50k": 50_000, "500k": 500_000}


def in_little_memory(plan: Plan) -> None:
    """The directories are made only here, where it is harder, because it takes minutes."""
    if plan.picked(KINFS):
        for index, (size, files) in enumerate(SIZES.items()):
            Disk(plan, index).format(KINFS)
            create = workloads.replay(workloads.big_directory(plan.scaled(files)))
            _measure(plan, "create-256m", size, create)
        _walk(plan, "walk-256m")


def in_ample_memory(plan: Plan) -> None:
    if plan.picked(KINFS):
        _walk(plan, "walk")
        Disk(plan, len(SIZES) - 1).check("tenfold.e2fsck", KINFS)


def _walk(plan: Plan, operation: str) -> None:
    for turn in alternating(list(SIZES), plan.long_repeats):
        for size in turn:
            _measure(plan, operation, size, workloads.walk)


def _measure(plan: Plan, operation: str, size: str, work: Work) -> None:
    thousands = plan.scaled(SIZES[size]) / 1000

    def per_file(figures: Figures) -> Figures:
        requests = figures["read_requests"] + figures["write_requests"]
        return {
            "requests_per_1000_files": requests / thousands,
            "seconds_per_1000_files": figures["seconds"] / thousands,
            "oom_kills": int(re.findall(r"oom_kill (\d+)", Path("/proc/vmstat").read_text())[0]),
        }

    disk = Disk(plan, list(SIZES).index(size))
    disk.cold(f"tenfold.{operation}-{size}", KINFS, work, per_file)
