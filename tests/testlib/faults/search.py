"""Choosing fault points, trying them, and saying which fail."""

import contextlib
import os
import random
import threading

from ..report import check
from ..volume import FSTYP
from .contents import SIZES
from .disk import Disk
from .fault import Fault
from .operations import OPERATIONS
from .trial import Bench, Subject, Trial

_LOG = f"/host/build/results/{FSTYP}/faults.log"
_HUNG_SECONDS = 100


def search(block_sizes=tuple(SIZES), count=None, seed=0):
    """Try every point, or `count` of them that the seed picks."""
    failed = 0
    with Disk(max(SIZES.values())) as disk, open(_LOG, "w", buffering=1) as log:
        points = list(_points(disk, block_sizes))
        print(f"{len(points)} points", file=log)
        if count is not None and count < len(points):
            points = random.Random(seed).sample(points, count)
        for trial in (Trial(*point) for point in points):
            with _watched(trial):
                trial.run()
                problems = trial.judge()
            print(f"{trial}: {trial.result}, then a write: {trial.writing}", file=log)
            for problem in problems:
                print(f"{trial}: {problem}")
            failed += bool(problems)
    claim = "every fault leaves the volume sound, or marked as damaged"
    check(claim, not failed, f"{failed} do not")


def _points(disk, block_sizes):
    for block_size in block_sizes:
        bench = Bench(disk, block_size)
        for subject in (Subject(bench, operation) for operation in OPERATIONS):
            for number in range(subject.requests):
                yield subject, Fault(number)
                yield subject, Fault(number, for_good=True)


@contextlib.contextmanager
def _watched(trial):
    """Name a trial that hangs or raises, and end the search there."""

    def give_up():
        print(f"{trial}: it hangs", flush=True)
        os._exit(1)

    timer = threading.Timer(_HUNG_SECONDS, give_up)
    timer.start()
    try:
        yield
    except Exception as error:
        error.add_note(str(trial))
        raise
    finally:
        timer.cancel()
