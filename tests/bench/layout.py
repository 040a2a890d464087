# SPDX-License-Identifier: GPL-2.0
"""Where an ext4 volume's files lie, read from the disk so that no driver is trusted."""

import os
import re
import struct
from collections.abc import Iterator
from stat import S_ISREG

from testlib.files import opened
from testlib.report import run

_BLOCK = 4096
_EXTENT_ROOT = slice(40, 100)
_NODE_HEADER = struct.Struct("<2xH2xH4x")
_NODE_INDEX = struct.Struct("<4xIH2x")
_LOST_AND_FOUND = 11
_GROUP = re.compile(
    r"^Group (\d+):(.*)\n(?:  .*\n)*?  Inode bitmap at (\d+).*\n  Inode table at (\d+)", re.M
)


def survey(device: str) -> dict[str, float]:
    """Figures about the files of an unmounted volume. Empty ones are not in the shares."""
    description = run("dumpe2fs", device)
    header = dict(re.findall(r"(?m)^([A-Z][\w ]+): +(\d+)$", description))
    numbers = {name: int(value) for name, value in header.items()}
    table_blocks, extents, shallow = set(), [], 0
    with opened(device, os.O_RDONLY) as fd:
        for number, inode in _inodes(fd, description, numbers):
            table_blocks.add((number - 1) * len(inode) // _BLOCK)
            root = inode[_EXTENT_ROOT]
            if S_ISREG(int.from_bytes(inode[:2], "little")) and (count := _extents(fd, root)):
                extents.append(count)
                shallow += _NODE_HEADER.unpack_from(root)[1] == 0

    capacity = numbers["Block count"] - numbers["Overhead clusters"]
    figures = {
        "table_blocks": len(table_blocks),
        "table_span": max(table_blocks) - min(table_blocks) + 1,
        "percent_full": 100 * (1 - numbers["Free blocks"] / capacity),
    }
    if extents:
        figures |= {
            "files": len(extents),
            "extents": sum(extents),
            "percent_one_extent": 100 * extents.count(1) / len(extents),
            "percent_no_extent_block": 100 * shallow / len(extents),
        }
    return figures


def _inodes(fd: int, description: str, numbers: dict[str, int]) -> Iterator[tuple[int, bytes]]:
    """The inodes in use, but for those that mkfs made."""
    per_group, size = numbers["Inodes per group"], numbers["Inode size"]
    for group, flags, bitmap, table in _GROUP.findall(description):
        if "INODE_UNINIT" in flags:
            continue
        used = int.from_bytes(os.pread(fd, per_group // 8, int(bitmap) * _BLOCK), "little")
        inodes = os.pread(fd, used.bit_length() * size, int(table) * _BLOCK)
        for index, bit in enumerate(reversed(f"{used:b}")):
            number = int(group) * per_group + index + 1
            made_by_mkfs = number <= _LOST_AND_FOUND or number == numbers.get("Orphan file inode")
            if bit == "1" and not made_by_mkfs:
                yield number, inodes[index * size : (index + 1) * size]


def _extents(fd: int, node: bytes) -> int:
    entries, depth = _NODE_HEADER.unpack_from(node)
    if depth == 0:
        return entries
    indexes = _NODE_INDEX.iter_unpack(node[_NODE_HEADER.size :][: entries * _NODE_INDEX.size])
    blocks = (high << 32 | low for low, high in indexes)
    return sum(_extents(fd, os.pread(fd, _BLOCK, block * _BLOCK)) for block in blocks)
