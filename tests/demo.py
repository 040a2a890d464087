"""The guest's half of "make demo": the same work under kinfs and ext4, side by side."""

import sys

from testlib import tree
from testlib.files import MIB
from testlib.volume import Volume

DRIVERS = ("kinfs", "ext4")
FIGURES = [
    ("cold walk, read requests", lambda run: run.reads.requests, ",d"),
    ("cold walk, MiB read", lambda run: run.reads.bytes / MIB, ".1f"),
    ("cold walk, seconds", lambda run: run.walk_seconds, ".1f"),
    ("unpack and unmount, seconds", lambda run: run.unpack_seconds, ".1f"),
]


def row(label, *cells):
    print(f"{label:30}" + "".join(f"{cell:>12}" for cell in cells))


def main():
    runs, complaints = [], []
    for index, driver in enumerate(DRIVERS):
        print(f"{driver}: unpacking the kernel's {', '.join(tree.TOPS)}, then a cold walk")
        volume = Volume(index)
        runs.append(tree.unpack_and_walk(volume, driver))
        complaints.append(volume.complaints())

    ours, theirs = runs
    print()
    row("", *DRIVERS, "kinfs/ext4")
    row("entries found", *(f"{len(run.paths):,}" for run in runs))
    for label, figure, layout in FIGURES:
        cells = (format(figure(run), layout) for run in runs)
        row(label, *cells, f"{figure(ours) / figure(theirs):.2f}")
    row("e2fsck -fn", *("ERRORS" if said else "clean" for said in complaints))
    print("\nThe walk is find with a stat of each entry; the mount is not counted.")
    print("Times are a virtual machine's. On a slow disk, the requests decide them.")

    problems = [line for said in complaints for line in said]
    if set(ours.paths) != set(theirs.paths):
        problems.append("the two volumes hold different paths")
    return "\n".join(problems) or 0


sys.exit(main())
