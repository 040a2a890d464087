"""Crashing ext4 with fast commits pending, and judging what a replay makes of them."""

import contextlib
import os
import re
import stat
import struct
import subprocess

from .. import ioctls, syscalls
from ..files import MIB, describe, read
from ..report import check, same

_NO_LOG_FLUSH = 2


def mkfs(volume, *options, block_size=4096):
    """A small volume over garbage, with room for 128 fast commits or more."""
    journal = ("-O", "fast_commit", "-m0", "-J", "size=4,fast_commit_size=512")
    return volume.mkfs(*journal, *options, size=16 * MIB, block_size=block_size, dirty=True)


def survey():
    """Everything below the current directory. ext4 does not log the times of directories."""
    found = {}
    for folder, folders, files in os.walk("."):
        for path in (f"{folder}/{name}" for name in folders + files):
            facts = describe(path)
            is_folder = stat.S_ISDIR(os.lstat(path).st_mode)
            names = sorted(os.listxattr(path, follow_symlinks=False))
            xattrs = [(name, os.getxattr(path, name)) for name in names]
            found[path] = (facts[:5] if is_folder else facts), xattrs
    return found


def _commits(volume):
    """How many ordinary and how many fast commits ext4 has made."""
    ordinary = read(f"/proc/fs/jbd2/{volume.name}-8/info").split()[0]
    fast = re.search(rb"(\d+) commits", read(f"/proc/fs/ext4/{volume.name}/fc_info"))
    return int(ordinary), int(fast[1])


def crash(volume, *stories, options=""):
    """Return the survey that the syncs of these stories promise, and the number of fast commits.

    A story is a generator function. What it does before its first "yield" goes into an ordinary
    commit. At its second it has synced all that it has done.
    """
    volume.mount("ext4", syscalls.MS_NOATIME, f"commit=600,{options}")
    with contextlib.ExitStack() as stack:
        stack.callback(volume.umount)
        running = [stack.enter_context(contextlib.closing(story())) for story in stories]
        for story in running:
            next(story)
        volume.sync()
        ordinary, before = _commits(volume)
        for story in running:
            next(story)
            if _commits(volume)[0] != ordinary:
                print(f"FALSE: ext4 made only fast commits: not for {story.__name__}")
                ordinary, before = _commits(volume)
        promised, count = survey(), _commits(volume)[1] - before
        ioctls.shut_down(_NO_LOG_FLUSH)
    return promised, count


def recover(volume, title, promised, count):
    """Mount with kinfs, and require all that was promised, and nothing for e2fsck."""
    with volume.mounted():
        volume.expect_log(f"fast commits to replay: {count}$")
        same(f"{title}: all is there", survey(), promised)
    said = volume.complaints(advice=False)
    check("  and e2fsck is content", not said, said)


def finish(volume, finisher):
    """The survey after "kinfs", "ext4" or "e2fsck" has replayed whatever is left to replay."""
    if finisher == "e2fsck":
        result = subprocess.run(["e2fsck", "-fy", volume.device], capture_output=True, check=False)
        if result.returncode > 1:
            return {"e2fsck": result.stdout}
    with volume.mounted("kinfs" if finisher == "kinfs" else "ext4", syscalls.MS_NOATIME):
        return survey()


def area(volume, count):
    """Where on the device the first blocks for fast commits lie."""

    def offsets(blocks):
        lines = volume.debugfs(*(f"bmap <8> {block}" for block in blocks)).splitlines()
        return [int(line) * volume.block_size for line in lines if line.isdigit()]

    length, fast = struct.unpack(">16xI64xI", volume.peek(*offsets([0]), 88))
    return offsets(range(length - fast + 1, length)[:count])
