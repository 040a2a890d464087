"""The kinds of volume that kinfs writes, and how each is put to the test."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import NamedTuple

from . import crypt
from .churn import Churn
from .files import KIB, MIB, manifest, names, touch
from .report import check, run, same
from .volume import FSTYP, Volume

_NO_CHECKSUMS = "^metadata_csum,^metadata_csum_seed"
_NO_JOURNAL = "^has_journal,^orphan_file"
_OTHER_UUID = "6b696e66-7300-4000-8000-000000000002"
_STEPS = 100


class Kind(NamedTuple):
    options: str = ""
    block_size: int = 4 * KIB
    size: int = 64 * MIB
    # Requests to debugfs after formatting.
    tuning: tuple = ()
    over_garbage: bool = False
    sector_size: int = 512
    # What is called after each mount. It may change to a folder in which to work.
    enter: Callable[[], None] = lambda: None


COMMON = {
    "1 KiB blocks": Kind(block_size=KIB),
    "2 KiB blocks": Kind(block_size=2 * KIB),
    "4 KiB blocks": Kind(size=512 * MIB),
    "128-byte inodes": Kind("-I 128"),
    "no 64bit, checksum seed or orphan file": Kind("-O ^64bit,^metadata_csum_seed,^orphan_file"),
    "uninit_bg without flex_bg": Kind(f"-O {_NO_CHECKSUMS},uninit_bg,^flex_bg", KIB),
    "no journal": Kind(f"-O {_NO_JOURNAL}"),
    "inline_data": Kind("-O inline_data"),
}

RARE = {
    "512-byte inodes": Kind("-I 512"),
    "1024-byte inodes in 1 KiB blocks": Kind("-I 1024 -N 2048", KIB),
    "128-byte descriptors": Kind("-E desc_size=128", KIB),
    "1024-byte descriptors": Kind("-E desc_size=1024 -O ^resize_inode", KIB),
    "no checksums at all": Kind(f"-O {_NO_CHECKSUMS},^uninit_bg"),
    "a checksum seed after a new UUID": Kind(tuning=(f"ssv uuid {_OTHER_UUID}",)),
    "no dir_index or filetype": Kind("-O ^dir_index,^filetype", KIB),
    "meta_bg": Kind("-g 256 -N 4096 -O meta_bg,^resize_inode", KIB),
    "sparse_super2": Kind("-O sparse_super2", KIB),
    "large_dir": Kind("-O large_dir", KIB),
    "the legacy hash": Kind(block_size=KIB, tuning=("ssv def_hash_version legacy",)),
    "the unsigned TEA hash": Kind(
        block_size=KIB, tuning=("ssv def_hash_version tea", "ssv flags 2")
    ),
    "fast_commit": Kind("-O fast_commit"),
    "odd groups, the last one short": Kind("-g 1000 -G 4", size=60 * MIB + 300 * KIB),
    "lazy tables over garbage": Kind("-g 2048 -N 512", 2 * KIB, over_garbage=True),
    "4 KiB sectors": Kind(sector_size=4 * KIB),
    "inline_data in 1024-byte inodes": Kind("-O inline_data -I 1024 -N 2048", KIB),
    "inline_data without dir_index": Kind("-O inline_data,^dir_index -I 512", 2 * KIB),
    "inline_data without a journal or checksums": Kind(
        f"-O inline_data,{_NO_JOURNAL},{_NO_CHECKSUMS}", KIB
    ),
    "ext2 that has been given extents": Kind("-t ext2 -I 128", KIB, tuning=("feature extent",)),
}


def _encrypted(options="", block_size=4 * KIB, version=2, **how):
    enter = functools.partial(crypt.enter, key=crypt.Key(version=version), **how)
    return Kind(f"-O encrypt{options}", block_size, enter=enter)


SPECIAL = {
    "encrypt": _encrypted(",inline_data"),
    "encrypt with casefold and verity": _encrypted(",casefold,verity", KIB, casefold=True),
    "16 KiB blocks": Kind("-N 2048", 16 * KIB, 128 * MIB),
}

RARE_SPECIAL = {
    "casefold": Kind("-O casefold", KIB, enter=functools.partial(crypt.enter, casefold=True)),
    "a policy of version 1, in 128-byte inodes": _encrypted(" -I 128", version=1, flags=0),
    "Adiantum": _encrypted(modes=crypt.ADIANTUM, flags=crypt.DIRECT_KEY),
    "IVs of 64 bits": _encrypted(",stable_inodes", KIB, flags=crypt.IV_INO_LBLK_64),
    "IVs of 32 bits": _encrypted(",stable_inodes", flags=crypt.IV_INO_LBLK_32),
    "8 KiB blocks with inline_data": Kind("-O inline_data", 8 * KIB),
    "64 KiB blocks": Kind("-N 2048", 64 * KIB, 512 * MIB),
    "64 KiB blocks without a journal": Kind(f"-N 2048 -O {_NO_JOURNAL}", 64 * KIB, 256 * MIB),
}


@contextlib.contextmanager
def _disk(sector_size):
    if sector_size == 512:
        yield Volume()
        return
    run("modprobe", "loop")
    device = run("losetup", "-f", "--show", "--sector-size", sector_size, Volume().device).strip()
    try:
        yield Volume(device=device)
    finally:
        run("losetup", "--detach", device)


def _take_turns(label, volume, kind):
    """Each driver first has to see what the other wrote.

    When anything but a write makes ext4 move a file out of its inode, it journals the block as
    metadata, and later writes that copy over the file's newer data. It can also lose part of a
    write far past such a file's end. So ext4 only writes there, and leaves no holes.
    """
    churn, written = Churn("work", seed=label), None
    # Only bytes above 127 tell the signed hashes from the unsigned ones.
    crowd = [f"crowd/é世{name}" for name in names(label, 240, 40)]
    for turn, fstype in enumerate(("ext4", FSTYP, "ext4", FSTYP, "ext4")):
        with volume.mounted(fstype):
            kind.enter()
            found = manifest()
            if turn and (found != written or churn.found() != churn.expected()):
                same(f"{label}: {fstype} sees the attributes", found, written)
                same(f"{label}: {fstype} sees the model", churn.found(), churn.expected())
                return
            if turn < 4:
                os.makedirs("crowd", exist_ok=True)
                touch(*crowd[turn::4])
                churn.run(_STEPS, only_write="inline_data" in kind.options and fstype == "ext4")
                written = manifest()
    said = volume.complaints(advice=False)
    check(label, not said, said)


def write_in_turn(kinds):
    """Print the name of each kind that the drivers can share, with nothing for e2fsck to say."""
    for label, kind in kinds.items():
        with _disk(kind.sector_size) as volume:
            options = kind.options.split()
            volume.mkfs(
                *options, size=kind.size, block_size=kind.block_size, dirty=kind.over_garbage
            )
            if kind.tuning:
                volume.debugfs(*kind.tuning, write=True)
            _take_turns(label, volume, kind)
