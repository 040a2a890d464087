"""The guest's kernel log."""

import os


class KernelLog:
    """Follows the log from the moment of its creation."""

    def __init__(self):
        self._fd = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
        os.lseek(self._fd, 0, os.SEEK_END)

    def new_lines(self):
        lines = []
        while True:
            try:
                record = os.read(self._fd, 8192).decode()
            except BlockingIOError:
                return lines
            lines.append(record.split(";", 1)[1].split("\n", 1)[0])
