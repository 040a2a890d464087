# SPDX-License-Identifier: GPL-2.0
"""The host's half: boot the guests that the cases need, and collect their samples."""

import contextlib
import fcntl
import hashlib
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

from testlib.files import GIB
from testlib.report import run
from testlib.vm import RUNNER, TOP, make_disk

from . import jobs
from .cases import CASES, Machine
from .plan import Plan
from .results import Results
from .worn import Wear

# A case's name, and the index of one of its stages.
type StageId = tuple[str, int]

_STAGE_SECONDS = 3600

# Python starts much faster from the guest's memory than from the shared folder.
_PRELUDE = "cp -r testlib bench /tmp && cp replay /usr/local/bin && cd /tmp && exec python3 -Bu"


def measure(plan: Plan, cases: list[str], module: str) -> Results:
    results = Results([_circumstances(plan, cases)])
    with _scratch() as folder:
        # Copies, so that an edit or a build during the run cannot change what is measured.
        for package in ("testlib", "bench"):
            shutil.copytree(TOP / "tests" / package, folder / package)
        run("gcc", "-O2", "-Wall", "-Werror", "-o", folder / "replay", folder / "bench/replay.c")
        for tree in filter(None, {CASES[case].tree for case in cases}):
            jobs.pack(plan, tree, folder)
        if module != "none":
            module = str(shutil.copy(module, folder / "kinfs.ko"))
            results.runs[0]["module"] = hashlib.sha256(Path(module).read_bytes()).hexdigest()[:12]

        def lane(aside: bool) -> None:
            disks = [make_disk(folder / f"{aside:d}{n}.img", 16 * GIB) for n in range(2)]
            own = [case for case in cases if CASES[case].aside == aside]
            _Lane(plan, results, folder, module, disks).run(own)

        with ThreadPoolExecutor() as pool:
            beside = pool.submit(lane, True)
            lane(False)
            beside.result()
    return results


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    """In memory if there is room, because the host's disk adds its own delays to every flush.

    A run keeps its folder locked, so one without a lock was left by a run that was killed.
    """
    parent = Path("/dev/shm")
    if not parent.is_dir() or shutil.disk_usage(parent).free < 6 * GIB:
        parent = TOP / "build"
    for lock in parent.glob("kinfs-bench.*/lock"):
        with contextlib.suppress(OSError), lock.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(lock.parent)
    with (
        tempfile.TemporaryDirectory(dir=parent, prefix="kinfs-bench.") as name,
        Path(name, "unlocked").open("w") as file,
    ):
        fcntl.flock(file, fcntl.LOCK_EX)
        Path(file.name).rename(Path(name, "lock"))
        yield Path(name)


def _circumstances(plan: Plan, cases: list[str]) -> dict[str, object]:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return asdict(plan) | {
        "started": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "cases": cases,
        "host": f"{os.cpu_count()} cores of {processor[1] if processor else os.uname().machine}",
    }


class _Lane:
    """One guest after another, on the same disks."""

    def __init__(
        self, plan: Plan, results: Results, folder: Path, module: str, disks: list[Path]
    ) -> None:
        self._plan, self._results = plan, results
        self._folder, self._module, self._disks = folder, module, disks

    def run(self, cases: list[str]) -> None:
        """Neighbouring stages share a boot where they can. A failure ends only its own case."""
        waiting = [(case, index) for case in cases for index in range(len(CASES[case].stages))]
        while waiting:
            machine, stages = next(itertools.groupby(waiting, _machine))
            batch = list(stages)
            ended, status = self._boot(machine, batch)
            del waiting[:ended]
            if status or ended < len(batch):
                failed, _ = batch[min(ended, len(batch) - 1)]
                self._complain(failed, f"the guest ended with status {status}")
                waiting = [stage for stage in waiting if stage[0] != failed]

    def _boot(self, machine: Machine, stages: list[StageId]) -> tuple[int, int]:
        """Return how many of the stages ended, and the guest's exit status."""
        disks = self._worn_disks(machine.wear) if machine.wear else self._disks
        options = [word for disk in disks for word in ("--disk", disk)]
        if machine.iops:
            options += ["--iops", str(machine.iops)]
        job = json.dumps([asdict(self._plan), stages])
        command = [RUNNER, *options, "--", "bash", "-c", f'{_PRELUDE} -m bench.guest "$0"', job]
        settings = {"KINFS_MODULE": self._module, "KINFS_VM_MEMORY": str(machine.memory)}
        # The runner's limit is for one job, and this guest does one after another.
        settings["KINFS_VM_TIMEOUT"] = str(_STAGE_SECONDS * len(stages))
        ended, since = 0, time.monotonic()
        with subprocess.Popen(
            command,
            cwd=self._folder,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
        ) as guest:
            # A guest that crashes can leave half a line.
            for message in (json.loads(line) for line in guest.stdout if line.endswith("\n")):
                case, _ = stages[ended]
                if "ended" in message:
                    costs, now = self._results.costs, time.monotonic()
                    costs[case] = round(costs.get(case, 0) + now - since)
                    self._results.runs[0]["kernel"] = message["kernel"]
                    ended, since = ended + 1, now
                elif "problem" in message:
                    self._complain(case, message["problem"])
                else:
                    self._results.add(**message)
                    _show_progress(message)
        return ended, guest.returncode

    def _worn_disks(self, wear: Wear) -> list[Path]:
        """Two copies of one volume, in place of the last two."""
        first, second = (self._folder / f"worn{number}.img" for number in range(2))
        run("mkfs.ext4", "-qF", "-E", "lazy_journal_init=1", make_disk(first, wear.size))
        if wear.how:
            cargo = os.environ | {"CARGO_TARGET_DIR": str(TOP / "build/cargo")}
            command = ["cargo", "run", "--quiet", "--package", "kinfs-tests", "--bin", "wear"]
            run(*command, wear.how[0], first, *wear.how[1:], cwd=TOP, env=cargo)
        run("cp", "--sparse=always", first, second)
        return [first, second]

    def _complain(self, case: str, problem: str) -> None:
        print(f"PROBLEM in {case}: {problem}", file=sys.stderr)
        self._results.problems.setdefault(case, []).append(problem)


def _machine(stage: StageId) -> Machine:
    case, index = stage
    return CASES[case].stages[index].machine


def _show_progress(sample: dict) -> None:
    figures = sample["figures"]
    if "seconds" in figures:
        print(
            f"  {sample['name']:28}{sample['filesystem']:16}{figures['seconds']:7.2f} s"
            f"{figures['read_requests']:8,} reads{figures['write_requests']:8,} writes",
            file=sys.stderr,
        )
