"""Run numbered tests: by default, all but the group "long"."""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter

from testlib.files import GIB
from testlib.vm import TOP, make_disk, python_in_guest

from .case import Result, all_cases

RESULTS = TOP / "build" / "results" / os.environ.get("FSTYP", "kinfs")
SCRATCH_SIZE = 16 * GIB
PROBLEM_LINES = 60
NAME_WIDTH = 26


def select(parser, args):
    cases = all_cases()
    tests, groups = set(args.tests), set(args.group)
    unknown = tests.difference(*(case.selectors for case in cases))
    unknown |= groups.difference(*(case.groups for case in cases))
    if unknown:
        parser.error(f"no such test or group: {' '.join(sorted(unknown))}")

    def wanted(case):
        if "long" in case.groups and "long" not in groups:
            return tests & case.selectors
        named = tests & case.selectors or groups.intersection(case.groups)
        return named or not (tests or groups)

    return [case for case in cases if wanted(case)]


def boot(cases):
    """Yield the results of as many of these tests as one guest gets through."""
    names = [case.name for case in cases]
    suites = any("suites" in case.groups for case in cases)
    with tempfile.TemporaryDirectory(dir=TOP / "build") as folder:
        disks = [make_disk(f"{folder}/scratch{n}.img", SCRATCH_SIZE) for n in range(2)]
        command = python_in_guest(disks, "-m", "harness.agent", *names, suites=suites)
        pending = list(names)
        final = None
        with subprocess.Popen(
            command,
            cwd=TOP,
            env={"KINFS_VM_TIMEOUT": "0"} | os.environ,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
        ) as guest:
            for line in guest.stdout:
                result = Result(**json.loads(line))
                pending.remove(result.name)
                # A guest's last verdict waits for the shutdown, which can still find a fault.
                if result.spoiled_guest or not pending:
                    final = result
                else:
                    yield result

    if final and guest.returncode:
        final.problems.append("the guest failed; its log is above")
    yield final or Result(pending[0], problems=["the guest died; its log is above"])


def run_in_guests(cases):
    """Yield each case with its result. A guest that dies takes only one test with it."""
    pending = {case.name: case for case in cases}
    while pending:
        for result in boot(list(pending.values())):
            yield pending.pop(result.name), result


def report(case, result):
    verdict = "FAIL" if result.problems else "skip" if result.skipped else "ok"
    note = result.output.strip() if verdict == "skip" else case.title
    print(f"{case.name:{NAME_WIDTH}} {verdict:4} {result.seconds:4.0f} s  {note}")
    for line in result.problems[:PROBLEM_LINES]:
        print(f"    {line}")
    sys.stdout.flush()
    (RESULTS / f"{case.name}.out").write_text(result.output)
    return verdict


def main():
    parser = argparse.ArgumentParser(prog="tests/check", description=__doc__)
    parser.add_argument(
        "tests", nargs="*", metavar="TEST", help="such as 010, create-unlink or 010-create-unlink"
    )
    parser.add_argument("-g", "--group", action="append", default=[])
    parser.add_argument("-l", "--list", action="store_true", help="list instead of running")
    args = parser.parse_args()
    cases = select(parser, args)
    if args.list:
        for case in cases:
            print(f"{case.name:{NAME_WIDTH}}  {' '.join(case.groups):22}  {case.title}")
        return 0

    RESULTS.mkdir(parents=True, exist_ok=True)
    guests = run_in_guests(case for case in cases if not case.on_host)
    hosts = ((case, case.run()) for case in cases if case.on_host)
    verdicts, failures = Counter(), []
    for case, result in itertools.chain(guests, hosts):
        verdicts[report(case, result)] += 1
        if result.problems:
            failures.append((case, result))
    # Whoever sees only the end of a long log still learns what failed.
    if failures and len(cases) > len(failures):
        print()
        for failure in failures:
            report(*failure)

    skipped = f", {verdicts['skip']} skipped" if verdicts["skip"] else ""
    print(f"{verdicts['ok']} passed, {verdicts['FAIL']} failed{skipped}")
    return 1 if verdicts["FAIL"] else 0


sys.exit(main())
