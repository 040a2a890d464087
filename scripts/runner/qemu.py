"""Running QEMU, with the guest command's streams joined to this process's."""

import contextlib
import os
import socket
import subprocess
import threading
import time

from machine import STREAMS, Machine

CHUNK = 1 << 16


class HungError(Exception):
    """The guest outlived its time limit."""


def run(machine: Machine, timeout: int | None) -> None:
    """Run the guest until it stops. If this process dies, the guest loses power at once."""
    listeners = [] if machine.terminal else [_listen(machine, name) for name in STREAMS]
    channel = None if machine.terminal else subprocess.DEVNULL
    qemu = subprocess.Popen(
        ["setpriv", "--pdeathsig", "KILL", *machine.command_line()], stdin=channel, stdout=channel
    )

    def send(listener: socket.socket, fd: int) -> None:
        # Input that has been read would be lost to a second boot.
        while qemu.returncode is None and not machine.has_started():
            time.sleep(0.1)
        if qemu.returncode is None:
            _send(listener, fd)

    relays = [
        threading.Thread(target=_receive if fd else send, args=(listener, fd), daemon=True)
        for fd, listener in enumerate(listeners)
    ]
    for relay in relays:
        relay.start()

    try:
        qemu.wait(timeout)
    except subprocess.TimeoutExpired:
        _dump_stacks(machine)
        raise HungError from None
    finally:
        qemu.kill()
        qemu.wait()
        # Wakes the relays if QEMU failed before it connected.
        for listener in listeners:
            listener.shutdown(socket.SHUT_RDWR)
        for relay in relays[1:]:
            relay.join()


def _listen(machine: Machine, name: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    machine.socket(name).unlink(missing_ok=True)
    listener.bind(str(machine.socket(name)))
    listener.listen()
    return listener


def _send(listener: socket.socket, fd: int) -> None:
    with contextlib.suppress(OSError), listener.accept()[0] as guest:
        # Reading a terminal would stop a background job, and swallow what is typed ahead.
        with contextlib.suppress(OSError):
            while not os.isatty(fd) and (data := os.read(fd, CHUNK)):
                guest.sendall(data)
        # Closing outright would make QEMU drop what the guest has not read yet.
        guest.shutdown(socket.SHUT_WR)
        guest.recv(1)


def _receive(listener: socket.socket, fd: int) -> None:
    with contextlib.suppress(OSError), listener.accept()[0] as guest:
        while data := guest.recv(CHUNK):
            # The guest would block for good if a closed pipe stopped the draining.
            with contextlib.suppress(BrokenPipeError):
                while data:
                    data = data[os.write(fd, data) :]


def _dump_stacks(machine: Machine) -> None:
    """Have the kernel log its blocked tasks and what each CPU is running."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as monitor:
        monitor.connect(str(machine.socket("monitor")))
        for key in "wl":
            monitor.sendall(f"sendkey alt-sysrq-{key}\n".encode())
            time.sleep(2)
