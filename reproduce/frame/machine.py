"""Takes timings, and names the machine that took them.

The module `platform` is avoided, since it is slow on Windows.
"""

from __future__ import annotations

import os
import re
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path

from nsfd_core.compiler.machine import processor
from reproduce.frame.stored import read_text

_SYSTEMS = {"linux": "Linux", "win32": "Windows", "darwin": "macOS"}


def best_seconds(job: Callable[[], object], repeats: int) -> float:
    """The least processor time that the job takes in this many calls."""
    return min(timeit.repeat(job, timer=time.process_time, repeat=repeats, number=1))


def machine() -> str:
    """The names of the processor, the operating system and the Python version. On a Mac, LLVM names the processor."""
    listed = re.search(r"^model name\s*: (.+)", read_text(Path("/proc/cpuinfo")) or "", re.MULTILINE)
    name = os.environ.get("PROCESSOR_IDENTIFIER") or (listed[1] if listed else processor().name)
    system, version = _SYSTEMS.get(sys.platform, sys.platform), ".".join(map(str, sys.version_info[:2]))
    return f"{' '.join(name.split())}, under {system} with Python {version}"
