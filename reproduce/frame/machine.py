"""The machine on which timings are taken. The module `platform` is avoided, since it is slow on Windows."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from nsfd_core.compiler.machine import processor
from reproduce.frame.stored import read_text

_SYSTEMS = {"linux": "Linux", "win32": "Windows", "darwin": "macOS"}


def machine() -> str:
    """The processor, the system and the version of Python. A Mac's processor goes by LLVM's name for it."""
    listed = re.search(r"^model name\s*: (.+)", read_text(Path("/proc/cpuinfo")) or "", re.MULTILINE)
    name = os.environ.get("PROCESSOR_IDENTIFIER") or (listed[1] if listed else processor().name)
    system, version = _SYSTEMS.get(sys.platform, sys.platform), ".".join(map(str, sys.version_info[:2]))
    return f"{' '.join(name.split())}, under {system} with Python {version}"
