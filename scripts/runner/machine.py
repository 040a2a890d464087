"""The virtual machine's hardware, as a QEMU command line."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

STREAMS = ("stdin", "stdout", "stderr")


@dataclass(frozen=True)
class Machine:
    kernel: Path
    work: Path
    share: Path
    disks: list[Path]
    iops: int | None
    memory: int
    cpus: int
    append: str
    terminal: bool

    @property
    def console(self) -> Path:
        return self.work / "console"

    @property
    def exchange(self) -> Path:
        """The folder that the guest mounts at /run/vm."""
        return self.work / "exchange"

    def has_started(self) -> bool:
        """Whether the guest has come as far as loading the module and running the command."""
        return (self.exchange / "started").exists()

    def socket(self, name: str) -> Path:
        return self.work / f"{name}.socket"

    def disk_devices(self) -> list[str]:
        """The guest's names for the disks. The root image comes first, as vda."""
        return [f"/dev/vd{chr(ord('b') + index)}" for index in range(len(self.disks))]

    def command_line(self) -> list[str]:
        return [
            *("qemu-system-x86_64", "-nodefaults", "-no-user-config", "-no-reboot"),
            *("-display", "none", "-nic", "none", "-m", str(self.memory), "-smp", str(self.cpus)),
            *_accelerator(),
            *("-kernel", str(self.kernel / "vmlinuz")),
            *("-initrd", str(self.kernel / "initramfs.cpio")),
            *("-append", self._kernel_arguments()),
            *self._drives(),
            *_shared_folder("vm", self.exchange),
            *_shared_folder("host", self.share),
            *self._channels(),
        ]

    def _kernel_arguments(self) -> str:
        # A throttled disk can keep a healthy sync waiting for minutes.
        hung_seconds = 600 if self.iops else 120
        return " ".join(
            [
                "console=ttyS0 quiet log_buf_len=4M printk.devkmsg=on hostname=kinfs",
                "panic=-1 oops=panic hung_task_panic=1 softlockup_panic=1 sysrq_always_enabled",
                f"sysctl.kernel.hung_task_timeout_secs={hung_seconds}",
                # A busy host stalls an emulated CPU for longer than these checks expect.
                "watchdog_thresh=30 rcupdate.rcu_cpu_stall_timeout=90 no_timer_check tsc=reliable",
                # Fixed addresses let QEMU reuse translated code: processes start 3 times faster.
                "norandmaps nokaslr mitigations=off",
                "cryptomgr.notests audit=0 lsm=capability",
                self.append,
            ]
        )

    def _drives(self) -> list[str]:
        drives = [f"file={_escape(self.kernel / 'root.img')},format=raw,readonly=on"]
        throttle = f",throttling.iops-total={self.iops}" if self.iops else ""
        drives += [
            f"file={_escape(disk)},format={_image_format(disk)},discard=unmap{throttle}"
            for disk in self.disks
        ]
        arguments = []
        for index, drive in enumerate(drives):
            arguments += ["-drive", f"{drive},if=none,id=disk{index},werror=report"]
            arguments += ["-device", f"virtio-blk-pci,drive=disk{index}"]
        return arguments

    def _channels(self) -> list[str]:
        arguments = [
            *("-serial", f"file:{self.console}"),
            *("-monitor", f"unix:{self.socket('monitor')},server=on,wait=off"),
            *("-device", "virtio-serial-pci"),
        ]
        if self.terminal:
            arguments += ["-chardev", "stdio,id=terminal,signal=off"]
            return [*arguments, "-device", "virtconsole,chardev=terminal"]
        for name in STREAMS:
            arguments += ["-chardev", f"socket,id={name},path={self.socket(name)}"]
            arguments += ["-device", f"virtserialport,chardev={name},name={name}"]
        return arguments


def _accelerator() -> list[str]:
    # Inside some virtual machines /dev/kvm opens, and then hangs for want of these flags.
    has_extensions = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    if has_extensions and os.access("/dev/kvm", os.R_OK | os.W_OK):
        return ["-accel", "kvm", "-cpu", "host"]
    # Nehalem has the CRC-32C instruction and no AVX, which emulates slowly. Without RDRAND
    # the first program that wants random bytes waits for seconds.
    return ["-accel", "tcg,thread=multi", "-cpu", "Nehalem,+rdrand"]


def _shared_folder(tag: str, path: Path) -> list[str]:
    return [
        "-virtfs",
        f"local,path={_escape(path)},mount_tag={tag},security_model=none,multidevs=remap",
    ]


def _image_format(path: Path) -> str:
    with path.open("rb") as image:
        return "qcow2" if image.read(4) == b"QFI\xfb" else "raw"


def _escape(path: Path) -> str:
    return str(path).replace(",", ",,")
