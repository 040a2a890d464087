"""Workloads on a volume with quotas, whose usage e2fsck checks at each point."""

import os

from .. import quota
from .mixed import Mixed
from .resizes import BusyShrink


class Owned(Mixed):
    """Files keep changing hands. Some ids are so far apart that the quota files grow."""

    mkfs_options = quota.FEATURES
    mount_options = quota.ENFORCED

    def __init__(self, seed, operations=300):
        super().__init__(seed, operations)
        self.name = f"owned{seed}"

    def _id(self):
        return self._random.randrange(self._random.choice([4, 4, 1 << 31]))

    def _hand_over(self, path):
        self._model.step(f"chown {path}")
        os.chown(path, self._id(), self._id())
        quota.set_project(path, self._id())

    def _create(self, victim):
        path = super()._create(victim)
        self._hand_over(path)
        return path

    def _rename(self, path):
        self._hand_over(path)
        super()._rename(path)


class OwnedShrink(BusyShrink):
    """Root is charged for the new places of the journal and the table while they move."""

    mkfs_options = (*BusyShrink.mkfs_options, *quota.FEATURES)
