"""A model or a scheme written in a paper's own file."""

from __future__ import annotations

import functools
import hashlib
import re
import tempfile
import textwrap
from pathlib import Path

from nsfd_core.errors import InputError, quoted


def toml_file(name: str, text: str) -> Path:
    """A temporary model file or scheme file with that text, for wherever the library takes a path."""
    if not (isinstance(name, str) and re.fullmatch(r"[\w-]+", name)):
        raise InputError(f'{quoted(name)} cannot name a file. Give a word, then the text: toml_file("scheme", text).')
    content = textwrap.dedent(text).lstrip("\n").encode()
    path = Path(_folder().name, hashlib.sha256(content).hexdigest()[:16], f"{name}.toml")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


def without_folder(message: str) -> str:
    """An error names such a file by its name alone, since the folder is gone when the error is read."""
    return re.sub(re.escape(_folder().name) + r"[\\/]\w+[\\/]", "", message)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="reproduce-")
