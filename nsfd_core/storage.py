"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import errno
import os
import re
import stat
from collections.abc import Iterable
from pathlib import Path

from nsfd_core.errors import InputError

PathLike = str | os.PathLike[str]

_USUAL_SIZE = 65_536
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_USUAL_SIZE)  # read(n) allocates n bytes, so ask for the full limit only if needed
            if len(data) == _USUAL_SIZE:
                data += file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {_cause(error)}. Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    return data


def read_text(path: PathLike, limit: int) -> str:
    """A file of at most `limit` bytes in UTF-8, UTF-16 or Windows-1252, with line ends as newlines."""
    data = read_bytes(path, limit)
    marked = [encoding for mark, encoding in _MARKS if data.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")


def check_writable(path: PathLike) -> None:
    """Refuse an output path before any time is spent on what goes into it."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise InputError(f"cannot write {path}: it is a folder. Give a file name.")
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {path}: its folder does not exist. Create it or choose another.")
    if not _is_stream(path) and not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is not writable. Choose another.")
    _check_not_protected(path)


def _check_not_protected(path: PathLike) -> None:
    """Refuse a read-only file, although renaming a new file over it would succeed in a writable folder."""
    is_file = os.path.isfile(path) and not _is_stream(path)
    if is_file and not (os.stat(path).st_mode & 0o222 and os.access(path, os.W_OK)):
        raise InputError(f"cannot write {path}: it is read-only. Choose another name, or make it writable.")


def write_atomic(path: PathLike, content: str | bytes | Iterable[str]) -> None:
    """Replace the file in one move, so that an interruption leaves the old one whole."""
    pieces = [content] if isinstance(content, str | bytes) else content
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{os.urandom(6).hex()}.tmp")
    _check_not_protected(path)
    try:
        stream, descriptor = _is_stream(path), _descriptor(path)
        with open(os.dup(descriptor) if descriptor else path if stream else draft, "wb") as file:
            file.writelines(piece.encode() if isinstance(piece, str) else piece for piece in pieces)
        if stream:
            return
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    except OSError as error:
        if not (_is_stream(path) and reader_left(error)):
            raise InputError(f"cannot write {path}: {_cause(error)}. Choose another place.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def reader_left(error: OSError) -> bool:
    """Whether a write to a pipe failed because its reader had closed it. Windows reports that as EINVAL."""
    return isinstance(error, BrokenPipeError) or os.name == "nt" and error.errno == errno.EINVAL


def _is_stream(path: PathLike) -> bool:
    """A pipe, a device or an open descriptor is written to, never replaced."""
    return bool(_descriptor(path)) or os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _descriptor(path: PathLike) -> int | None:
    """The file descriptor that a name such as /dev/stdout stands for. Opening it by name would empty its file."""
    name = os.path.abspath(path)
    for _ in range(40):
        if found := re.fullmatch(r"/(?:dev|proc/(?:self|thread-self|\d+))/fd/(\d+)", name):
            return int(found[1])
        if not os.path.islink(name):
            break
        name = os.path.abspath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()
