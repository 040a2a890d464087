"""Other people's test programs."""

import subprocess

from .files import KIB, MIB, write

_FSX_WEIGHTS = {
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


def fsx(volume, operations):
    """Share the operations among the shapes."""
    for seed, (block_size, file_size, largest) in enumerate(_FSX_SHAPES, 1):
        # With msync, every mapped write would be a commit, and few pages would stay dirty.
        settings = [f"flen = {file_size}", "nomsyncafterwrite = true"]
        settings += ["[opsize]", f"max = {largest}", "[weights]"]
        settings += [f"{name} = {weight}" for name, weight in _FSX_WEIGHTS.items()]
        write("/tmp/fsx.toml", "\n".join(settings).encode())
        count = -(-operations // len(_FSX_SHAPES))
        with volume.mkfs(size=64 * MIB, block_size=block_size, dirty=True).mounted():
            command = f"fsx -f /tmp/fsx.toml -P /tmp -S {seed} -N {count} file"
            subprocess.run(command.split(), check=True)
        volume.fsck(f"with {block_size}-byte blocks", advice=False)
