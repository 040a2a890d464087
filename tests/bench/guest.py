# SPDX-License-Identifier: GPL-2.0
"""The guest's half: run the stages that the host names, and say when each has ended."""

import json
import os
import sys

from .cases import CASES
from .plan import Plan
from .rig import emit

if __name__ == "__main__":
    settings, stages = json.loads(sys.argv[1])
    for case, index in stages:
        CASES[case].stages[index].function(Plan(**settings))
        emit(ended=case, kernel=os.uname().release)
