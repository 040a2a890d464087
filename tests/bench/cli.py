# SPDX-License-Identifier: GPL-2.0
"""Compare kinfs with ext4, XFS and btrfs, or render the results of an earlier run."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from testlib.vm import TOP

from . import chart, host, tables
from .cases import CASES
from .plan import CONTENDERS, Plan
from .results import Results

_FILESYSTEMS = [contender.name for contender in CONTENDERS]


def main() -> int:
    arguments = _parser().parse_args()
    try:
        return arguments.action(arguments)
    except (OSError, ValueError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 2


def _positive[T: (int, float)](kind: type[T]) -> Callable[[str], T]:
    def positive_number(word: str) -> T:
        if not kind(word) > 0:
            raise ValueError(word)
        return kind(word)

    return positive_number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tests/bench/run", description=__doc__)
    actions = parser.add_subparsers(required=True)

    measure = actions.add_parser(
        "measure",
        help="run cases, print their tables and keep the JSON",
        epilog="cases:\n" + "\n".join(f"  {name:13}{case.summary}" for name, case in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    measure.set_defaults(action=_measure)
    add = measure.add_argument
    add("--cases", nargs="*", choices=CASES, metavar="CASE", help="default: all")
    add("--fs", nargs="*", choices=_FILESYSTEMS, metavar="FS", help=", ".join(_FILESYSTEMS))
    add("--scale", type=_positive(float), default=1.0, help="of the workloads' sizes")
    add("--repeats", type=_positive(int), default=5, help="of files and fio (5)")
    add("--long-repeats", type=_positive(int), default=1, help="of slow-disk and tenfold (1)")
    add("--options", default="", help="more mount options for kinfs")
    add("--tree", type=os.path.abspath, metavar="FOLDER", help="for the jobs, in place of rustc")
    add("--merge", type=Path, metavar="JSON", help="take what is not measured from these results")
    add("--output", type=Path, default=TOP / "build/bench", help="the folder for the results")

    render = actions.add_parser("render", help="print results, or write them for the manual")
    render.set_defaults(action=_render)
    render.add_argument("json", type=Path)
    render.add_argument("--markdown", type=Path, metavar="FILE")
    render.add_argument("--svg", type=Path, metavar="FILE")
    return parser


def _measure(arguments: argparse.Namespace) -> int:
    """It fails if a case broke, or if a target was missed at the scale that it is for."""
    plan = Plan(
        arguments.fs or _FILESYSTEMS,
        arguments.scale,
        arguments.repeats,
        arguments.long_repeats,
        arguments.options,
        arguments.tree,
    )
    earlier = Results.load(arguments.merge) if arguments.merge else None
    if earlier and earlier.runs[0]["scale"] != plan.scale:
        raise ValueError(f"{arguments.merge} was measured at another scale")
    arguments.output.mkdir(parents=True, exist_ok=True)

    cases = [case for case in CASES if case in (arguments.cases or CASES)]
    module = os.environ.get("KINFS_MODULE") or str(TOP / "build/kinfs.ko")
    results = host.measure(plan, cases, module)
    broke = bool(results.problems)
    if earlier:
        earlier.merge(results)
        results = earlier

    verdicts = [
        {"name": target.name, "filesystem": target.subject, "figure": target.figure}
        | target.judge(results)._asdict()
        for target in tables.targets_of(results)
    ]
    text = tables.render(results, markdown=False)
    for stem in (results.runs[-1]["started"].replace(":", ""), "latest"):
        results.save(arguments.output / f"{stem}.json", verdicts)
        (arguments.output / f"{stem}.txt").write_text(text)
    print(f"\n{text}Results: {arguments.output / 'latest.json'}")
    missed = plan.scale == 1 and any(verdict["holds"] is False for verdict in verdicts)
    return int(broke or missed)


def _render(arguments: argparse.Namespace) -> int:
    results = Results.load(arguments.json)
    if arguments.markdown:
        arguments.markdown.write_text(tables.render(results, markdown=True))
    if arguments.svg:
        arguments.svg.write_text(chart.render(results))
    if not (arguments.markdown or arguments.svg):
        print(tables.render(results, markdown=False), end="")
    return 0


if __name__ == "__main__":
    sys.exit(main())
