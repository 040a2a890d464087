"""For code on the host: booting guests that can import this library."""

import os
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent.parent
RUNNER = TOP / "scripts" / "vm"

# Python starts much faster from the guest's memory than from the shared folder.
_PRELUDE = (
    "mkdir /tmp/tests && cp -r tests/{testlib,harness,guest,host} /tmp/tests && "
    'cd /tmp/tests && PYTHONPATH=$PWD exec env "$@"'
)


def make_disk(path, size):
    with open(path, "wb") as image:
        image.truncate(size)
    return path


def python_in_guest(disks, *arguments):
    """The command that runs Python in a guest's copy of tests/. Start it in TOP."""
    options = [word for disk in disks for word in ("--disk", disk)]
    python = [f"FSTYP={os.environ.get('FSTYP', 'kinfs')}", "python3", "-u", *arguments]
    return [RUNNER, *options, "--", "bash", "-c", _PRELUDE, "guest", *python]
