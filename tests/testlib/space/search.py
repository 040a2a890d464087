"""Trying seeds, and saying where each one that fails went wrong."""

import random

from ..report import check
from ..volume import Volume
from .layouts import LAYOUTS
from .model import BreachError, File
from .workload import Workload


class Tracer:
    """Makes calls, and can describe the latest."""

    def __init__(self):
        self._count = 0
        self._latest = None

    def __call__(self, function, *args):
        self._count += 1
        self._latest = function, args
        function(*args)

    def __str__(self):
        function, args = self._latest
        words = map(_in_words, (getattr(function, "__self__", None), *args))
        return f"call {self._count}, {function.__name__}({', '.join(filter(None, words))})"


def search(seeds):
    volume = Volume()
    failed = 0
    for seed in seeds:
        layout = LAYOUTS[seed % len(LAYOUTS)]
        if problem := _try(volume, layout, seed):
            print(f"seed {seed} ({layout}): {problem}")
            failed += 1
    volume.wipe()
    check("every seed keeps its data and accounts for its blocks", not failed, f"{failed} do not")


def _try(volume, layout, seed):
    """What went wrong first, if anything did."""
    layout.copy_to(volume)
    tracer = Tracer()
    with volume.mounted():
        try:
            Workload(volume, layout, random.Random(seed), tracer).run()
        except (BreachError, OSError) as error:
            return f"{tracer}: {error}"
    return "; ".join(f"e2fsck: {line}" for line in volume.complaints(advice=False)[:3])


def _in_words(value):
    if isinstance(value, bytes):
        return f"{len(value)} bytes"
    if isinstance(value, File | int | str):
        return str(value)
    return value.__name__ if callable(value) else None
