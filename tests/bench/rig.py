# SPDX-License-Identifier: GPL-2.0
"""The guest's instruments. Each sample leaves as a line of JSON on standard output."""

import contextlib
import fcntl
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from testlib import syscalls
from testlib.files import opened
from testlib.report import run
from testlib.requests import traced
from testlib.volume import Volume

from . import layout
from .disks import MODELS
from .plan import Contender, Plan

type Figures = dict[str, float]
# It works in the current directory. If it times itself, it returns the seconds.
type Work = Callable[[], float | None]

_BLKFLSBUF = 0x1261
# Columns of /sys/block/*/stat, with their units.
_TRAFFIC = {
    "read_requests": (0, 1),
    "read_bytes": (2, 512),
    "write_requests": (4, 1),
    "write_bytes": (6, 512),
    "flushes": (15, 1),
}


def emit(**message: object) -> None:
    print(json.dumps(message), flush=True)


def record(name: str, who: Contender, figures: Figures, **details: Figures) -> None:
    emit(name=name, filesystem=who.name, figures=figures, **details)


def command(*words: str) -> Work:
    def work() -> None:
        run(*words)

    return work


class Disk(Volume):
    def __init__(self, plan: Plan, index: int = 0, *, device: str | None = None) -> None:
        super().__init__(index, device=device)
        self._plan = plan

    def format(self, who: Contender, size: int | None = None) -> None:
        """The default mkfs. A small volume gets the parameters of a large one."""
        self.wipe()
        if size:
            self.mkfs(size=size)
        elif who.fstype in ("kinfs", "ext4"):
            run("mkfs.ext4", "-qF", *who.features, self.device)
        else:
            run(f"mkfs.{who.fstype}", "-qf", self.device)

    @contextlib.contextmanager
    def used_by(self, who: Contender) -> Iterator[None]:
        extra = self._plan.kinfs_options if who.fstype == "kinfs" else ""
        options = ",".join(filter(None, (extra, who.options)))
        os.makedirs(self.path, exist_ok=True)
        syscalls.mount(self.device, self.path, who.fstype, syscalls.MS_NOATIME, options)
        os.chdir(self.path)
        yield
        self.umount()

    def cold(
        self,
        name: str,
        who: Contender,
        work: Work,
        derive: Callable[[Figures], Figures] = lambda _: {},
    ) -> None:
        """Measure work on a new mount, whose own cost is recorded apart.

        Traffic counts until the unmount ends, so that no write and no readahead escapes.
        """
        self._drop_cache()
        unmounted, start = self._traffic(), time.monotonic()
        with self.used_by(who):
            mount = {"seconds": time.monotonic() - start} | self._since(unmounted)
            before = self._traffic()
            seconds = _timed(work)
            counters = self._counters()
        figures = self._since(before) | {"seconds": seconds}
        figures["bytes_with_mount"] = figures["read_bytes"] + mount["read_bytes"]
        record(name, who, figures | derive(figures), mount=mount, counters=counters)

    def job(self, name: str, who: Contender, work: Work) -> None:
        """Like cold(), but from a trace, which also gives the time on each modelled disk."""
        self._drop_cache()
        with contextlib.ExitStack() as tracing, self.used_by(who):
            self._traffic()
            requests = tracing.enter_context(traced(self.device))
            seconds = _timed(work)
            counters = self._counters()
        figures = {"seconds": seconds, "requests": len(requests)}
        for kind, word in (("R", "read"), ("W", "write")):
            sizes = [request.size for request in requests if request.kind == kind]
            figures |= {f"{word}_requests": len(sizes), f"{word}_bytes": sum(sizes)}
        figures |= {figure: model(requests) for figure, model in MODELS.items()}
        record(name, who, figures, counters=counters)

    def warm(self, name: str, who: Contender, work: Work) -> None:
        """Measure work on the volume as it is mounted. Its counters run from the mount."""
        os.chdir(self.path)
        before = self._traffic()
        seconds = _timed(work)
        record(name, who, self._since(before) | {"seconds": seconds}, counters=self._counters())
        self.sync()

    def unmounted[T](self, name: str, who: Contender, tool: Callable[[], T]) -> T:
        """Measure a tool that reads the device itself, and return what it does."""
        self._drop_cache()
        before, start = self._traffic(), time.monotonic()
        result = tool()
        record(name, who, {"seconds": time.monotonic() - start} | self._since(before))
        return result

    def check(self, name: str, who: Contender) -> None:
        """Measure e2fsck -fn, which has to find nothing."""
        if said := self.unmounted(name, who, lambda: self.complaints(advice=False)):
            emit(problem=f"{name}, {who.name}: " + "\n".join(said))

    def survey(self, name: str, who: Contender) -> None:
        record(name, who, layout.survey(self.device))

    def _drop_cache(self) -> None:
        """Unmounting has dropped the rest. The programs that do the work stay cached."""
        with opened(self.device, os.O_RDONLY) as fd:
            fcntl.ioctl(fd, _BLKFLSBUF)

    def _traffic(self) -> Figures:
        folder = Path("/sys/block", self.name)
        while (folder / "inflight").read_text().split() != ["0", "0"]:
            time.sleep(0.01)
        fields = (folder / "stat").read_text().split()
        return {name: int(fields[column]) * unit for name, (column, unit) in _TRAFFIC.items()}

    def _since(self, before: Figures) -> Figures:
        return {name: count - before[name] for name, count in self._traffic().items()}

    def _counters(self) -> Figures:
        mounts = re.split(r"(?m)^device ", Path("/proc/self/mountstats").read_text())
        ours = "".join(text for text in mounts if text.startswith(f"{self.device} "))
        return {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", ours)}


def _timed(work: Work) -> float:
    start = time.monotonic()
    return work() or time.monotonic() - start


def alternating[T](items: list[T], repeats: int) -> Iterator[list[T]]:
    """The items for each repeat, reversed every other time so that none always goes first."""
    for repeat in range(repeats):
        yield items[::-1] if repeat % 2 else items
