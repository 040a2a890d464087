"""The user's xfstests: choosing tests from it, and packing a private copy for the guest."""

import re
import shutil

from testlib.report import run
from testlib.volume import FSTYP

# These functions know ext4 by name. For an unknown filesystem they skip a test or ask less of it.
_LIKE_EXT4 = (
    "_try_scratch_mkfs_sized",
    "_filesystem_timestamp_range",
    "_fstyp_has_non_default_seek_data_hole",
    "_label_get_max",
    "_require_names_are_bytes",
    "_require_defrag",
    "_print_logstate",
    "_require_logstate",
)
_MOSTLY_SKIPPED = {"clone", "dedupe", "encrypt", "verity", "casefold", "quota", "dax", "fiexchange"}
_NOT_NEEDED = shutil.ignore_patterns(".git", "results", "local.config", "*.o", "*.cache")


def is_built(suite):
    return all((suite / name).is_file() for name in ("common/rc", "ltp/fsx", "ltp/fsstress"))


def tests_in(suite, group):
    """The generic tests of a group. Those likely to be skipped come last."""
    lines = (suite / "tests/generic/group.list").read_text().splitlines()
    rows = [line.split() for line in lines if line[:1].isdigit()]
    rows.sort(key=lambda row: not _MOSTLY_SKIPPED.isdisjoint(row))
    return [f"generic/{number}" for number, *groups in rows if group in groups]


def pack(suite, tests, folder):
    """Make a disk image of what these tests need, and return its path."""
    copy = folder / "suite"
    for part in suite.iterdir():
        if part.is_dir() and part.name in ("common", "src", "ltp", "lib", "tools"):
            shutil.copytree(part, copy / part.name, symlinks=True, ignore=_NOT_NEEDED)
    for family in {test.split("/")[0] for test in tests}:
        shutil.copytree(suite / "tests" / family, copy / "tests" / family)
    for name in ("rc", "defrag", "log"):
        _edit(copy / "common" / name, _treat_as_ext4)
    if FSTYP == "kinfs":
        _edit(copy / "common/defrag", _defragment_with_kinfs)
    _edit(copy / "common/config", _look_up_without_forking)
    _edit(copy / "common/config", _wait_for_no_udev)

    image = folder / "suite.img"
    run("mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", copy, image, "1G")
    return image


def _edit(path, change):
    path.write_text(change(path.read_text()))


def _treat_as_ext4(text):
    def widen(function):
        return re.sub(r"^(\s*[\w|]*\bext4)(?=[\w|]*\)$)", r"\1|kinfs", function[0], flags=re.M)

    return re.sub(rf"^({'|'.join(_LIKE_EXT4)})\(\).*?^}}", widen, text, flags=re.M | re.S)


def _defragment_with_kinfs(text):
    """e4defrag refuses every mount whose type is not ext4."""
    text = text.replace("$E4DEFRAG_PROG", "$(type -P kinfs) defrag")
    return text.replace("$DEFRAG_PROG -v", "$DEFRAG_PROG")


def _look_up_without_forking(text):
    """Every test finds a hundred programs, each in a subshell: seconds, under emulation.

    The results are exported, so a test can keep those of the first reading.
    """
    lookup = r"""^export (\w+)="?\$\(type -P ([\w.-]+)\)"?$"""
    return re.sub(lookup, r'export \1="${\1-$(type -P \2)}"', text, flags=re.M)


def _wait_for_no_udev(text):
    """The guest has none: dmsetup makes its own nodes before it returns."""
    return text.replace('UDEV_SETTLE_PROG="sleep 1"', 'UDEV_SETTLE_PROG="true"')
