"""Lets a paper's Python file hold the text of a model file or a scheme file."""

from __future__ import annotations

import functools
import hashlib
import re
import tempfile
import textwrap
from pathlib import Path

from nsfd_core.errors import InputError, quoted


def toml_file(name: str, text: str) -> Path:
    """Write the text to a temporary file `<name>.toml`, and return its path for use as a model or a scheme."""
    if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name)):
        raise InputError(f'{quoted(name)} cannot name a file. Give a word, then the text: toml_file("scheme", text).')
    content = textwrap.dedent(text).lstrip("\n").encode()
    path = Path(_folder().name, hashlib.sha256(content).hexdigest()[:16], f"{name}.toml")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


def without_folder(message: str) -> str:
    """The error message without the folder of `toml_file`, which is deleted before the user reads the message."""
    return re.sub(re.escape(_folder().name) + r"[\\/]\w+[\\/]", "", message)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="reproduce-")
