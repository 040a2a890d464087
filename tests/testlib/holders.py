"""Programs that hold inodes of a volume while it shrinks, and must notice nothing."""

import contextlib
import mmap
import multiprocessing
import os
import sqlite3
import subprocess

from . import syscalls
from .command import contents
from .files import KIB, opened, read, touch, write

MS_BIND = 4096


def furnish(top):
    """Make what held() and Busy use. ext4 puts it all in the flex group of top."""
    for folder in ("cwd/under", "bound", "gone", "flip/under"):
        os.makedirs(f"{top}/{folder}")
    for name in ("mapped", "deleted", "bound/file"):
        write(f"{top}/{name}", contents(name, 100 * KIB))
    touch(f"{top}/log", f"{top}/flip/file")
    os.mkfifo(f"{top}/fifo")
    with contextlib.closing(sqlite3.connect(f"{top}/db")) as db:
        db.execute("create table rows (number)")


@contextlib.contextmanager
def held(top):
    """Hold one inode of each kind, and yield a function that says what their holders see."""
    with contextlib.ExitStack() as stack:
        fds = {
            name: stack.enter_context(opened(f"{top}/{name}", flags))
            for name, flags in (
                ("deleted", os.O_RDWR),
                ("gone", os.O_RDONLY),
                ("fifo", os.O_RDWR),
                ("mapped", os.O_RDWR),
            )
        }
        os.unlink(f"{top}/deleted")
        os.rmdir(f"{top}/gone")
        mapping = stack.enter_context(mmap.mmap(fds["mapped"], 0))
        mapping[:5] = b"dirty"
        sleeper = stack.enter_context(subprocess.Popen(["sleep", "9999"], cwd=f"{top}/cwd"))
        stack.callback(sleeper.kill)
        os.makedirs(point := "/tmp/bound", exist_ok=True)
        syscalls.mount(os.path.abspath(f"{top}/bound"), point, "none", MS_BIND, "")
        stack.callback(syscalls.umount, point)

        def seen():
            paths = (top, point, f"/proc/{sleeper.pid}/cwd", f"{top}/mapped", f"{top}/cwd/under/..")
            listed = {entry.name: entry.inode() for entry in os.scandir(top)}
            return {
                **{name: os.fstat(fd).st_ino for name, fd in fds.items()},
                **{path: os.stat(path).st_ino for path in paths},
                "listed": [listed[name] for name in ("cwd", "bound", "fifo", "mapped")],
                "data": (os.pread(fds["deleted"], 200 * KIB, 0), mapping[:], read(f"{point}/file")),
            }

        yield seen


class Busy:
    """A process that commits to SQLite, appends to a log, and renames and links what it holds."""

    def __init__(self, top):
        self._top = top
        self._stop = multiprocessing.Event()
        self._started = multiprocessing.Event()
        self._turns = multiprocessing.Value("i")
        self._process = multiprocessing.Process(target=self._run)

    def __enter__(self):
        self._process.start()
        self._started.wait()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._process.join()

    def problems(self):
        turns = list(range(self._turns.value))
        with contextlib.closing(sqlite3.connect(f"{self._top}/db")) as db:
            rows = [number for (number,) in db.execute("select * from rows")]
        lines = [int(line) for line in read(f"{self._top}/log").split()]
        facts = {
            "the process failed": self._process.exitcode,
            "it did nothing": not turns,
            "rows are missing": rows != turns,
            "lines are missing": lines != turns,
        }
        return [problem for problem, is_so in facts.items() if is_so]

    def _run(self):
        try:
            os.chdir(self._top)
            db, log = sqlite3.connect("db"), os.open("log", os.O_WRONLY | os.O_APPEND)
            fds = {name: os.open(name, os.O_RDONLY) for name in ("flip", "flip/file")}
            first = {name: os.fstat(fd).st_ino for name, fd in fds.items()}
            while not self._stop.is_set():
                with db:
                    db.execute("insert into rows values (?)", (self._turns.value,))
                os.write(log, b"%d\n" % self._turns.value)
                os.rename("flip", "flop")
                os.link("flop/file", "flop/under/again")
                os.mkdir("flop/new")
                os.rename("flop", "flip")
                os.unlink("flip/under/again")
                os.rmdir("flip/new")
                assert {name: os.stat(name).st_ino for name in fds} == first
                self._turns.value += 1
                self._started.set()
        finally:
            self._started.set()
