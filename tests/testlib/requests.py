"""The requests that a disk is sent, from the tracepoint block_rq_issue."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from . import syscalls
from .report import skip

_TRACING = Path("/sys/kernel/tracing")


class Request(NamedTuple):
    """The kind is R, W, D for a discard, or F for a flush. The rest is in bytes."""

    kind: str
    offset: int
    size: int


@contextlib.contextmanager
def traced(device):
    """Yield a list that gets the device's requests, in order, when the block ends."""
    if not _TRACING.exists():
        skip("this kernel has no tracing")
    if not os.path.ismount(_TRACING):
        syscalls.mount("tracefs", str(_TRACING), "tracefs", 0, "")
    event, requests = _TRACING / "events/block/block_rq_issue/enable", []
    (_TRACING / "buffer_size_kb").write_text("8192")
    (_TRACING / "options/context-info").write_text("0")
    (_TRACING / "trace").write_text("")
    event.write_text("1")
    try:
        yield requests
    finally:
        event.write_text("0")
    for stats in _TRACING.glob("per_cpu/*/stats"):
        if not re.search(r"(?m)^overrun: 0$", stats.read_text()):
            raise OverflowError("the trace has lost requests")
    number = os.stat(device).st_rdev
    line = rf"block_rq_issue: {os.major(number)},{os.minor(number)} (\w)\w* (\d+) \(\) (\d+) "
    found = re.findall(line, (_TRACING / "trace").read_text())
    requests += [Request(kind, int(sector) * 512, int(size)) for kind, size, sector in found]
