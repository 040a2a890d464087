"""Runs in the guest: takes tests in turn, and prints each result as a line of JSON.

It stops early when the guest can no longer be trusted. The host then boots another.
"""

import dataclasses
import json
import os
import re
import sys
from pathlib import Path

from testlib import syscalls
from testlib.kmsg import KernelLog
from testlib.report import outcome
from testlib.volume import Volume

from .case import TESTS, Case

FAULT = re.compile("|".join(Path("/host/scripts/guest/kernel-faults").read_text().splitlines()))
# Expected only of tests in the group "damage", which break a volume on purpose.
DAMAGE = re.compile(
    r"kinfs.*(corrupt|bad checksum|error|abort)|EXT4-fs (error|warning)|I/O error"
    r"|JBD2: .*([Ee]rror|[Ii]nvalid|dirty metadata)|Aborting journal"
)


def judge_disk(volume, problems):
    """Unmount and check a disk. Return whether it can be used again."""
    if os.path.ismount(volume.path):
        unmounted = outcome(syscalls.umount, volume.path)
        if unmounted != "ok":
            problems.append(f"cannot unmount {volume.name}: {unmounted}")
            return False
    if volume.is_formatted():
        problems += [f"e2fsck {volume.name}: {line}" for line in volume.complaints(advice=False)]
        volume.wipe()
    return True


def judge_log(case, lines, problems):
    """Return whether the kernel is still sound."""
    if "damage" not in case.groups:
        problems += [f"kernel: {line}" for line in lines if DAMAGE.search(line)][:20]
    faults = [f"kernel: {line}" for line in lines if FAULT.search(line)]
    problems += faults[:5]
    return not faults


def main():
    volumes = [Volume(0), Volume(1)]
    for volume in volumes:
        volume.wipe()
    log = KernelLog()
    for name in sys.argv[1:]:
        Path("/dev/kmsg").write_text(f"running test {name}\n")
        case = Case(TESTS / "guest" / name)
        result = case.run()
        sound = [judge_disk(volume, result.problems) for volume in volumes]
        sound.append(judge_log(case, log.new_lines(), result.problems))
        result.spoiled_guest = not all(sound)
        print(json.dumps(dataclasses.asdict(result)), flush=True)
        if result.spoiled_guest:
            return


main()
