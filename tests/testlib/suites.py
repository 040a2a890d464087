"""Other people's test programs."""

from .files import KIB, MIB, write
from .report import run

_FSX_SETTINGS = "/tmp/fsx.toml"
FSX_WEIGHTS = {
    "read": 10,
    "write": 10,
    "mapread": 10,
    "mapwrite": 10,
    "truncate": 4,
    "punch_hole": 4,
    "posix_fallocate": 2,
    "copy_file_range": 2,
    "sendfile": 2,
    "posix_fadvise": 2,
    "close_open": 1,
    "invalidate": 1,
    "fsync": 0.1,
    "fdatasync": 0.1,
}
# Block size, file size and largest operation: folios of many blocks, and trees of many extents.
_FSX_SHAPES = ((4 * KIB, 256 * KIB, 32 * KIB), (KIB, MIB, 8 * KIB))
# fsx 0.3.2 never unmaps what it maps for reading. A longer run spends its time walking those
# mappings, and ends at vm.max_map_count.
_FSX_RUN = 10_000


def configure_fsx(file_size, largest, weights):
    # With msync, every mapped write would be a commit, and few pages would stay dirty.
    settings = [f"flen = {file_size}", "nomsyncafterwrite = true"]
    # fsx takes the EINVAL for an fallocate of no bytes as a failure.
    settings += ["[opsize]", "min = 1", f"max = {largest}", "[weights]"]
    settings += [f"{name} = {weight}" for name, weight in weights.items()]
    write(_FSX_SETTINGS, "\n".join(settings).encode())


def fsx_command(seed, operations):
    """The words that run fsx on ./file, as it was last configured."""
    return f"fsx -f {_FSX_SETTINGS} -P /tmp -S {seed} -N {operations} file".split()


def fsx(volume, operations):
    """Share the operations among the shapes, in runs that each have a seed of their own."""
    seeds = range(1, operations // _FSX_RUN + 1)
    for turn, (block_size, file_size, largest) in enumerate(_FSX_SHAPES):
        configure_fsx(file_size, largest, FSX_WEIGHTS)
        share = seeds[turn :: len(_FSX_SHAPES)]
        with volume.mkfs(size=64 * MIB, block_size=block_size, dirty=True).mounted():
            for seed in share:
                said = run(*fsx_command(seed, _FSX_RUN))
                if "A-OK" not in said:
                    raise RuntimeError(f"fsx did not finish with seed {seed}:\n{said}")
        print(f"{len(share) * _FSX_RUN:,} operations without a mismatch")
        volume.fsck(f"with {block_size}-byte blocks", advice=False)
