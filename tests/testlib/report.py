"""How a test speaks: by lines that are compared with its .out file."""

import errno
import subprocess
import sys

SKIPPED = 77

# Linux gives these numbers two names each.
_ERRNO_NAMES = errno.errorcode | {errno.EOPNOTSUPP: "EOPNOTSUPP", errno.EAGAIN: "EAGAIN"}


def outcome(function, *args, **kwargs):
    """Call a function, and return "ok" or the name of the errno that it raised."""
    try:
        function(*args, **kwargs)
    except OSError as error:
        return _ERRNO_NAMES[error.errno]
    return "ok"


def attempt(label, function, *args, **kwargs):
    print(f"{label}: {outcome(function, *args, **kwargs)}")


def check(claim, holds, detail=""):
    """Print a claim as it stands, or marked false and with the detail that shows why."""
    print(claim if holds else f"FALSE: {claim}: {detail}")


def same(claim, found, wanted):
    if found == wanted:
        print(claim)
    else:
        check(claim, False, _difference(found, wanted))


def skip(reason):
    print(reason)
    sys.exit(SKIPPED)


def run(*command, **options):
    """Run a program that has to succeed, and return what it printed."""
    words = [str(word) for word in command]
    result = subprocess.run(words, capture_output=True, text=True, check=False, **options)
    if result.returncode:
        output = (result.stdout + result.stderr)[-2000:]
        raise RuntimeError(f"{' '.join(words)} exited with {result.returncode}:\n{output}")
    return result.stdout


def _difference(found, wanted):
    if isinstance(found, bytes | bytearray) and len(found) == len(wanted):
        at = next(n for n, (a, b) in enumerate(zip(found, wanted, strict=True)) if a != b)
        return f"byte {at} is {found[at]:#x}, not {wanted[at]:#x}"
    if isinstance(found, bytes | bytearray):
        return f"{len(found)} bytes, not {len(wanted)}"
    if isinstance(found, dict):
        names = [name for name in found | wanted if found.get(name) != wanted.get(name)]
        name = names[0]
        detail = f"{found.get(name)!r:.300}, not {wanted.get(name)!r:.300}"
        return f"{len(names)} differ, such as {name}: {detail}"
    if isinstance(found, set):
        return f"extra {sorted(found - wanted)[:5]}, missing {sorted(wanted - found)[:5]}"
    return f"{found!r:.300}, not {wanted!r:.300}"
