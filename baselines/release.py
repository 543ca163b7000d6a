"""Extracts release 74db6c2 of the library from git, so that the current version can be compared with it."""

from __future__ import annotations

import io
import subprocess
import zipfile
from pathlib import Path

COMMIT = "74db6c2"
ROOT = Path(__file__).parents[1]


def extract(folder: Path) -> Path:
    """Put the release's `nsfd_core` in `folder`. Raises LookupError if git cannot give it, as in a shallow clone."""
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", COMMIT, "nsfd_core"]
    try:
        done = subprocess.run(command, capture_output=True)
    except FileNotFoundError:
        raise LookupError(f"git is not installed, so release {COMMIT} cannot be read") from None
    if done.returncode:
        raise LookupError(f"git cannot give release {COMMIT}: {done.stderr.decode().strip()}")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    return folder
