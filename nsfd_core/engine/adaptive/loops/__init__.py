"""Hand-written parts of the kernels. They are read as text and joined to generated code, never imported.

They run as Python on lists and compiled on pointers, so they only index `w` and `ix`. The names that they import
are defined in the kernel by whichever part comes earlier; see `generated` for those that depend on the model.
"""

from __future__ import annotations

import functools
from pathlib import Path


@functools.cache
def part(name: str) -> str:
    """The functions in the file of that name."""
    text = (Path(__file__).parent / f"{name}.py").read_text(encoding="utf-8")
    return text[text.index("\n@") :] + "\n\n"
