# SPDX-License-Identifier: GPL-2.0
"""Results as tables, for a terminal or in Markdown."""

import math
import textwrap
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from testlib.files import MIB

from .cases import CASES
from .disks import MODELS
from .plan import CONTENDERS
from .results import Results, case_of
from .targets import Target

_TRAFFIC = ("read_requests", "read_bytes", "write_requests", "write_bytes", "seconds")
_JOB = ("requests", "read_bytes", "write_bytes", *MODELS)
_LAYOUT = (
    "files",
    "extents",
    "cpu_us_per_file",
    "cpu_us_per_extent",
    "percent_one_extent",
    "percent_no_extent_block",
    "table_blocks",
    "table_span",
    "percent_full",
    "memory_bytes",
    "directory_bytes",
)
_VERDICTS = {True: "holds", False: "MISSED", None: "not measured"}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    # So many columns at the left hold words. The others are aligned as numbers.
    words: int = 2

    def text(self) -> str:
        return "\n".join([self.title, "", *("  ".join(row).rstrip() for row in self._padded())])

    def markdown(self) -> str:
        header, *rows = self._padded()
        rule = [
            "-" * (len(cell) - 1) + ("-" if column < self.words else ":")
            for column, cell in enumerate(header)
        ]
        lines = (f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        return "\n".join([f"### {self.title}", "", *lines])

    def _padded(self) -> list[list[str]]:
        columns = []
        for index, cells in enumerate(zip(self.header, *self.rows, strict=True)):
            pad = str.ljust if index < self.words else str.rjust
            columns.append([pad(cell, max(2, *map(len, cells))) for cell in cells])
        return [list(row) for row in zip(*columns, strict=True)]


def render(results: Results, *, markdown: bool) -> str:
    tables = [table for case in CASES for table in _case_tables(results, case)]
    tables += [_mounts(results), _targets(results)]
    parts = [textwrap.fill(paragraph, 100) for paragraph in _method(results)]
    parts += [table.markdown() if markdown else table.text() for table in tables if table.rows]
    return "\n\n".join([*parts, *_summary(results)]) + "\n"


def targets_of(results: Results) -> list[Target]:
    cases = {case for run in results.runs for case in run["cases"]}
    return [target for name, case in CASES.items() if name in cases for target in case.targets]


def floor(read_bytes: float) -> int:
    """The requests that so many bytes take at one for each MiB."""
    return math.ceil(read_bytes / MIB)


def caveats(results: Results) -> Iterator[str]:
    if len(results.runs) > 1:
        yield f"MERGED from {len(results.runs)} runs, for tuning: times are not comparable."
    for run in results.runs:
        if run["scale"] != 1:
            yield f"SCALED to {run['scale']:g} of the workloads: the targets are for full size."
        if run["kinfs_options"]:
            yield f"kinfs was mounted with {run['kinfs_options']}."


def _method(results: Results) -> Iterator[str]:
    run = results.runs[-1]
    yield from dict.fromkeys(caveats(results))
    yield (
        f"Run at {run['started']} with Linux {run.get('kernel', '?')}, in QEMU on {run['host']}."
        " Times are an emulated machine's; each is the median of n alternating repeats."
        " The mount is counted separately. The floor is one request for each MiB read."
        " A ratio in brackets is to ext4. kinfs-noreserve is kinfs with dir_reserve=0,"
        " kinfs-noreadahead has readahead off, and kinfs-on-ext4 is kinfs on the volume that ext4"
        " wrote. ext4-tuned has fast_commit and inode_readahead_blks=256."
    )


def _number(value: float | None, figure: str) -> str:
    if value is None:
        return "-"
    if "bytes" in figure:
        return f"{value / MIB:,.{1 if value >= 10 * MIB else 2}f}"
    if "seconds" in figure or "percent" in figure or (value < 100 and value % 1):
        return f"{value:,.{3 if value < 1 else 2}f}"
    return f"{value:,.0f}"


def _label(figure: str) -> str:
    return (
        figure.replace("bytes", "MiB")
        .replace("percent", "%")
        .replace("cpu_us", "CPU µs")
        .replace("_", " ")
    )


def _ratio(value: float | None, reference: float | None) -> str:
    if value is None or not reference:
        return ""
    ratio = value / reference
    return f"{ratio:.{3 if 0 < ratio < 0.1 else 2}f}"


def _case_tables(results: Results, case: str) -> list[Table]:
    traffic = ["measurement", "filesystem", *map(_label, _TRAFFIC), "n"]
    traffic.insert(3, "floor")
    names = [name for name in results.samples if case_of(name) == case]
    own = [(name, who) for name in names for who in results.samples[name]]
    shown = [each for each in _LAYOUT if any(results.median(*it, each) is not None for it in own)]
    layout = ["measurement", "filesystem", *map(_label, shown)]
    tables = [
        Table(f"{case}: {CASES[case].summary}", traffic, []),
        Table(f"{case}: layout", layout, []),
        Table(f"{case}: jobs", ["job", "filesystem", *map(_label, _JOB)], []),
    ]
    for name in names:
        samples = results.samples[name]
        for who in (each.name for each in CONTENDERS if each.name in samples):
            read_bytes = results.median(name, who, "read_bytes")
            if results.median(name, who, "requests") is not None:
                cells = [_against_ext4(results, name, who, figure) for figure in _JOB]
                tables[2].rows.append([name, who, *cells])
            elif read_bytes is None:
                cells = [_number(results.median(name, who, each), each) for each in shown]
                tables[1].rows.append([name, who, *cells])
            else:
                cells = [_against_ext4(results, name, who, figure) for figure in _TRAFFIC]
                cells.insert(1, f"{floor(read_bytes):,}")
                tables[0].rows.append([name, who, *cells, str(len(samples[who]))])
    return tables


def _against_ext4(results: Results, name: str, who: str, figure: str) -> str:
    value = results.median(name, who, figure)
    ratio = _ratio(value, results.median(name, "ext4", figure)) if who != "ext4" else ""
    return _number(value, figure) + (f" ({ratio})" if ratio else "")


def _mounts(results: Results) -> Table:
    rows = []
    for name in (name for name in results.samples if name.endswith(".read")):
        for who in (each.name for each in CONTENDERS if each.name in results.samples[name]):
            cells = [_number(results.median(name, who, each, "mount"), each) for each in _TRAFFIC]
            rows.append([case_of(name), who, *cells])
    return Table(
        "The mount before each cold read", ["case", "filesystem", *map(_label, _TRAFFIC)], rows
    )


def _wording(target: Target) -> str:
    limit = str(target.limit) if isinstance(target.limit, Fraction) else f"{target.limit:g}"
    if "bytes" in target.figure and target.limit and not (target.peers or target.baseline):
        limit = _number(float(target.limit), target.figure)
    words = f"{'>=' if target.at_least else '<='} {limit}"
    if len(target.peers) > 1:
        words += " x best peer"
    elif target.peers or target.baseline:
        words += f" x {target.peers[0] if target.peers else target.baseline.partition('.')[2]}"
    return words + (f" + {_number(target.slack, target.figure)}" if target.slack else "")


def _targets(results: Results) -> Table:
    rows = []
    for target in targets_of(results):
        value, reference, bound, holds = target.judge(results)
        words = [target.name, target.subject, _label(target.figure), _wording(target)]
        numbers = [_number(each, target.figure) for each in (value, bound, reference)]
        rows.append([*words, *numbers, _ratio(value, reference), _VERDICTS[holds]])
    header = ["measurement", "filesystem", "figure", "target"]
    return Table("Targets", [*header, "value", "bound", "against", "ratio", "verdict"], rows, 4)


def _summary(results: Results) -> Iterator[str]:
    for case, problems in results.problems.items():
        for problem in problems:
            yield f"PROBLEM in {case}: {problem}"
    yield "Seconds spent: " + ", ".join(f"{case} {cost}" for case, cost in results.costs.items())
    verdicts = [target.judge(results).holds for target in targets_of(results)]
    yield (
        f"Targets: {verdicts.count(True)} hold, {verdicts.count(False)} missed,"
        f" {verdicts.count(None)} not measured."
    )
