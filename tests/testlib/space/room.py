"""The volume's free space: using it up, fencing it, resizing it and auditing it."""

import os

from .. import ioctls, resizing
from ..files import opened
from ..syscalls import fallocate
from ..volume import FSTYP
from .model import demand, has_room

_EXTENT_BYTES = 12


def offered():
    return os.statvfs(".").f_bavail


def fill(leaving=0):
    """Give the free blocks to the file "ballast". This asks for no writeback."""
    counts = os.statvfs(".")
    step = counts.f_bavail
    with opened("ballast") as fd:
        while (step := min(step, offered() - leaving)) > 0:
            if not has_room(fallocate, fd, os.fstat(fd).st_size, step * counts.f_bsize):
                step //= 2


def release():
    os.truncate("ballast", 0)


def add_rule(start, length, flag):
    has_room(ioctls.rule, ".", ioctls.ADD, start, length, flag)


def clear_rules():
    for start, length, *_ in ioctls.rules() if FSTYP == "kinfs" else ():
        ioctls.rule(".", ioctls.CLEAR, start, length)


def resize(blocks):
    has_room(resizing.request, blocks)


def check_offer(volume):
    """What statvfs offers can be preallocated, less a tree with an extent for every block."""
    volume.sync()
    block_size, blocks = os.statvfs(".").f_bsize, offered()
    half_a_leaf = block_size // _EXTENT_BYTES // 2
    wanted = blocks - blocks // half_a_leaf - 4
    if wanted > 0:
        with opened("probe") as fd:
            granted = has_room(fallocate, fd, 0, wanted * block_size)
            os.ftruncate(fd, 0)
        demand(granted, f"statvfs offers {blocks} blocks, and {wanted} cannot be allocated")


def check_reservations(volume):
    """With no rule and nothing dirty, as much is free as after a remount, which this does."""
    clear_rules()
    before, _ = volume.free()
    reserved = volume.counters().get("reserved_blocks", 0)
    demand(not reserved, f"{reserved} blocks are still reserved")
    volume.remount()
    after, _ = volume.free()
    demand(before == after, f"{before} blocks were free, and {after} are after a remount")
