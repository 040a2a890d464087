# SPDX-License-Identifier: GPL-2.0
"""A limit on a figure, and whether results keep to it."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from .results import Results


class Verdict(NamedTuple):
    """A value or a bound is None when something that it needs was not measured."""

    value: float | None
    reference: float | None
    bound: float | None
    holds: bool | None


@dataclass(frozen=True)
class Target:
    """The subject's figure is at most limit * reference + slack.

    The reference is the lowest figure among the peers, or the subject's own in the
    baseline measurement. With neither, the limit is the bound itself.
    """

    name: str
    figure: str
    limit: float | Fraction
    peers: tuple[str, ...] = ()
    baseline: str | None = None
    subject: str = "kinfs"
    slack: int = 0
    at_least: bool = False

    def judge(self, results: Results) -> Verdict:
        value = results.median(self.name, self.subject, self.figure)
        others = [results.median(self.name, peer, self.figure) for peer in self.peers]
        if self.baseline:
            others.append(results.median(self.baseline, self.subject, self.figure))
        if None in others:
            return Verdict(value, None, None, None)
        reference = min(others, default=None)
        bound = float(self.limit * (1 if reference is None else reference) + self.slack)
        if value is None:
            return Verdict(None, reference, bound, None)
        return Verdict(value, reference, bound, value >= bound if self.at_least else value <= bound)
