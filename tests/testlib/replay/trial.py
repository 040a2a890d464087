"""One workload's recording, and the verdict on each crash point."""

import contextlib
import mmap
import os
import random
from pathlib import Path

from ..files import MIB, opened
from ..report import run
from ..volume import FSTYP, Volume
from . import log, points
from .model import LAST_STEP, Model

_IMAGE = "/dev/shm/crashed.img"
_KEPT = Path("/host/build/results") / FSTYP
_FAILURES_SHOWN = 3


class Workload:
    """What to record. The volume is small because every point copies and checks all of it."""

    name = "workload"
    block_size = 4096
    size = 16 * MIB
    # More than size for a workload that grows the volume.
    disk_size = 16 * MIB
    mkfs_options = ()
    mount_options = ""
    # Whether groups may come and go, and inodes get new numbers.
    resizes = False
    # A method that takes the recovered volume further under kinfs, and returns the problems.
    resume = None

    def lay_out(self, volume):
        """Change the new volume before it is mounted."""

    def crucial(self, events):
        """Ranges of positions in the log, at whose points both drivers recover."""
        return []

    def prepare(self, model):
        """Make the files that exist before the recording."""

    def run(self, model, volume):
        raise NotImplementedError


class Trial:
    """Records on the two scratch disks."""

    def __init__(self, workload):
        self.workload = workload
        self.model = Model(renumbers=workload.resizes)
        disk, log_disk = Volume(0), Volume(1)
        disk.mkfs(
            *workload.mkfs_options, size=workload.size, block_size=workload.block_size, dirty=True
        )
        workload.lay_out(disk)
        with disk.mounted():
            workload.prepare(self.model)
        self._base = disk.peek(0, workload.disk_size)

        with log.recording(disk.device, workload.disk_size, log_disk.device) as device:
            self._record(Volume(device=device))
        self.events = log.events(log_disk.device)
        log_disk.wipe()

    def _record(self, volume):
        # By default ext4 commits a rename without waiting for the data that it has started on.
        ordered = "dioread_lock" if FSTYP == "ext4" else ""
        volume.mount(options=f"{ordered},{self.workload.mount_options}")
        try:
            self.model.start()
            self.workload.run(self.model, volume)
            self.model.unmounting()
        finally:
            volume.umount()
        log.mark(LAST_STEP)

    def sample(self, count):
        """At most so many points, spread over the recording. Up to half are crucial ones, twice."""
        every, chance = points.candidates(self.events), random.Random(self.workload.name)
        spans = self.workload.crucial(self.events)
        crucial = [point for point in every if any(point.position in span for span in spans)]
        chosen = chance.sample(crucial, min(count // 4, len(crucial)))
        others = [point for point in every if point not in chosen]
        return 2 * chosen + chance.sample(others, min(count - 2 * len(chosen), len(others)))

    def verdicts(self, chosen, events=None):
        """Yield each point, who recovered it and its problems. The two drivers take turns."""
        with _memory_disk(self.workload.disk_size) as (volume, disk):
            rebuilt = points.rebuild(
                self._base, events or self.events, chosen, disk, self.workload.block_size
            )
            for turn, point in enumerate(rebuilt):
                driver = (FSTYP, "ext4")[turn % 2]
                problems = self._recover(volume, driver, point)
                if self.workload.resume and not problems:
                    problems = self._recover(volume, FSTYP, point, self.workload.resume)
                yield point, driver, problems

    def _recover(self, volume, driver, point, action=lambda _: []):
        try:
            volume.mount(driver)
        except OSError as error:
            return [f"does not mount: {error}"]
        try:
            problems = action(volume) + self.model.judge(point.step)
        except OSError as error:
            problems = [f"cannot be used: {error}"]
        volume.umount()
        if driver == "ext4" and self.workload.resizes:
            # ext4 keeps the number of groups that it read before it replayed, and adds up only
            # those for the superblock's free counts. Its next mount corrects them.
            volume.mount(driver).umount()
        return problems + [f"e2fsck: {line}" for line in volume.complaints(advice=False)]

    def report(self, chosen):
        """Print the first failures, keep their disks, and return how many points failed."""
        failures = [verdict for verdict in self.verdicts(chosen) if verdict[2]]
        for point, driver, problems in failures[:_FAILURES_SHOWN]:
            print(
                f"{self.workload.name}: cut in step {point.step} ({self.model.titles[point.step]}),"
                f" {point.survival:.0%} of unflushed blocks kept, recovered by {driver}"
                f" ({self._keep(point)}):"
            )
            print(*(f"  {problem}" for problem in problems[:5]), sep="\n")
        return len(failures)

    def _keep(self, point):
        disk = bytearray(self._base)
        next(points.rebuild(self._base, self.events, [point], disk, self.workload.block_size))
        path = _KEPT / f"{self.workload.name}-{point.position}-{point.survival}.img"
        _KEPT.mkdir(parents=True, exist_ok=True)
        path.write_bytes(disk)
        return path.relative_to("/host")


def replay(workloads, count, each):
    """Judge so many points in all, taking at most "each" from a workload before the next."""
    judged = failed = 0
    for workload in workloads:
        trial = Trial(workload)
        chosen = trial.sample(min(each, count - judged))
        failed += trial.report(chosen)
        judged += len(chosen)
        if judged == count or failed:
            break
    if failed or judged < count:
        print(f"FALSE: {failed} of {judged} points failed, and {count} were wanted")
    else:
        print("every crash point recovered with nothing lost")


@contextlib.contextmanager
def _memory_disk(size):
    """A loop device and its bytes. It caches nothing while nobody has it open."""
    run("modprobe", "loop")
    with opened(_IMAGE) as fd:
        os.ftruncate(fd, size)
        device = run("losetup", "--find", "--show", _IMAGE).strip()
        try:
            with mmap.mmap(fd, size) as disk:
                yield Volume(device=device), disk
        finally:
            run("losetup", "--detach", device)
            os.unlink(_IMAGE)
