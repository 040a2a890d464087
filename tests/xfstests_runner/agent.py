"""Runs in the guest: reads test names, and answers each with a line of JSON.

It judges as xfstests' "check" does, without the dozens of processes that check starts for a test.
It stops when the guest can no longer be trusted.
"""

import contextlib
import difflib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from testlib import syscalls
from testlib.kmsg import KernelLog
from testlib.report import outcome, run
from testlib.volume import FSTYP, Volume

SUITE = Path("/opt/xfstests")
RESULTS = Path("/tmp/results")
FAULT = re.compile("|".join(Path("/host/scripts/guest/kernel-faults").read_text().splitlines()))
USERS = ("fsgqa", "fsgqa2", "123456-fsgqa")

TEST, SCRATCH = Volume(1), Volume(2)
SETTINGS = {
    "FSTYP": FSTYP,
    "TEST_DEV": TEST.device,
    "TEST_DIR": "/mnt/test",
    "SCRATCH_DEV": SCRATCH.device,
    "SCRATCH_MNT": "/mnt/scratch",
    "LOGWRITES_DEV": os.environ["DISK3"],
    # fsck goes by the disk's magic number and so runs fsck.ext4, which skips a clean volume.
    "FSCK_OPTIONS": "-nf",
    # The suite hides mke2fs's banner only from the filesystems that it knows.
    "MKFS_OPTIONS": "-q",
    "DM_DISABLE_UDEV": "1",
    "RESULT_BASE": str(RESULTS),
    "QA_CHECK_FS": "true",
    "MSGVERB": "text:action",
    "here": str(SUITE),
}


def set_up():
    """Mount the suite, and return the environment that check would give a test."""
    for folder in ("/opt/lower", "/run/upper", "/run/work", SUITE, "/mnt/test", "/mnt/scratch"):
        os.makedirs(folder)
    syscalls.mount(os.environ["DISK0"], "/opt/lower", "ext4", syscalls.MS_RDONLY, "")
    layers = "lowerdir=/opt/lower,upperdir=/run/upper,workdir=/run/work"
    syscalls.mount("overlay", SUITE, "overlay", 0, layers)
    os.chdir(SUITE)
    for number, user in enumerate(USERS, 2000):
        os.makedirs(f"/home/{user}")
        for name, line in (
            ("passwd", f"{user}:x:{number}:{number}::/home/{user}:/bin/bash"),
            ("shadow", f"{user}:*:::::::"),
            ("group", f"{user}:x:{number}:"),
        ):
            with open(f"/etc/{name}", "a") as table:
                print(line, file=table)

    syscalls.mount("none", "/sys/fs/cgroup", "cgroup2", 0, "")
    run("modprobe", "-a", "loop", "dm-mod")
    # With no udev to wait for, a scsi_debug disk must be there at once. The debug kernel has none.
    for module in (["scsi_mod", "scan=sync"], ["sd_mod"]):
        subprocess.run(["modprobe", "--quiet", *module], check=False)
    run("mkfs.kinfs", "-qF", TEST.device)
    script = ". common/exit && . common/test_names && . common/rc >&2 && env -0"
    listing = run("bash", "-c", script, env=os.environ | SETTINGS)
    return dict(entry.split("=", 1) for entry in listing.split("\0") if entry)


def execute(test, environment, limit):
    """The test's exit status, or None at the time limit, and its output."""
    started = time.strftime("%F %T")
    Path("/dev/kmsg").write_text(f"run fstests {test} at {started}\n")
    extra = {"RESULT_DIR": str((RESULTS / test).parent), "seqnum": test, "date_time": started}
    output = RESULTS / f"{test}.output"
    with output.open("wb") as file:
        process = subprocess.Popen(
            ["bash", f"./tests/{test}"],
            env=environment | extra,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        status = process.wait(limit)
    except subprocess.TimeoutExpired:
        status = None
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    return status, text_of(output).replace("`", "'")


def text_of(path):
    return path.read_bytes().decode(errors="backslashreplace")


def unmount_all():
    """Return the mounts that a test has left and that will not go."""
    mounts = [line.split()[:2] for line in Path("/proc/self/mounts").read_text().splitlines()]
    ours = [
        target
        for source, target in reversed(mounts)
        if target.startswith("/mnt/") or source in (TEST.device, SCRATCH.device)
    ]
    return [target for target in ours if outcome(syscalls.umount, target) != "ok"]


def damage(volume):
    """As for check, only e2fsck's exit status counts."""
    said = volume.complaints(advice=False)
    failed = said and said[-1].startswith("exit status")
    return [f"e2fsck {volume.name}: {line}" for line in said] if failed else []


def judge(test, environment, limit, log):
    """The verdict, the reasons for it, and whether this guest can run another test."""
    folder = (RESULTS / test).parent
    shutil.rmtree(RESULTS, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "check_dmesg").touch()
    SCRATCH.wipe()
    syscalls.mount(TEST.device, SETTINGS["TEST_DIR"], FSTYP, 0, "")

    status, output = execute(test, environment, limit)
    if status is None:
        return "timed out", [f"still running after {limit} s"], False

    unsound = [f"cannot unmount {target}" for target in unmount_all()]
    unsound += [f"kernel: {line}" for line in log.new_lines() if FAULT.search(line)]
    not_run = RESULTS / f"{test}.notrun"
    if not_run.exists() and not unsound:
        return "skipped", text_of(not_run).splitlines(), True

    problems = [f"exit status {status}"] if status else []
    for core in SUITE.glob("core*"):
        problems.append("a program dumped core")
        core.unlink()
    if (folder / "require_test").exists():
        unsound += damage(TEST)
    if (folder / "require_scratch").exists() and not status:
        problems += damage(SCRATCH)
    # A test may link its expected output only as it runs.
    expected = text_of(SUITE / f"tests/{test}.out").splitlines()
    changes = list(difflib.unified_diff(expected, output.splitlines(), n=1, lineterm=""))[2:]
    problems += ["the output differs", *changes[:200]] if changes else []

    # Leftover devices would fail the tests that follow.
    leftovers = any(Path("/sys/block").glob("dm-*")) or any(Path("/sys/block").glob("loop*/loop"))
    verdict = "failed" if problems or unsound else "passed"
    return verdict, unsound + problems, not unsound and not leftovers


def main():
    limit = int(sys.argv[1])
    environment = set_up()
    log = KernelLog()
    print("ready")
    for line in sys.stdin:
        test = line.strip()
        start = time.monotonic()
        verdict, reasons, sound = judge(test, environment, limit, log)
        full = RESULTS / f"{test}.full"
        answer = {
            "verdict": verdict,
            "seconds": round(time.monotonic() - start, 1),
            "reasons": reasons,
            "full": text_of(full)[-50_000:] if verdict != "passed" and full.exists() else "",
            "sound": sound,
        }
        print(json.dumps(answer))
        if not sound:
            return


main()
