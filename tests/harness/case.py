"""One numbered test: its header, its run and its result."""

import ast
import contextlib
import difflib
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from testlib.report import SKIPPED

TESTS = Path(__file__).resolve().parent.parent
_NAME = re.compile(r"[0-9]{3}(-[a-z0-9]+)+")

# Only a guard against a hang: many times what the slowest test needs under emulation.
TIME_LIMIT = 900
LONG_TIME_LIMIT = 4 * 3600


@dataclass
class Result:
    name: str
    seconds: float = 0
    output: str = ""
    problems: list[str] = field(default_factory=list)
    skipped: bool = False
    spoiled_guest: bool = False


class Case:
    def __init__(self, path):
        self.path = path
        self.name = path.name
        # Its number, its name without the number, and both together each select the test.
        self.selectors = {self.name, *self.name.split("-", 1)}
        self.on_host = path.parent.name == "host"
        self._source = path.read_text()
        self.groups = re.search(r"^# groups: (.*)", self._source, re.MULTILINE)[1].split()

    @property
    def title(self):
        return ast.get_docstring(ast.parse(self._source)).splitlines()[0]

    def run(self):
        """Run the script, and judge its exit status and its output."""
        result = Result(self.name)
        start = time.monotonic()
        status, result.output = self._execute()
        result.seconds = time.monotonic() - start
        if status == SKIPPED:
            result.skipped = True
            return result
        if status:
            result.problems.append(f"exit status {status}")
        elif status is None:
            result.problems.append("still running at the time limit")

        expected = self.path.with_suffix(".out")
        if not expected.exists():
            result.problems += [f"{expected.name} does not exist", *result.output.splitlines()]
            return result
        result.problems += difflib.unified_diff(
            expected.read_text().splitlines(),
            result.output.splitlines(),
            *("expected", "actual"),
            n=1,
            lineterm="",
        )
        return result

    def _execute(self):
        # A file, not a pipe, so that a stuck process cannot keep the harness waiting.
        with tempfile.TemporaryFile() as output:
            process = subprocess.Popen(
                [self.path],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd="/tmp",
                env=os.environ | {"PYTHONPATH": str(TESTS), "PYTHONUNBUFFERED": "1"},
                process_group=0,
                umask=0o022,
            )
            try:
                status = process.wait(LONG_TIME_LIMIT if "long" in self.groups else TIME_LIMIT)
            except subprocess.TimeoutExpired:
                status = None
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            output.seek(0)
            return status, output.read().decode(errors="replace")


def all_cases():
    paths = [*TESTS.glob("guest/[0-9][0-9][0-9]*"), *TESTS.glob("host/[0-9][0-9][0-9]*")]
    cases, owners = [], {}
    for path in sorted(paths):
        if path.suffix or path.name.endswith("~"):
            continue
        if not _NAME.fullmatch(path.name):
            sys.exit(f"{path}: a test is named like 010-create-unlink")
        case = Case(path)
        for word in case.selectors:
            if owners.setdefault(word, path) != path:
                sys.exit(f"{owners[word]} and {path} are both called {word}")
        cases.append(case)
    return cases
