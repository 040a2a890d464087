# SPDX-License-Identifier: GPL-2.0
"""The samples of a run, as they are kept in JSON."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self


@dataclass
class Results:
    # One run's circumstances, or several if results were merged.
    runs: list[dict[str, Any]]
    # By measurement and filesystem, a sample for each repeat.
    samples: dict[str, dict[str, list[dict[str, Any]]]] = field(default_factory=dict)
    # By case: the seconds that it took, and what went wrong in it.
    costs: dict[str, float] = field(default_factory=dict)
    problems: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> Self:
        document = json.loads(path.read_text())
        return cls(*(document[key] for key in ("runs", "samples", "costs", "problems")))

    def save(self, path: Path, verdicts: list[dict[str, Any]]) -> None:
        document = {"merged": len(self.runs) > 1, "targets": verdicts} | asdict(self)
        path.write_text(json.dumps(document, indent=1) + "\n")

    def add(self, name: str, filesystem: str, **sample: Any) -> None:
        sample["run"] = self.runs[-1]["started"]
        self.samples.setdefault(name, {}).setdefault(filesystem, []).append(sample)

    def median(
        self, name: str, filesystem: str, figure: str, part: str = "figures"
    ) -> float | None:
        samples = self.samples.get(name, {}).get(filesystem, [])
        values = [each[part][figure] for each in samples if figure in each.get(part, {})]
        return statistics.median(values) if values else None

    def merge(self, newer: Self) -> None:
        """Whatever the newer run set out to measure is replaced, even if it failed to."""
        run = newer.runs[-1]
        for name, samples in self.samples.items():
            if case_of(name) in run["cases"]:
                for filesystem in run["filesystems"]:
                    samples.pop(filesystem, None)
        for name, samples in newer.samples.items():
            self.samples.setdefault(name, {}).update(samples)
        for case in run["cases"]:
            self.problems.pop(case, None)
        self.problems |= newer.problems
        self.costs |= newer.costs
        self.runs += newer.runs


def case_of(measurement: str) -> str:
    return measurement.partition(".")[0]
