"""The host's half: making the mutants, booting guests for them, and judging how they fared."""

import os
import subprocess
import tempfile
from pathlib import Path

from ..files import MIB
from ..report import check, run
from ..vm import TOP, make_disk, python_in_guest
from ..volume import require_kinfs

DISK_SIZE = 10 * MIB
# Each fault costs a boot, and the next is likely to be the same.
MOST_FAULTS = 5
# With fewer mutants than this, shares mean nothing.
SAMPLE = 20
LOG = TOP / "build" / "results" / "mutants.log"


def boot(folder, disk, first):
    """Yield the seed and the verdict of each mutant from the first on, while one guest lasts."""
    shared = Path("/host") / Path(folder).relative_to(TOP)
    command = python_in_guest([disk], "-m", "testlib.mutate.guest", shared, str(first))
    with subprocess.Popen(
        command,
        cwd=TOP,
        env={"KINFS_VM_TIMEOUT": "0"} | os.environ,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as guest:
        last = None
        for line in guest.stdout:
            seed, *verdict = line.split()
            if last and last[0] != int(seed):
                yield last
            last = (int(seed), verdict)
    if not last:
        raise RuntimeError("the guest tried no mutant")
    yield (last[0], ["fault"]) if guest.returncode or not last[1] else last


def try_mutants(first, count):
    require_kinfs("ext4 is not under test")
    cargo = os.environ | {"CARGO_TARGET_DIR": str(TOP / "build" / "cargo")}
    run("cargo", "build", "--workspace", "--bin", "mutants", cwd=TOP, env=cargo)
    LOG.parent.mkdir(parents=True, exist_ok=True)
    verdicts, faults = [], 0
    with (
        tempfile.TemporaryDirectory(dir=TOP / "build") as folder,
        # In memory, where a flush costs nothing.
        tempfile.NamedTemporaryFile(dir="/dev/shm") as disk,
        LOG.open("w", buffering=1) as log,
    ):
        listing = run(TOP / "build/cargo/debug/mutants", "guest", folder, first, count)
        Path(folder, "list").write_text(listing)
        stories = [line.split("\t")[2] for line in listing.splitlines()]
        make_disk(disk.name, DISK_SIZE)
        while len(verdicts) < count and faults < MOST_FAULTS:
            for seed, verdict in boot(folder, disk.name, first + len(verdicts)):
                verdicts.append(verdict)
                story = stories[seed - first]
                print(seed, *verdict, "--", story, file=log)
                if "fault" in verdict:
                    faults += 1
                    print(f"FALSE: make mutants MUTANT_SEED={seed} MUTANTS=1 passes: {story}")

    def share(word, least):
        found = sum(word in verdict for verdict in verdicts)
        return count < SAMPLE or found >= least * count, f"{found} of {count}"

    check("no warning, oops or hang", not faults, f"see {LOG}")
    check("half of the mutants mount", *share("mounted", 1 / 2))
    check("a quarter take writes", *share("written", 1 / 4))
    check("a quarter have their damage reported", *share("reported", 1 / 4))
