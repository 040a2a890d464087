"""What the guest's init is given, and what it gives back."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from machine import Machine

INIT = Path(__file__).parent.parent / "guest" / "init"
GUEST_MODULE = "/usr/local/lib/kinfs.ko"


def write(
    machine: Machine, command: list[str], module: Path | None, tools: dict[str, Path]
) -> None:
    """Fill the exchange folder. Copies keep a later build from changing a running guest."""
    files = machine.exchange / "files"
    files.mkdir(parents=True)
    if (kernel_files := machine.kernel / "files").exists():
        shutil.copytree(kernel_files, files, dirs_exist_ok=True)
    shutil.copy(INIT, machine.exchange)
    for name, path in tools.items():
        _install(path, files / "usr/local/bin" / name)

    environment = {f"DISK{n}": device for n, device in enumerate(machine.disk_devices())}
    if machine.terminal:
        columns, lines = shutil.get_terminal_size()
        environment["TERM"] = os.environ.get("TERM", "linux")
        command = ["bash", "-c", f"stty rows {lines} cols {columns}; exec bash"]
    if module:
        _install_module(module, files)
        environment["KINFS_KO"] = GUEST_MODULE

    script = [f"export {name}={shlex.quote(value)}" for name, value in environment.items()]
    script += [f"mode={_stream_mode(machine)}", f"command=({shlex.join(command or ['bash'])})"]
    (machine.exchange / "job").write_bytes(os.fsencode("\n".join(script) + "\n"))


def exit_status(machine: Machine) -> int | None:
    """The command's exit status, or None if the guest did not get to report it."""
    try:
        return int((machine.exchange / "status").read_text())
    except (FileNotFoundError, ValueError):
        return None


def _stream_mode(machine: Machine) -> str:
    if machine.terminal:
        return "terminal"
    # Two streams that end in one place must share a channel to stay in order.
    return "merged" if os.path.sameopenfile(1, 2) else "separate"


def _install(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def _install_module(module: Path, files: Path) -> None:
    """Make modprobe and autoloading work without depmod, which is slow under emulation."""
    copy = files / GUEST_MODULE.lstrip("/")
    _install(module, copy)
    subprocess.run(["strip", "--strip-debug", copy], check=True)
    depends = subprocess.check_output(["modinfo", "-F", "depends", copy], text=True)
    steps = [f"modprobe {name}" for name in depends.replace(",", " ").split()]
    steps.append(f"insmod {GUEST_MODULE} $CMDLINE_OPTS")
    configuration = files / "etc/modprobe.d/kinfs.conf"
    configuration.parent.mkdir(parents=True)
    configuration.write_text(
        "alias fs-kinfs kinfs\n"
        f"install kinfs test -d /sys/module/kinfs || {{ {' && '.join(steps)}; }}\n"
        "remove kinfs rmmod kinfs\n"
    )
