"""The guest's half: it puts each mutant on the disk, uses it, and watches the kernel's log.

It prints a mutant's seed before it starts, and again with what happened. A fault ends it.
"""

import mmap
import os
import re
import sys
import threading
import time
from pathlib import Path

from .. import syscalls
from ..files import opened, read
from ..kmsg import KernelLog
from ..report import outcome
from .workout import Workout

FAULT = re.compile("|".join(Path("/host/scripts/guest/kernel-faults").read_text().splitlines()))
DAMAGE = re.compile(r"kinfs \(\w+\): (corrupt|bad checksum|cannot mount)")
# Only a guard against a hang: many times what a mutant needs on the debug kernel.
TIME_LIMIT = 180
# MS_NOSUID, MS_NODEV and MS_NOEXEC: a damaged mode can make a file anything.
HARMLESS = 2 | 4 | 8
DISK, MOUNT_POINT = os.environ["DISK0"], "/mnt"


class Watchdog(threading.Thread):
    """Has the kernel show what it is doing, and cuts the power, when a mutant takes too long."""

    def __init__(self):
        super().__init__(daemon=True)
        self.reset()

    def reset(self):
        self._deadline = time.monotonic() + TIME_LIMIT

    def run(self):
        while (left := self._deadline - time.monotonic()) > 0:
            time.sleep(left)
        for key in "lwo":
            Path("/proc/sysrq-trigger").write_text(key)


def install(specimen, patches, device):
    # What an earlier mutant left beyond a small specimen would make this one differ when alone.
    device[: len(specimen)] = specimen
    device[len(specimen) :] = bytes(len(device) - len(specimen))
    for patch in patches.split():
        offset, byte = patch.split(":")
        device[int(offset)] = int(byte, 16)
    with opened(DISK, os.O_WRONLY | os.O_DIRECT) as fd:
        os.write(fd, device)


def use(seed):
    """Return the words for how far it got."""
    policy = "errors=remount-ro" if seed % 5 == 4 else "errors=continue"
    for flags, options in [(0, policy), (syscalls.MS_RDONLY, "norecovery")]:
        if outcome(syscalls.mount, DISK, MOUNT_POINT, "kinfs", HARMLESS | flags, options) == "ok":
            os.chdir(MOUNT_POINT)
            changes = Workout(seed).run()
            os.chdir("/")
            syscalls.umount(MOUNT_POINT)
            return ["mounted", "written"] if changes else ["mounted"]
    return ["refused"]


def main(folder, first):
    with opened(DISK, os.O_RDONLY) as fd:
        device = mmap.mmap(-1, os.lseek(fd, 0, os.SEEK_END))
    log, watchdog, specimens = KernelLog(), Watchdog(), {}
    watchdog.start()
    for line in Path(folder, "list").read_text().splitlines():
        seed, name, _, patches = line.split("\t")
        if int(seed) < int(first):
            continue
        print(seed)
        watchdog.reset()
        Path("/dev/kmsg").write_text(f"mutant {seed}\n")
        if name not in specimens:
            specimens[name] = read(f"{folder}/{name}")
        install(specimens[name], patches, device)
        verdict = use(int(seed))
        logged = "\n".join(log.new_lines())
        if FAULT.search(logged):
            return 1
        print(seed, *verdict, *(["reported"] if DAMAGE.search(logged) else []))
    return 0


sys.exit(main(*sys.argv[1:]))
