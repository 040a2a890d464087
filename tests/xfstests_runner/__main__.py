"""Run xfstests in guests. A run goes on from where the last one stopped."""

import argparse
import json
import os
import sys
import tempfile
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from testlib.vm import TOP
from testlib.volume import FSTYP

from . import suite
from .guest import BootError, Guest

RESULTS = TOP / "build" / "xfstests" / FSTYP
VERDICTS = ("passed", "failed", "skipped", "timed out")


def parse_arguments():
    parser = argparse.ArgumentParser(prog="tests/xfstests", description=__doc__)
    parser.add_argument("suite", type=Path, metavar="DIR", help="a built copy of xfstests")
    parser.add_argument("tests", nargs="*", metavar="TEST", help="run these, done before or not")
    parser.add_argument("-g", "--group", default="quick", help="of the generic tests (quick)")
    parser.add_argument("--batch", type=int, metavar="N", help="stop after N tests; 0 only sums up")
    parser.add_argument("--retry", action="store_true", help="repeat failures and timeouts too")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="guests at once (1)")
    parser.add_argument("--limit", type=int, default=120, metavar="SECONDS", help="per test (120)")
    args = parser.parse_intermixed_args()
    if not suite.is_built(args.suite):
        parser.error(f"{args.suite} is not a built copy of xfstests")
    if args.jobs < 1 or args.limit < 1 or (args.batch or 0) < 0:
        parser.error("--jobs and --limit must be positive, and --batch not negative")
    args.tests = [test if "/" in test else f"generic/{test}" for test in args.tests]
    if unknown := [test for test in args.tests if not (args.suite / "tests" / test).is_file()]:
        parser.error(f"no such test: {' '.join(unknown)}")
    args.chosen = args.tests or suite.tests_in(args.suite, args.group)
    if not args.chosen:
        parser.error(f"no generic test is in the group {args.group}")
    return args


def recorded():
    """The latest result of each test."""
    ledger = RESULTS / "results.jsonl"
    lines = ledger.read_text().splitlines() if ledger.exists() else []
    return {result["test"]: result for result in map(json.loads, lines)}


def record(test, result):
    verdict, reasons = result["verdict"], result["reasons"]
    details = RESULTS / f"{test.replace('/', '-')}.txt"
    details.unlink(missing_ok=True)
    if verdict in ("failed", "timed out"):
        details.write_text("\n".join([*reasons, "", result["full"]]))
    reason = reasons[0].strip() if reasons else ""
    entry = {"test": test, "verdict": verdict, "seconds": result["seconds"], "reason": reason}
    with open(RESULTS / "results.jsonl", "a") as ledger:
        print(json.dumps(entry), file=ledger)
    print(f"{test} {verdict:9} {result['seconds']:5.1f} s  {reason:.100}", flush=True)


def run_all(tests, args):
    pending = deque(tests)
    lock = threading.Lock()

    def work(image):
        guest = Guest(image, args.limit)
        try:
            while True:
                with lock:
                    if not pending:
                        return
                    test = pending.popleft()
                result = guest.run(test)
                with lock:
                    record(test, result)
        finally:
            guest.stop()

    with tempfile.TemporaryDirectory(dir=TOP / "build") as folder:
        image = suite.pack(args.suite, tests, Path(folder))
        with ThreadPoolExecutor(args.jobs) as pool:
            try:
                list(pool.map(work, [image] * args.jobs))
            except KeyboardInterrupt:
                # The guests were interrupted too, and their tests must not be recorded as failed.
                lock.acquire()
                os._exit(130)


def summarise(tests):
    """Return whether none failed or timed out."""
    results = recorded()
    by_verdict = {
        verdict: [test for test in tests if results.get(test, {}).get("verdict") == verdict]
        for verdict in VERDICTS
    }
    bad = [verdict for verdict in ("failed", "timed out") if by_verdict[verdict]]
    for verdict in bad:
        print(f"{verdict}:", *by_verdict[verdict])
    if bad:
        print(f"the details are in {RESULTS.relative_to(TOP)}")
    counts = [f"{len(found)} {verdict}" for verdict, found in by_verdict.items()]
    if left := sum(test not in results for test in tests):
        counts.append(f"{left} still to run")
    print(", ".join(counts))
    return not bad


def main():
    args = parse_arguments()
    RESULTS.mkdir(parents=True, exist_ok=True)
    settled = ("passed", "skipped") if args.retry else VERDICTS
    done = {test for test, result in recorded().items() if result["verdict"] in settled}
    tests = (args.tests or [test for test in args.chosen if test not in done])[: args.batch]
    try:
        if tests:
            run_all(tests, args)
    except BootError as error:
        sys.exit(f"{error}kinfs: the guest could not start xfstests")
    return 0 if summarise(args.chosen) else 1


sys.exit(main())
