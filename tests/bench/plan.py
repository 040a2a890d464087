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


# Left alone, both drivers zero inode tables and read bitmaps during whatever is being measured.
_QUIET = "noinit_itable,no_prefetch_block_bitmaps"
KINFS = Contender("kinfs", "kinfs", _QUIET)
NO_RESERVE = Contender("kinfs-noreserve", "kinfs", f"{_QUIET},dir_reserve=0")
ON_EXT4 = Contender("kinfs-on-ext4", "kinfs", _QUIET, written_by="ext4")
EXT4 = Contender("ext4", "ext4", _QUIET)
XFS = Contender("xfs", "xfs")
BTRFS = Contender("btrfs", "btrfs")

CONTENDERS = (KINFS, NO_RESERVE, ON_EXT4, EXT4, XFS, BTRFS)


@dataclass(frozen=True)
class Plan:
    filesystems: list[str]
    scale: float
    repeats: int
    long_repeats: int
    kinfs_options: str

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
