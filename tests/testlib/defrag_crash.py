"""Cutting the power during kinfs defrag --force: the host's half, and the guest's two."""

import json
import subprocess
import sys
import tempfile

from .command import TARGET, kinfs, layouts, pieces, riddle, wrong_files
from .files import MIB
from .power_cut import wait_until_released
from .report import check, same
from .vm import TOP, make_disk, python_in_guest
from .volume import Volume

SIZE = 64 * MIB


def crash_and_verify(moves):
    """Kill QEMU once so many files have been moved out of the way."""
    with tempfile.TemporaryDirectory(dir=TOP / "build") as folder:
        disks = [make_disk(f"{folder}/crashed.img", SIZE)]
        command = python_in_guest(disks, "-m", __name__, str(moves))
        with subprocess.Popen(command, cwd=TOP, stdout=subprocess.PIPE, text=True) as guest:
            before, moving = guest.stdout.readline(), guest.stdout.readline()
            guest.terminate()
        check("the power is cut while files are moving", moving == "moving\n", moving)
        wait_until_released(disks[0])
        command = python_in_guest(disks, "-m", __name__)
        subprocess.run(command, cwd=TOP, input=before, text=True, check=True)


def _defragment(volume, moves):
    riddle(volume.mkfs(size=SIZE, dirty=True).mount(), 10 * MIB)
    before = layouts()
    print(json.dumps(before))
    with subprocess.Popen(
        ["kinfs", "defrag", "--force", TARGET], stdout=subprocess.PIPE
    ) as process:
        while process.poll() is None:
            moved = sum(where != before[name] for name, where in layouts().items())
            # Commits go on until the end, so that the cut can fall between any two.
            volume.sync()
            if moved >= moves:
                print("moving")
                while True:
                    volume.sync()


def _verify(volume, before):
    volume.mount()
    after = json.loads(json.dumps(layouts()))
    check("some moves were committed", after != before)

    def sizes(files):
        return {name: sum(size for _, size in where) for name, where in files.items()}

    same("every file has its size, and there is no other", sizes(after), sizes(before))
    same("every file has its contents", wrong_files(), [])
    volume.umount()
    volume.fsck("after the replay", advice=False)
    print("kinfs check:", kinfs("check", volume.device)["state"])
    with volume.mounted():
        kinfs("defrag", "--force", TARGET)
        check("a second run finishes the work", len(pieces(TARGET)) <= 2, pieces(TARGET))


if __name__ == "__main__":
    if sys.argv[1:]:
        _defragment(Volume(), int(sys.argv[1]))
    else:
        _verify(Volume(), json.load(sys.stdin))
