# SPDX-License-Identifier: GPL-2.0
"""An SVG chart of the read requests of cold scans."""

import math
from collections.abc import Iterator
from html import escape

from .results import Results
from .tables import caveats, floor

_COLOURS = {
    "kinfs": "#0b5cad",
    "kinfs-noreserve": "#56a0dc",
    "kinfs-on-ext4": "#1b9e77",
    "ext4": "#d95f02",
    "xfs": "#777777",
    "btrfs": "#b0b0b0",
}
_WIDTH, _LEFT, _RIGHT, _TOP = 820, 250, 750, 70
_BAR, _GAP = 14, 14


def render(results: Results) -> str:
    names = [
        name
        for name, samples in results.samples.items()
        if name.endswith((".walk", ".read")) and len(samples) > 1 and "slow-disk" not in name
    ]
    bars = {
        name: {
            who: [results.median(name, who, figure) for figure in ("read_requests", "read_bytes")]
            for who in _COLOURS
            if who in results.samples[name]
        }
        for name in names
    }
    most = max((requests for group in bars.values() for requests, _ in group.values()), default=1)
    decades = math.ceil(math.log10(max(most, 10)))
    bottom = _TOP + sum(len(group) * _BAR + _GAP for group in bars.values())

    def across(count: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * math.log10(max(count, 1)) / decades, 1)

    def shapes() -> Iterator[str]:
        yield _rectangle(0, 0, _WIDTH, bottom + 30, "white")
        yield _text(10, 22, "Read requests of a cold scan", 'font-size="16" font-weight="bold"')
        yield _text(
            10, 40, "Logarithmic; fewer is better. A tick is the floor of one per MiB read."
        )
        yield _text(10, 56, " ".join(dict.fromkeys(caveats(results))), 'fill="#b00000"')
        for count in (10**power for power in range(decades + 1)):
            yield _rectangle(across(count), _TOP - 6, 1, bottom - _TOP + 6, "#dddddd")
            yield _text(across(count), bottom + 16, f"{count:,}", 'text-anchor="middle"')
        y = _TOP
        for name, group in bars.items():
            yield _text(10, y + 10, name.replace(".", " "), 'font-weight="bold"')
            for who, (requests, read_bytes) in group.items():
                end, tick = across(requests), across(floor(read_bytes))
                yield _text(_LEFT - 6, y + 10, who, 'text-anchor="end"')
                yield _rectangle(_LEFT, y, round(end - _LEFT, 1), _BAR - 2, _COLOURS[who])
                yield _rectangle(tick, y, 2, _BAR - 2, "black")
                yield _text(max(end, tick) + 6, y + 10, f"{requests:,.0f}")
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
