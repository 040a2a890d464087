"""For code on the host: booting guests that can import this library."""

import os
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent.parent
RUNNER = TOP / "scripts" / "vm"

# Python starts much faster from the guest's memory than from the shared folder.
_PRELUDE = (
    "mkdir /tmp/tests && cp -r tests/{testlib,harness,guest,host,xfstests_runner} /tmp/tests && "
    'cd /tmp/tests && PYTHONPATH=$PWD exec env "$@"'
)

# The variables that tests in the guest read.
_SETTINGS = (
    "FSTYP",
    "CRASH_POINTS",
    "CRASH_SEED",
    "FAULT_POINTS",
    "FAULT_SEED",
    "SPACE_SEED",
    "SPACE_SEEDS",
    "STRESS_SECONDS",
)


def make_disk(path, size):
    with open(path, "wb") as image:
        image.truncate(size)
    return path


def python_in_guest(disks, *arguments, suites=False):
    """The command that runs Python in a guest's copy of tests/. Start it in TOP."""
    options = [word for disk in disks for word in ("--disk", disk)]
    options += ["--suites"] if suites else []
    settings = [f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ]
    python = [*settings, "python3", "-u", *arguments]
    return [RUNNER, *options, "--", "bash", "-c", _PRELUDE, "guest", *python]
