# SPDX-License-Identifier: GPL-2.0
"""The work that cases share. All of it is seeded, and the same for every filesystem."""

import os
import random
import tempfile
from collections.abc import Iterable, Iterator

from testlib import tree
from testlib.files import KIB
from testlib.report import run

from .plan import Plan
from .rig import Work, command

# A verb of replay.c, its number and its path.
type Step = tuple[str, int, str]

MKDIR, RMDIR, WRITE, WRITE_AND_FSYNC, READ, UNLINK = "dDwfru"
STAT, STAT_UNSORTED, WRITE_COMB, READ_COMB, REPLACE, DELIVER = "sScCRm"
SYNC: Step = ("y", 0, ".")

TOP = "top"

# Asking for the size makes find stat each entry.
walk = command("find", TOP, "-size", "+1000G")
# Writing to /dev/null, tar would not read the files.
read = command("tar", "--numeric-owner", "-cf", "/dev/zero", TOP)
remove = command("rm", "-rf", TOP)


def replay(*jobs: Iterable[Step]) -> Work:
    """Work that runs the jobs side by side. Their scripts are written now, not then."""
    scripts = []
    for steps in jobs:
        with tempfile.NamedTemporaryFile("w", delete=False) as script:
            script.writelines(f"{verb} {number} {path}\n" for verb, number, path in steps)
        scripts.append(script.name)
    return lambda: float(run("replay", *scripts))


def random_name(generator: random.Random) -> str:
    return f"{generator.getrandbits(64):016x}"


def big_directory(files: int) -> Iterator[Step]:
    generator = random.Random("bigdir")
    yield MKDIR, 0, TOP
    for _ in range(files):
        yield WRITE, 0, f"{TOP}/{random_name(generator)}"
    yield SYNC


def interleaved_folders(plan: Plan) -> list[str]:
    return [f"{TOP}/{n:04}" for n in range(plan.scaled(1000))]


def interleaved(folders: list[str]) -> Iterator[Step]:
    """Every folder gets its first file, then every folder its second, and so on."""
    generator = random.Random("interleaved")
    for folder in (TOP, *folders):
        yield MKDIR, 0, folder
    for _ in range(20):
        for folder in folders:
            yield WRITE, generator.randint(1, 8 * KIB), f"{folder}/{random_name(generator)}"
    yield SYNC


def _tree_members(plan: Plan) -> list[str]:
    """A run at a reduced scale takes only the archive's smallest folder."""
    return ["fs"] if plan.scale < 1 else []


def unpack(plan: Plan) -> Work:
    def work() -> None:
        os.mkdir(TOP)
        run("tar", "-xf", tree.ARCHIVE, "-C", TOP, *_tree_members(plan))
        run("sync", "-f", ".")

    return work


def tree_files(plan: Plan) -> list[str]:
    """The regular files that unpack() makes."""
    lines = run("tar", "--numeric-owner", "-tvf", tree.ARCHIVE, *_tree_members(plan))
    regular = (line for line in lines.splitlines() if line.startswith("-"))
    return sorted(f"{TOP}/{line.split(maxsplit=5)[5]}" for line in regular)
