# SPDX-License-Identifier: GPL-2.0
"""What is compared, and the settings of one run."""

from dataclasses import dataclass
from typing import NamedTuple


class Contender(NamedTuple):
    """A column of the results: a driver, and whose volume it is given."""

    name: str
    fstype: str
    options: str = ""
    written_by: str | None = None
    # More arguments for mkfs.ext4.
    features: tuple[str, ...] = ()


# Left alone, both drivers zero inode tables and read bitmaps during whatever is being measured.
_QUIET = "noinit_itable,no_prefetch_block_bitmaps"
KINFS = Contender("kinfs", "kinfs", _QUIET)
NO_RESERVE = Contender("kinfs-noreserve", "kinfs", f"{_QUIET},dir_reserve=0")
NO_READAHEAD = Contender(
    "kinfs-noreadahead", "kinfs", f"{_QUIET},meta_readahead=0,data_readahead=0"
)
ON_EXT4 = Contender("kinfs-on-ext4", "kinfs", _QUIET, written_by="ext4")
EXT4 = Contender("ext4", "ext4", _QUIET)
TUNED = Contender(
    "ext4-tuned", "ext4", f"{_QUIET},inode_readahead_blks=256", features=("-O", "fast_commit")
)
XFS = Contender("xfs", "xfs")
BTRFS = Contender("btrfs", "btrfs")

CONTENDERS = (KINFS, NO_RESERVE, NO_READAHEAD, ON_EXT4, EXT4, TUNED, XFS, BTRFS)


@dataclass(frozen=True)
class Plan:
    filesystems: list[str]
    scale: float
    repeats: int
    long_repeats: int
    kinfs_options: str
    # A folder for the jobs, in place of the second tree.
    tree: str | None

    def scaled(self, count: int) -> int:
        return max(round(count * self.scale), 1)

    def picked(self, *contenders: Contender) -> list[Contender]:
        return [each for each in contenders if each.name in self.filesystems]

    def readers(self, writer: Contender) -> list[Contender]:
        """Those of the picked contenders that are measured on a volume of this writer."""
        picked = self.picked(*CONTENDERS)
        return [each for each in picked if (each.written_by or each.name) == writer.name]

    def writers(self, *contenders: Contender) -> list[Contender]:
        return [each for each in contenders if self.readers(each)]
