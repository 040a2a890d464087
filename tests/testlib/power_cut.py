"""The host's half of a crash test."""

import fcntl
import itertools
import subprocess
import tempfile

from .crash import SIZE
from .files import MIB
from .report import run
from .vm import TOP, python_in_guest
from .volume import STALE


def crash_and_replay(writer, fsyncs):
    """Kill QEMU once an unpack has fsynced so many files, and verify two copies of its disk."""
    with tempfile.TemporaryDirectory(dir=TOP / "build") as folder:
        disks = [f"{folder}/crashed.img", f"{folder}/copy.img"]
        with open(disks[0], "wb") as image:
            image.writelines(STALE * MIB for _ in range(SIZE // MIB))

        command = python_in_guest(disks[:1], "-m", "testlib.crash", "write", writer)
        with subprocess.Popen(command, cwd=TOP, stdout=subprocess.PIPE, text=True) as guest:
            promised = list(itertools.islice(guest.stdout, fsyncs))
            guest.terminate()
            promised += [line for line in guest.stdout if line.endswith("\n")]
        if len(promised) < fsyncs:
            raise RuntimeError(f"the guest stopped by itself after {len(promised)} files")
        wait_until_released(disks[0])

        run("cp", *disks)
        command = python_in_guest(disks, "-m", "testlib.crash", "verify")
        subprocess.run(command, cwd=TOP, input="".join(promised), text=True, check=True)


def wait_until_released(disk):
    """QEMU holds byte-range locks on an image for as long as it lives."""
    with open(disk, "r+b") as image:
        fcntl.lockf(image, fcntl.LOCK_EX)
