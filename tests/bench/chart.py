# SPDX-License-Identifier: GPL-2.0
"""An SVG chart of whole jobs on the modelled hard disk."""

import math
from collections.abc import Iterator
from html import escape

from .jobs import TREES
from .results import Results
from .tables import caveats

_COLOURS = {"kinfs": "#0b5cad", "ext4": "#d95f02", "xfs": "#777777", "btrfs": "#b0b0b0"}
_JOBS = {
    "unpack": "unpack",
    "du": "du",
    "tar": "tar",
    "grep": "grep, 8 at once",
    "quarter": "read a random quarter",
    "cp": "cp -a",
    "night-3": "rsync --link-dest",
    "restore": "restore a backup",
    "rm": "rm -rf",
    "deliver": "deliver mail",
}
_WIDTH, _LEFT, _RIGHT, _TOP = 820, 220, 750, 70
_BAR, _GAP = 13, 10


def render(results: Results) -> str:
    def seconds(job: str) -> dict[str, float]:
        found = ((who, results.median(job, who, "hard_disk_seconds")) for who in _COLOURS)
        return {who: value for who, value in found if value is not None}

    bars = {label: found for job, label in _JOBS.items() if (found := seconds(f"{TREES[0]}.{job}"))}
    most = math.ceil(max((max(group.values()) for group in bars.values()), default=1))
    bottom = _TOP + sum(len(group) * _BAR + _GAP for group in bars.values())

    def across(value: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * value / most, 1)

    def shapes() -> Iterator[str]:
        yield _rectangle(0, 0, _WIDTH, bottom + 30, "white")
        yield _text(10, 22, "Seconds on a modelled hard disk", 'font-size="16" font-weight="bold"')
        yield _text(10, 40, "Each job starts cold, on a source tree. Fewer is better.")
        yield _text(10, 56, " ".join(dict.fromkeys(caveats(results))), 'fill="#b00000"')
        for tick in range(0, most + 1, math.ceil(most / 8)):
            yield _rectangle(across(tick), _TOP - 6, 1, bottom - _TOP + 6, "#dddddd")
            yield _text(across(tick), bottom + 16, str(tick), 'text-anchor="middle"')
        y = _TOP
        for label, group in bars.items():
            yield _text(10, y + 10, label, 'font-weight="bold"')
            for who, value in group.items():
                end = across(value)
                yield _text(_LEFT - 6, y + 10, who, 'text-anchor="end"')
                yield _rectangle(_LEFT, y, round(end - _LEFT, 1), _BAR - 2, _COLOURS[who])
                yield _text(end + 6, y + 10, f"{value:.2f}")
                y += _BAR
            y += _GAP

    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{bottom + 30}"'
        ' font-family="sans-serif" font-size="12">'
    )
    return "\n".join([opening, *shapes(), "</svg>\n"])


def _rectangle(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" fill="{colour}"/>'


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:g}" y="{y}" {attributes}>{escape(words)}</text>'
