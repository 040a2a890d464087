"""The host's hold on one guest that runs xfstests."""

import contextlib
import json
import os
import select
import subprocess
import tempfile
import time

from testlib.files import GIB
from testlib.vm import TOP, make_disk, python_in_guest

# What a guest may take to boot, or to check the disks after a test.
_GRACE = 180
_DISK_SIZES = {"test": 4 * GIB, "scratch": 6 * GIB, "log": 4 * GIB}


class BootError(Exception):
    """The guest did not get as far as the first test."""


class Guest:
    """Boots with new disks when it is given a test, and again after a test that spoiled it."""

    def __init__(self, suite_image, limit):
        self._suite_image = suite_image
        self._limit = limit
        self._resources = contextlib.ExitStack()
        self._process = None
        self._errors = None

    def run(self, test):
        if not self._process:
            self._boot()
        start = time.monotonic()
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(f"{test}\n".encode())
        line = self._answer(self._limit + _GRACE)
        if line:
            result = json.loads(line)
        else:
            hung = line is None
            result = {
                "verdict": "timed out" if hung else "failed",
                "seconds": round(time.monotonic() - start, 1),
                "reasons": ["the guest hung" if hung else "the guest died"],
                "full": "",
                "sound": False,
            }
        if not result.pop("sound"):
            # The runner prints the kernel's log when a guest ends after a fault.
            if result["verdict"] == "failed":
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(20)
            result["full"] += self._said()
            self.stop()
        return result

    def stop(self):
        if self._process:
            self._process.terminate()
        self._resources.close()
        self._process = None

    def _boot(self):
        enter = self._resources.enter_context
        folder = enter(tempfile.TemporaryDirectory(dir=self._suite_image.parent))
        # QEMU locks each image, so every guest needs its own.
        suite = f"{folder}/suite.img"
        subprocess.run(["cp", "--sparse=always", self._suite_image, suite], check=True)
        disks = [make_disk(f"{folder}/{name}.img", size) for name, size in _DISK_SIZES.items()]
        self._errors = enter(tempfile.TemporaryFile())  # noqa: SIM115
        self._process = enter(
            subprocess.Popen(
                python_in_guest([suite, *disks], "-m", "xfstests_runner.agent", str(self._limit)),
                cwd=TOP,
                env=os.environ | {"KINFS_VM_TIMEOUT": "0"},
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
            )
        )
        if not self._answer(_GRACE):
            raise BootError(self._said())

    def _answer(self, seconds):
        """The guest's next line: empty if it has ended, None if it is silent for so long."""
        line = b""
        while not line.endswith(b"\n"):
            if not select.select([self._process.stdout], [], [], seconds)[0]:
                return None
            if not (more := self._process.stdout.read(1 << 16)):
                return b""
            line += more
        return line

    def _said(self):
        return os.pread(self._errors.fileno(), 1 << 20, 0).decode(errors="replace")
