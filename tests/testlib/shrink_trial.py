"""A volume that ext4 filled is shrunk while it is in use, and is handed back on a shorter disk."""

import os

from .command import kinfs
from .mapper import Mapped
from .report import check, same
from .resizing import Bystander, appearance, spread


def shrink_in_use(volume, size, folders, file_size, gap=0):
    with volume.mounted("ext4"):
        spread(folders, file_size, gap=gap)
        before = appearance()
        inodes = os.statvfs(".").f_files
        last = max(os.lstat(path).st_ino for path in before)
    check("ext4 has used the last quarter of the inodes", last > inodes * 3 // 4, last)

    with volume.mounted():
        with Bystander(folders) as other:
            said = kinfs("resize", volume.path, f"{size}")
        check("blocks and inodes had to move", said["moved_bytes"] and said["moved_inodes"], said)
        same("the size is what was asked for", said["new_bytes"], size)
        check("the other process worked meanwhile", other.turns)
        same("every file is as it was", appearance(), before)
        same("and the other process's are as it left them", other.found(), other.expected)
    volume.fsck("afterwards", advice=False)

    volume.size = size
    with Mapped(volume) as shorter, shorter.mounted("ext4"):
        same("ext4 reads the same from the shortened disk", appearance(), before)
        same("  the other process's files too", other.found(), other.expected)
