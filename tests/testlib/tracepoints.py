"""The module's tracepoints, through tracefs and through the call that perf and bpftrace use."""

import contextlib
import ctypes
import os
import re
import struct
from pathlib import Path

from . import syscalls
from .report import skip

_TRACING = Path("/sys/kernel/tracing")
_SYS_PERF_EVENT_OPEN = 298
_PERF_TYPE_TRACEPOINT = 2
_PERF_ATTR = struct.Struct("IIQ48x")  # Its type, its size and the tracepoint's id.


def _folder():
    if not _TRACING.exists():
        skip("this kernel has no tracing")
    if not os.path.ismount(_TRACING):
        syscalls.mount("tracefs", str(_TRACING), "tracefs", 0, "")
    return _TRACING / "events/kinfs"


def names():
    return sorted(path.name for path in _folder().iterdir() if path.is_dir())


@contextlib.contextmanager
def recorded(volume):
    """Yield a list that gets the name and the fields of each event, when the block ends."""
    switch, events = _folder() / "enable", []
    (_TRACING / "trace").write_text("")
    switch.write_text("1")
    try:
        yield events
    finally:
        switch.write_text("0")
    device = os.stat(volume.device).st_rdev
    line = rf"kinfs_(\w+): dev {os.major(device)},{os.minor(device)} (.*)"
    for name, rest in re.findall(line, (_TRACING / "trace").read_text()):
        words = rest.split()
        events.append((name, dict(zip(words[::2], map(int, words[1::2]), strict=True))))


def count_with_perf(name, work):
    """How often this process passes a tracepoint during the work."""
    number = int((_folder() / name / "id").read_text())
    attributes = ctypes.create_string_buffer(
        _PERF_ATTR.pack(_PERF_TYPE_TRACEPOINT, _PERF_ATTR.size, number)
    )
    this_process, any_cpu, no_group, no_flags = map(ctypes.c_long, (0, -1, -1, 0))
    arguments = (attributes, this_process, any_cpu, no_group, no_flags)
    with open(syscalls._call("syscall", _SYS_PERF_EVENT_OPEN, *arguments), "rb", 0) as counter:
        work()
        return struct.unpack("Q", counter.read(8))[0]
