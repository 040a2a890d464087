"""One operation with one fault, and what must hold afterwards."""

import struct

from .. import ioctls
from ..files import write
from ..report import outcome
from ..syscalls import MS_NOATIME, MS_RDONLY
from ..volume import Volume
from . import contents, operations
from .disk import READ
from .fault import Fault

_STATE = struct.Struct("<1082xH36xI")  # s_state and s_feature_incompat
_HAS_ERRORS = 0x2
_NEEDS_RECOVERY = 0x4
_JOURNAL_ERRNO = struct.Struct(">32xi")


class Bench:
    """A prepared volume on the disk, which each trial gets afresh."""

    def __init__(self, disk, block_size):
        self.disk = disk
        self.volume = Volume(device=disk.device)
        self.behind = Volume(device=disk.path)
        contents.prepare(self.volume, block_size)
        self._image = bytes(disk.image[: self.volume.size])
        self._journal = int(self.behind.debugfs("bmap <8> 0").split()[-1]) * block_size
        self.original = self.read_back()

    def reset(self):
        self.disk.load(self._image)

    def read_back(self):
        self.volume.mount(flags=MS_RDONLY)
        try:
            return contents.everything()
        finally:
            self.volume.umount()

    def has_errors(self):
        """A mark in the journal's superblock counts, since e2fsck copies it to the volume's."""
        state, _ = _STATE.unpack_from(self.disk.image)
        return state & _HAS_ERRORS or _JOURNAL_ERRNO.unpack_from(self.disk.image, self._journal)[0]

    def needs_recovery(self):
        return _STATE.unpack_from(self.disk.image)[1] & _NEEDS_RECOVERY


class Subject:
    """An operation on a bench. A run with no fault shows what it sends and what it changes."""

    def __init__(self, bench, operation):
        self.bench = bench
        self.operation = operation
        counter = Fault()
        trial = Trial(self, counter)
        trial.run()
        if trial.result != "ok":
            raise RuntimeError(f"{self} fails on a healthy disk with {trial.result}")
        self.requests = counter.requests
        self.expected = bench.read_back()
        self.touched = contents.differences(self.expected, bench.original)

    def __str__(self):
        return f"{self.operation.__name__}, blocks of {self.bench.volume.block_size}"


class Trial:
    def __init__(self, subject, fault):
        self.subject, self.fault = subject, fault
        self.bench, self.operation = subject.bench, subject.operation
        self.disk, self.volume = self.bench.disk, self.bench.volume
        self.problems = []
        self.result = None  # The outcome of the operation and of a sync after it.
        self.writing = None  # The outcome of writing another file, if the volume is mounted.
        self.in_memory = None

    def __str__(self):
        return f"{self.subject}: {self.fault}"

    def run(self):
        """Do the operation and unmount. The disk is healthy while memory is examined."""
        self.bench.reset()
        self.volume.mount(flags=MS_NOATIME, options="errors=continue,commit=600")
        if self.operation.before:
            self.operation.before(self.volume)
        with self.disk.failing(self.fault.strikes):
            self.result = outcome(self._operate)
        if self._is_mounted():
            self._examine_memory()
        with self.disk.failing(self.fault.lingers):
            if self._is_mounted():
                self.volume.umount()
            self.disk.drop_cache()

    def judge(self):
        """Return all that is wrong, now that the disk is healthy."""
        try:
            if self.bench.needs_recovery():
                self.volume.mount().umount()
            if not self.bench.has_errors():
                said = self.bench.behind.complaints(advice=False)
                self._demand(not said, f"no error is recorded, and e2fsck says {said[:2]}")
            self._judge_files(self.bench.read_back())
        except OSError as error:
            self.problems.append(f"the volume cannot be read back: {error}")
        return self.problems

    def _operate(self):
        self.operation(self.volume)
        if self._is_mounted():
            self.volume.sync()

    def _examine_memory(self):
        thaws = [outcome(ioctls.call, ".", operations.FITHAW) for _ in range(3)]
        self._demand(thaws[0] == "EINVAL", "the volume has stayed frozen")
        if self.operation is operations.remount:
            outcome(self.volume.reconfigure, "")
        self.writing = outcome(write, "probe", b"probe", sync=True)
        if self.fault.failed_kinds <= {READ}:
            self._demand(self.writing == "ok", f"a later write fails with {self.writing}")
        if self.writing == "ok":
            try:
                self.in_memory = contents.attributes()
            except OSError as error:
                self.problems.append(f"a file stays out of reach: {error}")

    def _judge_files(self, found):
        wrong = contents.differences(found, self.subject.expected)
        harmed = [path for path in wrong if path not in self.subject.touched]
        self._demand(not harmed, f"other files have changed: {_brief(harmed)}")
        # An unmount cannot report an error.
        if self.result == "ok" and self.writing:
            self._demand(not wrong, f"no error was reported, yet these are wrong: {_brief(wrong)}")
        if self.in_memory and (self.result == "ok" or not self.operation.buffered):
            on_disk = {path: facts[:-1] for path, facts in found.items() if facts != "listed"}
            for path in contents.differences(on_disk, self.in_memory)[:1]:
                was, now = self.in_memory.get(path), on_disk.get(path)
                self.problems.append(f"{path:.20} was {was} in memory, and is {now} on the disk")

    def _is_mounted(self):
        """This asks nothing of the volume, which may refuse even a stat."""
        with open("/proc/self/mounts") as mounts:
            return f" {self.volume.path} " in mounts.read()

    def _demand(self, holds, otherwise):
        if not holds:
            self.problems.append(otherwise)


def _brief(paths):
    return ", ".join(f"{path:.20}" for path in paths[:3])
