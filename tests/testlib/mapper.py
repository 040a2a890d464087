"""A scratch disk seen through device-mapper, so that parts of it can be slow or broken."""

import contextlib
import os

from .report import run
from .volume import Volume

_SECTOR = 512


class Mapped(Volume):
    """The volume on another disk, behind a table that can change while it is mounted."""

    def __init__(self, lower):
        super().__init__()
        self._lower = lower
        self.size, self.block_size = lower.size, lower.block_size
        run("modprobe", "dm-delay")
        self._dmsetup("create", self._linear(0, self.size // _SECTOR))
        run("dmsetup", "mknodes")
        self.device = "/dev/mapper/scratch"
        self.name = f"dm-{os.minor(os.stat(self.device).st_rdev)}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if os.path.ismount(self.path):
            self.umount()
        self._dmsetup("remove")

    def copy_to(self, other):
        """Reading this device would write its dirty buffers out, so read the one below it."""
        self._lower.copy_to(other)

    def delay_reads(self, milliseconds):
        disk = self._lower.device
        self._load(f"0 {self.size // _SECTOR} delay {disk} 0 {milliseconds} {disk} 0 0")

    def delay_writes(self, milliseconds):
        disk = self._lower.device
        self._load(f"0 {self.size // _SECTOR} delay {disk} 0 0 {disk} 0 {milliseconds}")

    def fail(self, blocks):
        """Make every access to these blocks fail, and the rest work."""
        step, lines, done = self.block_size // _SECTOR, [], 0
        for start in sorted(block * step for block in blocks):
            lines += [self._linear(done, start), f"{start} {step} error"]
            done = start + step
        self._load("\n".join(filter(None, [*lines, self._linear(done, self.size // _SECTOR)])))

    def flake(self, feature):
        """Make all reads or all writes fail: error_reads or error_writes."""
        run("modprobe", "dm-flakey")
        self._load(f"0 {self.size // _SECTOR} flakey {self._lower.device} 0 0 1 1 {feature}")

    @contextlib.contextmanager
    def stalled(self):
        """No request ends meanwhile."""
        self._dmsetup("suspend", "", "--nolockfs")
        try:
            yield
        finally:
            self._dmsetup("resume")

    def heal(self):
        self.fail([])

    def _linear(self, start, end):
        return f"{start} {end - start} linear {self._lower.device} {start}" if end > start else ""

    def _load(self, table):
        self._dmsetup("load", table)
        self._dmsetup("resume", "", "--nolockfs")

    def _dmsetup(self, verb, table="", *flags):
        run("dmsetup", "--noudevsync", *flags, verb, "scratch", input=table + "\n")
