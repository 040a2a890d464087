"""A disk in memory, served over NBD by a thread, that fails whichever requests it is told to."""

import contextlib
import errno
import fcntl
import mmap
import os
import socket
import struct
import threading
import time
from typing import NamedTuple

from ..files import read
from ..report import run

READ, WRITE, FLUSH, DISCARD = "read", "write", "flush", "discard"

_KINDS = {0: READ, 1: WRITE, 3: FLUSH, 4: DISCARD}
_REQUEST = struct.Struct(">6xH8sQI")
_REPLY = struct.Struct(">II8s")
_REPLY_MAGIC = 0x67446698
_SET_SOCK, _SET_BLKSIZE, _SET_SIZE, _DO_IT = range(0xAB00, 0xAB04)
_CLEAR_SOCK, _DISCONNECT, _SET_FLAGS = 0xAB04, 0xAB08, 0xAB0A
_HAS_FLUSH_FUA_AND_TRIM = 0x2D
_BLKFLSBUF = 0x1261


class Request(NamedTuple):
    kind: str
    offset: int
    length: int

    def __str__(self):
        return FLUSH if self.kind == FLUSH else f"{self.kind} of {self.length} at {self.offset}"


class Disk:
    """The contents are `image`, and the file `path`. A failed write changes none of them."""

    device = "/dev/nbd0"
    path = "/tmp/nbd.img"

    def __init__(self, size):
        with open(self.path, "w+b") as file:
            file.truncate(size)
            self.image = memoryview(mmap.mmap(file.fileno(), size))
        self._fails = None

    def __enter__(self):
        run("modprobe", "nbd")
        client, server = socket.socketpair()
        self._fd = os.open(self.device, os.O_RDWR)
        with client:
            fcntl.ioctl(self._fd, _SET_BLKSIZE, 512)
            fcntl.ioctl(self._fd, _SET_SIZE, len(self.image))
            fcntl.ioctl(self._fd, _SET_FLAGS, _HAS_FLUSH_FUA_AND_TRIM)
            fcntl.ioctl(self._fd, _SET_SOCK, client.fileno())
        threading.Thread(target=self._serve, args=[server], daemon=True).start()
        self._driver = threading.Thread(target=self._drive, daemon=True)
        self._driver.start()
        while not int(read("/sys/block/nbd0/size")):
            time.sleep(0.01)
        return self

    def __exit__(self, *_):
        fcntl.ioctl(self._fd, _DISCONNECT)
        self._driver.join()
        os.close(self._fd)
        os.unlink(self.path)

    @contextlib.contextmanager
    def failing(self, fails):
        """Meanwhile, fail each request of which `fails` is true."""
        self._fails = fails
        try:
            yield
        finally:
            self._fails = None

    def unplug(self):
        """Remove the device under whoever uses it."""
        fcntl.ioctl(self._fd, _CLEAR_SOCK)

    def drop_cache(self):
        fcntl.ioctl(self._fd, _BLKFLSBUF)

    def load(self, contents):
        self.drop_cache()
        self.image[: len(contents)] = contents

    def _drive(self):
        with contextlib.suppress(OSError):
            fcntl.ioctl(self._fd, _DO_IT)

    def _serve(self, connection):
        with contextlib.suppress(ConnectionError), connection, connection.makefile("rb") as stream:
            while header := stream.read(_REQUEST.size):
                command, cookie, offset, length = _REQUEST.unpack(header)
                if command not in _KINDS:
                    return
                request = Request(_KINDS[command], offset, length)
                payload = stream.read(length) if request.kind == WRITE else None
                if payload is not None and len(payload) < length:
                    return
                error, data = self._answer(request, payload)
                connection.sendall(_REPLY.pack(_REPLY_MAGIC, error, cookie) + data)

    def _answer(self, request, payload):
        fails = self._fails
        if fails and fails(request):
            return errno.EIO, b""
        place = self.image[request.offset :][: request.length]
        if request.kind in (WRITE, DISCARD):
            place[:] = payload or bytes(request.length)
        return 0, place if request.kind == READ else b""
