"""A scratch disk: formatting, mounting and judging it."""

import contextlib
import os
import re
import subprocess
import time
from typing import NamedTuple

from . import syscalls
from .files import GIB, KIB, MIB, opened, read
from .kmsg import KernelLog
from .report import run, skip

FSTYP = os.environ.get("FSTYP", "kinfs")
BLOCK_SIZES = (1024, 2048, 4096)

# What a dirty volume's unused blocks hold, so that showing one of them is noticed.
STALE = b"\xa5"

_SUPERBLOCK = 1024
_FSCK_ROUTINE = re.compile(r"e2fsck \d|Pass \d: |.*: \d+/\d+ files \(|$")
# e2fsck says this of valid trees, ext4's own included.
_FSCK_ADVICE = re.compile(r"Inode \d+ extent tree .* could be (narrower|shorter)")


class Reads(NamedTuple):
    requests: int
    bytes: int


def require_kinfs(reason):
    if FSTYP != "kinfs":
        skip(reason)


class Volume:
    """The guest's disk $DISKn, or another device. While mounted, it is the current directory."""

    def __init__(self, index=0, *, device=None):
        self.device = device or os.environ[f"DISK{index}"]
        self.name = os.path.basename(self.device)
        self.path = f"/tmp/{self.name}"
        self.size = None
        self.block_size = None
        self._log = KernelLog()

    def mkfs(self, *options, size=GIB, block_size=4096, dirty=False):
        """Format with mke2fs's defaults for a large disk, whatever the size."""
        self.size, self.block_size = size, block_size
        # The seed decides the order of a listing, and so how many requests a scan takes.
        extended = "lazy_itable_init=1,hash_seed=6b696e66-7300-4000-8000-000000000001"
        if dirty:
            extended += ",nodiscard"
            with open(self.device, "r+b") as disk:
                disk.writelines(STALE * MIB for _ in range(size // MIB))
        # mke2fs heeds only the last -E.
        if "-E" in options:
            at = options.index("-E")
            extended, options = f"{extended},{options[at + 1]}", options[:at] + options[at + 2 :]
        kind = [] if "-t" in options else ["-t", "ext4"]
        command = ["mke2fs", "-qF", *kind, "-T", "default", "-b", block_size, "-E", extended]
        run(*command, *options, self.device, f"{size // KIB}k")
        return self

    def mount(self, fstype=FSTYP, flags=0, options=""):
        os.makedirs(self.path, exist_ok=True)
        # Left alone, the drivers zero inode tables, and ext4 reads bitmaps, behind the test's back.
        if fstype in ("ext4", "kinfs"):
            options = f"noinit_itable,no_prefetch_block_bitmaps,{options}"
        syscalls.mount(self.device, self.path, fstype, flags, options)
        os.chdir(self.path)
        return self

    def umount(self):
        os.chdir("/")
        syscalls.umount(self.path)

    def remount(self, fstype=FSTYP, options=""):
        """Unmount and mount again, so that what is read next comes from the disk."""
        self.umount()
        self.mount(fstype, 0, options)

    def reconfigure(self, options, flags=0):
        """What mount -o remount does."""
        syscalls.mount(self.device, self.path, "", syscalls.MS_REMOUNT | flags, options)

    def counters(self):
        """The counters of kinfs, by name."""
        lines = read("/proc/self/mountstats").decode().splitlines()
        line = next(line for line in lines if f" mounted on {self.path} " in line)
        return {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", line)}

    @contextlib.contextmanager
    def mounted(self, fstype=FSTYP, flags=0, options=""):
        self.mount(fstype, flags, options)
        yield
        self.umount()

    def sync(self):
        with opened(self.path, os.O_RDONLY) as fd:
            syscalls.syncfs(fd)

    def free(self):
        """Free blocks and inodes, once freed ones have been committed."""
        self.sync()
        counts = os.statvfs(self.path)
        return counts.f_bfree, counts.f_ffree

    def reads(self):
        """The reads so far. Only finished ones are counted, so this waits for readahead."""
        while int(read(f"/sys/block/{self.name}/inflight").split()[0]):
            time.sleep(0.01)
        fields = read(f"/sys/block/{self.name}/stat").split()
        return Reads(int(fields[0]), int(fields[2]) * 512)

    def copy_to(self, other):
        """Give another disk what a power cut would leave of this one, which must be idle.

        The copy also has the device's dirty buffers. That of a Mapped volume does not.
        """
        other.size, other.block_size = self.size, self.block_size
        direct = ("iflag=direct", "oflag=direct", "bs=4M", f"count={self.size}B")
        run("dd", f"if={self.device}", f"of={other.device}", *direct)

    def peek(self, offset, size):
        with opened(self.device, os.O_RDONLY) as fd:
            return os.pread(fd, size, offset)

    def poke(self, offset, data):
        with opened(self.device, os.O_WRONLY) as fd:
            os.pwrite(fd, data, offset)
            os.fsync(fd)

    def flip(self, offset):
        self.poke(offset, bytes([self.peek(offset, 1)[0] ^ 0x55]))

    def is_formatted(self):
        return self.peek(_SUPERBLOCK + 56, 2) == b"\x53\xef"

    def wipe(self):
        """Erase the superblock, which also excuses the disk from the harness's e2fsck."""
        self.poke(0, bytes(4096))

    def debugfs(self, *requests, write=False):
        flags = ["-w"] if write else []
        return run("debugfs", *flags, "-f", "-", self.device, input="\n".join(requests) + "\n")

    def superblock(self):
        """The fields that dumpe2fs shows, by name."""
        lines = run("dumpe2fs", "-h", self.device).splitlines()
        return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}

    def needs_recovery(self):
        return "needs_recovery" in self.superblock()["Filesystem features"]

    def extent_depth(self, path):
        """The levels below the inode in a file's extent tree."""
        return int(re.search(r"^ *0/ *(\d+)", self.debugfs(f"extents {path}"), re.MULTILINE)[1])

    def index_levels(self, path):
        """The levels of index blocks in a directory, its root included."""
        found = re.search(r"Indirect levels: (\d+)", self.debugfs(f"htree_dump {path}"))
        return int(found[1]) + 1 if found else 0

    def complaints(self, *, advice=True):
        """All that e2fsck -fn has to say. It exits with 0 on some findings, so its words count."""
        result = subprocess.run(
            ["e2fsck", "-fn", self.device], capture_output=True, text=True, errors="replace"
        )
        said = [
            line
            for line in (result.stdout + result.stderr).splitlines()
            if not _FSCK_ROUTINE.match(line) and (advice or not _FSCK_ADVICE.match(line))
        ]
        return said[:30] + ([f"exit status {result.returncode}"] if result.returncode else [])

    def fsck(self, when, *, advice=True):
        said = self.complaints(advice=advice)
        print(f"e2fsck {when}:", "\n".join(said) or "nothing to say")

    def expect_log(self, expression):
        """Require that kinfs logged a matching line about this disk since the last call."""
        lines = self._log.new_lines()
        wanted = re.compile(rf"kinfs \({self.name}\): {expression}")
        if FSTYP == "kinfs" and not any(wanted.search(line) for line in lines):
            print(f"FALSE: the kernel log has /{wanted.pattern}/: it has {lines[-5:]}")
