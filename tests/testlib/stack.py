"""The most stack that a module's functions can use, from its x86-64 machine code.

Calls through pointers and into the kernel are not followed, nor is a function's call of itself.
"""

import re
from collections import defaultdict

from .report import run

_WORD = 8
# The return address, and the six registers that a function may have to save.
_MOST_PUSHED = 7 * _WORD


def _read(module):
    """Each function's frame, and the functions that it calls."""
    frames, calls, names = {}, defaultdict(set), {}
    section = function = None
    is_branch = False
    for line in run("objdump", "-dr", "--no-show-raw-insn", module).splitlines():
        if found := re.fullmatch(r"Disassembly of section (.*):", line):
            section = found[1]
        elif found := re.fullmatch(r"(\w+) <(.*)>:", line):
            function = names[section, int(found[1], 16)] = found[2]
            frames[function] = _WORD
        elif found := re.search(r"R_X86_64_PLT32\s+(\S+?)([-+]0x\w+)$", line):
            # The offset counts from the end of the instruction.
            place = (found[1], int(found[2], 16) + 4)
            if is_branch:
                calls[function].add(place if found[1].startswith(".") else found[1])
        elif found := re.search(r"\tsub +\$(0x\w+),%rsp", line):
            frames[function] += int(found[1], 16)
        elif "\tpush " in line and frames[function] < _MOST_PUSHED:
            frames[function] += _WORD
        elif is_branch := re.search(r"\t(?:call|j\w+) +\w+ <([^>]+)>", line):
            calls[function].add(is_branch[1])
    return frames, {
        caller: {names.get(callee, callee) for callee in calls[caller]} & frames.keys()
        for caller in frames
    }


def deepest(module):
    """The chain of calls that takes the most stack, as each function's frame and name."""
    (frames, calls), chains = _read(module), {}

    def depth(chain):
        return sum(frames[function] for function in chain)

    def chain_from(function):
        if function not in chains:
            chains[function] = []
            below = max(map(chain_from, sorted(calls[function])), key=depth, default=[])
            chains[function] = [function, *below]
        return chains[function]

    chain = max(map(chain_from, frames), key=depth)
    readable = run("c++filt", *chain).splitlines()
    return [(frames[function], name[:150]) for function, name in zip(chain, readable, strict=True)]
