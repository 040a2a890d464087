"""Seeing that the commit interval decides when a change reaches the disk."""

import os
import time

from .report import check, run
from .vfs import eventually, sysctls

# Longer than the default interval, so that a mount which fell back on that has committed.
_PAST_THE_DEFAULT = 7


def check_interval(volume, scratch):
    """Takes an unmounted Mapped volume, and another disk to copy it to."""

    def is_on_disk(name):
        volume.copy_to(scratch)
        with scratch.mounted():
            found = os.path.exists(name)
        scratch.wipe()
        return found

    # If a mount's commit=1 is ignored, the superblock's interval applies, and nothing arrives.
    run("tune2fs", "-E", "mount_opts=commit=600", volume.device)
    with sysctls(dirty_writeback_centisecs=0):
        with volume.mounted(options="commit=600"):
            os.mkdir("waiting")
            time.sleep(_PAST_THE_DEFAULT)
            check("with commit=600, a change waits", not is_on_disk("waiting"))
        with volume.mounted(options="commit=1"):
            os.mkdir("unsynced")
            check(
                "with commit=1, it is written unasked", eventually(lambda: is_on_disk("unsynced"))
            )
