"""Power cuts under ext4 with fast_commit, from which kinfs recovers."""

from ..files import fsync
from ..kmsg import KernelLog
from ..replay import log
from ..replay.mixed import Mixed
from ..replay.model import LAST_STEP
from ..replay.trial import Trial
from ..report import check


class Syncing(Mixed):
    """Mostly syncs files, and seldom does what makes ext4 fall back to an ordinary commit."""

    mkfs_options = ("-O", "fast_commit", "-J", "size=4,fast_commit_size=256")
    mount_options = "dioread_lock,commit=600"

    def __init__(self, seed, operations):
        super().__init__(seed, operations)
        self.name = f"syncing{seed}"
        if seed % 4 >= 2:
            self.mount_options += ",nodelalloc"

    def run(self, model, volume):
        self._device = volume.device
        super().run(model, volume)

    def _fsync(self, path):
        """ext4 flushes before the last block of a fast commit, but does not wait for the others."""
        super()._fsync(path)
        fsync(self._device)

    def _overwrite_and_fdatasync(self, path):
        self._model.write(path, *self._inside(path))
        self._fsync(path)

    def _symlink(self, path):
        self._fsync(path)

    def _fsync_folder(self, path):
        if self._random.random() < 0.2:
            super()._fsync_folder(path)
        elif path in self._model.names:
            self._fsync(path)


class _UnderExt4(Trial):
    def _record(self, volume):
        with volume.mounted("ext4", options=self.workload.mount_options):
            self.model.start()
            self.workload.run(self.model, volume)
            self.model.unmounting()
        log.mark(LAST_STEP)

    def _recover(self, volume, _driver, point):
        return super()._recover(volume, "kinfs", point)

    def verdicts(self, chosen, events=None):
        self.replays, kernel = 0, KernelLog()
        for point, _, problems in super().verdicts(chosen, events):
            self.replays += any("fast commits to replay" in line for line in kernel.new_lines())
            yield point, "kinfs", problems


def cut(seeds, operations, each):
    """Judge so many points of each seed's recording."""
    failed = replays = 0
    for seed in seeds:
        trial = _UnderExt4(Syncing(seed, operations))
        failed += trial.report(trial.sample(each))
        replays += trial.replays
    check("every crash point recovered with nothing lost", not failed, f"{failed} failed")
    check("a quarter or more had fast commits", 4 * replays >= len(seeds) * each, replays)
