"""Judging and showing what the guest's kernel printed."""

import re
import subprocess
from pathlib import Path

PATTERNS = Path(__file__).parent.parent / "guest" / "kernel-faults"
LINES_BEFORE_FAULT = 30
LINES_SHOWN = 300


def read(console: Path) -> str:
    """The log with Rust's symbols demangled."""
    raw = console.read_bytes() if console.exists() else b""
    readable = subprocess.check_output(["c++filt", "--format=rust", "--no-verbose"], input=raw)
    return readable.decode(errors="replace").replace("\r", "")


def first_fault(log: str) -> int | None:
    """The index of the first line that reports a warning, an oops or a stall."""
    fault = re.compile("|".join(PATTERNS.read_text().splitlines()))
    return next((n for n, line in enumerate(log.splitlines()) if fault.search(line)), None)


def excerpt(log: str) -> str:
    """The first fault with what led up to it; failing that, the end of the log."""
    lines = log.splitlines(keepends=True)
    fault = first_fault(log)
    start = len(lines) - LINES_SHOWN if fault is None else fault - LINES_BEFORE_FAULT
    return "".join(lines[max(start, 0) :][:LINES_SHOWN])
