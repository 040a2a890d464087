"""The ioctls of fscrypt and fs-verity, and folders that fold case."""

import fcntl
import hashlib
import os
import struct

from .files import opened, pattern
from .ioctls import call, get_flags, set_flags
from .report import skip

CASEFOLD, VERITY, ENCRYPT = 0x4000_0000, 0x10_0000, 0x800

_SET_POLICY, _GET_SALT, _GET_POLICY = 0x800C6613, 0x40106614, 0xC0096616
_ADD_KEY, _REMOVE_KEY = 0xC0506617, 0xC0406618
_ENABLE, _MEASURE = 0x40806685, 0xC0046686

XTS_AND_CTS, ADIANTUM = (1, 4), (9, 9)
PAD_32, DIRECT_KEY, IV_INO_LBLK_64, IV_INO_LBLK_32 = 3, 4, 8, 16


def require_encryption():
    if os.uname().release.startswith("7.2."):
        skip("kinfs needs Linux 7.3 for encryption")


class Key:
    """A master key for policies of version 1 or 2, on the volume of the current directory."""

    def __init__(self, seed="key", version=2):
        self.version, self._raw = version, pattern(seed, 64)
        self._name = self._raw[:8] if version == 1 else b""

    def _specifier(self):
        return struct.pack("II32s", self.version, 0, self._name)

    def add(self):
        request = self._specifier() + struct.pack("II32x", len(self._raw), 0) + self._raw
        answer = call(".", _ADD_KEY, bytearray(request))
        self._name = bytes(answer[8 : 8 + 8 * self.version])
        return self

    def remove(self):
        """Return the flags that say what is still in use."""
        answer = call(".", _REMOVE_KEY, bytearray(self._specifier() + bytes(24)))
        return struct.unpack_from("I", answer, 40)[0]

    def protect(self, folder, modes=XTS_AND_CTS, flags=PAD_32):
        head = bytes([0, *modes, flags] if self.version == 1 else [2, *modes, flags, 0, 0, 0, 0])
        call(folder, _SET_POLICY, bytearray(head + self._name))


def policy(path):
    answer = call(path, _GET_POLICY, bytearray(struct.pack("Q24x", 24)))
    return bytes(answer[8 : 8 + answer[0]])


def password_salt():
    return bytes(call(".", _GET_SALT, bytearray(16)))


def fold_case(folder, on=True):
    set_flags(folder, get_flags(folder) & ~CASEFOLD | (CASEFOLD if on else 0))


def enter(*, key=None, casefold=False, **options):
    """Change to a folder of that kind, which the first call makes."""
    if key:
        key.add()
    if not os.path.isdir("special"):
        os.mkdir("special")
        if casefold:
            fold_case("special")
        if key:
            key.protect("special", **options)
    os.chdir("special")


def enable_verity(path, block_size=4096):
    call(path, _ENABLE, bytearray(struct.pack("III116x", 1, 1, block_size)))


def measure(path):
    answer = bytearray(struct.pack("HH32x", 0, 32))
    with opened(path, os.O_RDONLY) as fd:
        fcntl.ioctl(fd, _MEASURE, answer)
    return bytes(answer[4:])


def digest(data, block_size=4096):
    """What measuring a file of this data has to give."""
    level = data
    while len(level) > block_size:
        blocks = (level[at : at + block_size] for at in range(0, len(level), block_size))
        level = b"".join(hashlib.sha256(it.ljust(block_size, b"\0")).digest() for it in blocks)
    root = hashlib.sha256(level.ljust(block_size, b"\0")).digest() if data else b""
    fields = struct.pack("BBBx4xQ64s176x", 1, 1, block_size.bit_length() - 1, len(data), root)
    return hashlib.sha256(fields).digest()
