# SPDX-License-Identifier: GPL-2.0
"""Three models of a disk. Each turns requests, served one after another, into seconds."""

import math
from collections import deque
from collections.abc import Callable

from testlib.files import KIB, MIB
from testlib.requests import Request


def hard_disk(requests: list[Request]) -> float:
    """Its cache keeps what follows each of the last reads, which favours many small requests."""
    rate, seconds, head = 200e6, 0.0, 0
    cached: deque[int] = deque(maxlen=64)
    for kind, offset, size in requests:
        seconds += 0.1e-3 + size / rate
        if kind == "F":
            continue
        is_cached = kind == "R" and any(0 <= offset - end <= 512 * KIB for end in cached)
        if kind == "R":
            cached.append(offset + size)
        if is_cached:
            continue
        if 0 <= offset - head <= MIB:
            seconds += (offset - head) / rate
        else:
            seconds += 5.2e-3 + 7e-3 * math.sqrt(abs(offset - head) / 2e12)
        head = offset + size
    return seconds


def _without_seeks(latency: float, rate: float) -> Callable[[list[Request]], float]:
    return lambda requests: sum(latency + request.size / rate for request in requests)


# By the name of the figure.
MODELS = {
    "hard_disk_seconds": hard_disk,
    "cloud_seconds": _without_seeks(0.6e-3, 125 * MIB),
    "nvme_seconds": _without_seeks(0.08e-3, 2000 * MIB),
}
