"""Object code on disk. A cache that is damaged or unwritable only costs time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from pathlib import Path

from nsfd_core.errors import InputError
from nsfd_core.storage import write_atomic

MOST_BYTES = 100_000_000
_SUFFIX = ".nsfd-code"


def cache_folder() -> Path:
    if chosen := os.environ.get("NSFD_CACHE_DIR"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(base) / "nsfd"


@functools.cache
def sources(folder: Path) -> str:
    """A digest of the Python files in and under a folder."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def read(key: str) -> bytes | None:
    path = cache_folder() / (key + _SUFFIX)
    try:
        if not path.is_file() or path.stat().st_size > MOST_BYTES:
            return None
        stored = path.read_bytes()
    except (OSError, ValueError):
        return None
    if stored[:32] != _checksum(key, stored[32:]):  # machine code that is damaged could run, and be wrong
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return stored[32:]


def write(key: str, code: bytes) -> None:
    """Store the code. If the cache is then over its size limit, delete the least recently used entries."""
    folder = cache_folder()
    with contextlib.suppress(OSError, ValueError, InputError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        path = folder / (key + _SUFFIX)
        path.unlink(missing_ok=True)  # it may be a link or a pipe, which write_atomic would follow
        write_atomic(path, _checksum(key, code) + code)
        entries = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith(_SUFFIX)]
        total = 0
        for status, name in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > MOST_BYTES:
                os.unlink(name)


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
