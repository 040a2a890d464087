# SPDX-License-Identifier: GPL-2.0
"""Whole jobs on a real tree, one after another on one volume, each on a new mount."""

import functools
import glob
import os
import random
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from testlib.files import GIB, KIB
from testlib.report import run

from . import workloads
from .ageing import History
from .plan import BTRFS, EXT4, KINFS, NO_READAHEAD, NO_RESERVE, ON_EXT4, TUNED, XFS, Contender, Plan
from .rig import Disk, Work, command
from .workloads import DELIVER, READ, REPLACE, STAT, replay

TREES = ("linux", "rustc")
NIGHTS = ("night-1", "night-2", "night-3")
NAMES = (
    *("unpack", "du", "lstat", "tar", "grep", "quarter", "cp", "chown", "replace"),
    *(*NIGHTS, "prune", "restore", "rm", "deliver", "tar-mail"),
)

_TOP = "tree"
_MAILDIRS = [f"mail/{number}" for number in range(40)]
_SOURCES = Path("/tmp/jobs")
_AGED_SIZE = GIB


def pack(plan: Plan, tree: str, folder: Path) -> None:
    """On the host, make the archive of a tree. A run at a reduced scale takes its first part."""
    series = os.environ.get("KINFS_KERNEL", "7.3")
    if tree == "linux":
        parent, members = f"{os.environ['KINFS_CACHE']}/linux-{series}/source/tools", ["."]
    elif plan.tree:
        parent, members = plan.tree, ["."]
    else:
        parent, members = max(glob.glob("/usr/src/rustc-*")), ["compiler", "library", "src/doc"]
    if plan.scale < 1:
        listed = sorted(name for name in os.listdir(f"{parent}/{members[0]}"))
        members = [f"{members[0]}/{name}" for name in listed[: plan.scaled(len(listed))]]
    options = ("--sort=name", "--owner=0", "--group=0")
    run("tar", "-cf", folder / f"{tree}.tar", "-C", parent, *options, *members)


@functools.lru_cache(maxsize=1)
def _jobs(tree: str) -> dict[str, Work]:
    """Put the tree in memory, with a copy for each night in which 5% of the files have changed."""
    shutil.rmtree(_SOURCES, ignore_errors=True)
    (source := _SOURCES / "night-0").mkdir(parents=True)
    archive = shutil.copy(f"/host/{tree}.tar", _SOURCES)
    run("tar", "-xf", archive, "-C", source)
    listed = run("find", source, "-mindepth", 1, "-printf", r"%P\t%y\t%s\n").splitlines()
    entries = sorted(line.split("\t") for line in listed)
    sizes = {path: int(size) for path, kind, size in entries if kind == "f"}
    generator = random.Random("jobs")

    def some(share: int) -> list[str]:
        return generator.sample(list(sizes), len(sizes) // share)

    for night in NIGHTS:
        run("cp", "-al", source, source := _SOURCES / night)
        for path in (source / each for each in some(20)):
            changed = path.read_bytes() + night.encode()
            path.unlink()
            path.write_bytes(changed)

    def unpack() -> None:
        os.mkdir(_TOP)
        run("tar", "-xf", archive, "-C", _TOP)

    def backup(night: str, last: str) -> Work:
        return command("rsync", "-a", f"--link-dest=../{last}", f"{_SOURCES / night}/", night)

    def tar(folder: str) -> Work:
        return command("tar", "--numeric-owner", "-cf", "/dev/zero", folder)

    messages = replay(
        (DELIVER, generator.randint(2 * KIB, 20 * KIB), generator.choice(_MAILDIRS))
        for _ in range(600)
    )

    def deliver() -> None:
        for maildir in _MAILDIRS:
            for part in ("tmp", "new", "cur"):
                os.makedirs(f"{maildir}/{part}")
        messages()

    # xargs ends with 123 when grep has found nothing.
    grep = f"find {_TOP} -type f -print0 | xargs -0 -P 8 -n 200 grep -lF absent-word; (($? == 123))"
    return {
        "unpack": unpack,
        "du": command("du", "-s", _TOP),
        "lstat": replay((STAT, 0, f"{_TOP}/{path}") for path, _, _ in entries),
        "tar": tar(_TOP),
        "grep": command("bash", "-c", grep),
        "quarter": replay((READ, 0, f"{_TOP}/{path}") for path in some(4)),
        "cp": command("cp", "-a", _TOP, "night-0"),
        "chown": command("chown", "-R", "1000:1000", _TOP),
        "replace": replay((REPLACE, sizes[path], f"{_TOP}/{path}") for path in sorted(some(10))),
        **{night: backup(night, f"night-{number}") for number, night in enumerate(NIGHTS)},
        "prune": command("rm", "-rf", NIGHTS[0]),
        "restore": tar(NIGHTS[-1]),
        "rm": command("rm", "-rf", _TOP),
        "deliver": deliver,
        "tar-mail": tar("mail"),
    }


def _measure(disk: Disk, tree: str, prefix: str, who: Contender) -> None:
    for name in NAMES:
        work = _jobs(tree)[name]
        if name == "unpack" and who == ON_EXT4:
            with disk.used_by(EXT4):
                work()
        else:
            disk.job(f"{prefix}.{name}", who, work)
    if who.fstype == "kinfs":
        disk.check(f"{prefix}.e2fsck", who)


def on_new_volumes(tree: str) -> Callable[[Plan], None]:
    """The first tree has all the peers."""
    peers = (NO_RESERVE, NO_READAHEAD, ON_EXT4, TUNED, XFS, BTRFS) if tree == TREES[0] else ()

    def stage(plan: Plan) -> None:
        disk = Disk(plan)
        for who in plan.picked(KINFS, EXT4, *peers):
            disk.format(who)
            _measure(disk, tree, tree, who)

    return stage


def _ageing(blocks: int) -> Iterator[workloads.Step]:
    history = History(blocks * 9 // 10)
    yield from history.steps(rounds=3)
    yield from history.halve()


def on_aged_volumes(tree: str) -> Callable[[Plan], None]:
    """The tree is written by each driver into the holes of one volume."""

    def stage(plan: Plan) -> None:
        original, disk = Disk(plan, 1), Disk(plan)
        original.format(EXT4, _AGED_SIZE)
        age = replay(_ageing(plan.scaled(int(original.superblock()["Free blocks"]))))
        with original.used_by(EXT4):
            age()
        for who in plan.picked(KINFS, ON_EXT4, EXT4):
            original.copy_to(disk)
            _measure(disk, tree, f"{tree}-aged", who)

    return stage
