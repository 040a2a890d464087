"""Volumes that have something of every kind in their tail, and what a resize has to keep."""

import multiprocessing
import os
import re
import struct
import subprocess
from typing import NamedTuple

from . import ioctls
from .churn import Churn
from .command import contents
from .files import KIB, manifest, opened, read, write
from .report import run

RESIZE, STATUS, EXT4_RESIZE = 0xC0286652, 0x80206653, 0x40086610
DRY_RUN, MINIMUM = 1, 2
# Groups of 4 MiB with 128 inodes, the journal at the start, and few reserved descriptor blocks.
SMALL = ("-g1024", "-G2", "-i32768", "-Jsize=4,location=100", "-E", "resize=262144")
# A volume of 4 GiB has only two flex groups by default, and both begin in its first 2.5 GiB.
EIGHT_FLEX_GROUPS = "-G4"

_INODE = 4


class Answer(NamedTuple):
    blocks: int
    flags: int
    obstacle: int
    inode: int
    moved_blocks: int
    moved_inodes: int


def request(blocks, flags=0):
    reply = ioctls.call(".", RESIZE, bytearray(struct.pack("QII24x", blocks, flags, 0)))
    return Answer(*struct.unpack("QIIQQQ", reply))


def blocks_now():
    return struct.unpack_from("Q", ioctls.call(".", STATUS, bytearray(32)))[0]


def resize_words(*words, **options):
    """What "kinfs resize" says of the volume of the current directory, with names for its names."""
    options = {"stdin": subprocess.DEVNULL, "stderr": subprocess.STDOUT} | options
    said = subprocess.run(["kinfs", "resize", *words], stdout=subprocess.PIPE, text=True, **options)
    text = re.sub(r"/dev/\S+", "DEVICE", said.stdout).replace(os.getcwd(), "MOUNT")
    return text + (f"status {said.returncode}\n" if said.returncode else "")


def show_resize(*words, **options):
    print(resize_words(*words, **options), end="")


def misplace_inode_table(volume, group, block):
    """Move a table of an unmounted volume to free blocks, as resize2fs might have."""
    places = re.findall(r"Inode table at (\d+)-(\d+)", run("dumpe2fs", volume.device))
    first, last = map(int, places[group])
    size = volume.block_size
    volume.poke(block * size, volume.peek(first * size, (last + 1 - first) * size))
    volume.debugfs(
        f"set_bg {group} inode_table {block}", f"set_bg {group} checksum calc", write=True
    )
    subprocess.run(["e2fsck", "-fy", volume.device], capture_output=True)


def spread(folders, file_size, files=3, gap=0):
    """Make folders with every kind of inode in them. ext4 puts each in another flex group.

    It packs large files from the volume's start, unless deleted ones have left gaps.
    """
    for number in range(folders):
        top = f"top{number}"
        os.makedirs(f"{top}/nested")
        for name in (f"{number}.{index}" for index in range(files)):
            write(f"{top}/{name}", contents(name, file_size))
        write(f"{top}/nested/{number}", contents(str(number), 100))
        os.link(f"{top}/{number}.0", f"top{number // 2}/nested/{number}.0")
        os.symlink("x" * 200, f"{top}/long")
        os.mkfifo(f"{top}/pipe")
        os.setxattr(top, "user.near", b"in the inode")
        os.setxattr(f"{top}/{number}.0", "user.far", contents(top, 600))
        with opened(f"{top}/sparse") as fd:
            for piece in range(6):
                os.pwrite(fd, contents(top, 100), piece * 16 * KIB)
        if gap:
            os.sync()
            with opened(f"{top}/gap") as fd:
                os.posix_fallocate(fd, 0, gap)
    for number in range(folders if gap else 0):
        os.unlink(f"top{number}/gap")


def appearance(skipped="work"):
    """Each path's attributes and contents, with its inode's first path in place of the number."""
    found, first = {}, {}
    for path, facts in sorted(manifest().items()):
        if not path.startswith(f"./{skipped}"):
            names = os.listxattr(path, follow_symlinks=False)
            found[path] = (
                *facts[:_INODE],
                first.setdefault(facts[_INODE], path),
                *facts[_INODE + 1 :],
                {name: os.getxattr(path, name, follow_symlinks=False) for name in names},
            )
    return found


class Bystander:
    """Another process, which changes files under "work" and reads those that spread() made."""

    def __init__(self, folders):
        self._folders = folders
        self._stop = multiprocessing.Event()
        self._answers = multiprocessing.SimpleQueue()
        self._process = multiprocessing.Process(target=self._run)
        self.turns = self.expected = None

    def __enter__(self):
        self._process.start()
        self._answers.get()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self.turns, self.expected = self._answers.get()
        self._process.join()

    def found(self):
        return Churn("work", seed=0).found()

    def _run(self):
        churn, turns = Churn("work", seed=0), 0
        try:
            churn.run(20)
            self._answers.put(None)
            while not self._stop.is_set():
                churn.run(5)
                name = f"{turns % self._folders}.1"
                data = read(f"top{turns % self._folders}/{name}")
                assert data and data == contents(name, len(data)), f"{name} has changed"
                turns += 1
        finally:
            self._answers.put((turns, churn.expected()))
