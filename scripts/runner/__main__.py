"""The half of scripts/vm that runs inside the toolchain root: boot one guest and judge it."""

import argparse
import os
import signal
import sys
from pathlib import Path

import job
import kernel_log
import qemu
from machine import Machine

GUEST_FAILED = 125
BOOTS = 3


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    for folder in ("--kernel", "--work", "--share"):
        parser.add_argument(folder, type=Path, required=True)
    parser.add_argument("--disk", type=Path, action="append", default=[])
    parser.add_argument("--iops", type=int)
    parser.add_argument("--memory", type=int, default=2048)
    parser.add_argument("--cpus", type=int, default=2)
    parser.add_argument("--timeout", type=int, default=3600)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--append", default="")
    parser.add_argument("--module", type=Path)
    parser.add_argument("--tool", action="append", default=[], metavar="NAME=PATH")
    parser.add_argument("command", nargs="*")
    return parser.parse_args()


def boot(machine: Machine, timeout: int | None) -> None:
    """Run the guest, and again if the emulator has crashed it before anything was loaded.

    With a thread for each CPU, QEMU can run a stale translation of code that the kernel has just
    patched. The kernel then meets a breakpoint that it has already removed.
    """
    for _ in range(BOOTS):
        qemu.run(machine, timeout)
        if machine.has_started() or "Oops: int3" not in kernel_log.read(machine.console):
            return


def main() -> int:
    args = parse_arguments()
    machine = Machine(
        kernel=args.kernel,
        work=args.work,
        share=args.share,
        disks=args.disk,
        iops=args.iops,
        memory=args.memory,
        cpus=args.cpus,
        append=args.append,
        terminal=not args.command and os.isatty(0),
    )
    tools = {name: Path(path) for name, path in (tool.split("=", 1) for tool in args.tool)}
    job.write(machine, args.command, args.module, tools)

    problem = None
    try:
        boot(machine, None if machine.terminal else args.timeout or None)
    except qemu.HungError:
        problem = f"the guest was still running after {args.timeout} s (KINFS_VM_TIMEOUT)"

    log = kernel_log.read(machine.console)
    if args.log:
        args.log.write_text(log)
    if kernel_log.first_fault(log) is not None:
        problem = "the guest's kernel reported a fault"
    status = job.exit_status(machine)
    if status is not None and not problem:
        return status
    print(kernel_log.excerpt(log), end="", file=sys.stderr)
    print(f"kinfs: {problem or 'the guest stopped before the command ended'}", file=sys.stderr)
    return GUEST_FAILED


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main())
