"""The disks that a power cut could leave, given a log."""

import random
from typing import NamedTuple

from .log import Flush, Mark, Write
from .model import FIRST_STEP

# The shares of the unflushed blocks that survive.
_SURVIVALS = (0.2, 0.5, 0.9, 1.0)


class Point(NamedTuple):
    """A power cut just before an event of the log, during a step of the workload."""

    position: int
    step: int
    survival: float


def candidates(events):
    """Every point at which the disk, or what is owed of it, may have changed."""
    points = []
    step = FIRST_STEP
    unflushed = changed = False
    for position, event in enumerate(events):
        if isinstance(event, Mark):
            step = event.step
            if changed:
                points.append(Point(position, step, 0))
            changed = False
        elif isinstance(event, Write) and not event.durable:
            unflushed = True
        else:
            shares = _SURVIVALS if unflushed and isinstance(event, Flush) else (0,)
            points += [Point(position, step, share) for share in shares]
            unflushed &= not isinstance(event, Flush)
            changed = True
    return points


def after_steps(events, steps):
    """The points just after these steps, with every unflushed write lost."""
    marks = [(n, event.step) for n, event in enumerate(events) if isinstance(event, Mark)]
    return [Point(position, step, 0) for position, step in marks if step - 1 in steps]


def rebuild(base, events, points, disk, block_size):
    """Yield each point in order, having made the buffer "disk" what it would leave."""
    durable = bytearray(base)
    unflushed = []
    done = 0
    for point in sorted(points):
        for event in events[done : point.position]:
            if isinstance(event, Flush):
                for write in unflushed:
                    _apply(durable, write.offset, write.data)
                unflushed.clear()
            elif isinstance(event, Write) and event.durable:
                _apply(durable, event.offset, event.data)
            elif isinstance(event, Write):
                unflushed.append(event)
        done = point.position

        disk[:] = durable
        chance = random.Random(str(point))
        for write in unflushed:
            for at in range(0, len(write.data), block_size):
                if chance.random() < point.survival:
                    _apply(disk, write.offset + at, write.data[at : at + block_size])
        yield point


def _apply(disk, offset, data):
    disk[offset : offset + len(data)] = data
