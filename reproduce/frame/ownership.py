"""Tells the files that this program wrote, and may replace, from files that a user wrote or edited.

A paper's claims.json lists the digests of its page and tables. A PNG file has a text chunk named FIGURE_KEY. A PDF or
SVG file, and the scoreboard, each contain their own digest, which is called a seal. Timing files, and the results of
release 74db6c2, have no digests and are recognised by their layout.
"""

from __future__ import annotations

import csv
import hashlib
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path

from nsfd_core.errors import InputError, listing
from reproduce.frame.markdown import escaped, markdown_table
from reproduce.frame.stored import (
    CLAIMS,
    PAGE,
    PAGE_MARK,
    TIMINGS,
    TIMINGS_INTRO,
    VECTOR_FORMATS,
    read_bytes,
    read_claims,
    read_text,
)

FIGURE_KEY = "Plotted"
BLANK_SEAL = f"reproduce-digest-{'0' * 16}"  # as long as the real seal, since a PDF file records byte offsets
_SEAL = "\n<!-- digest: {} -->\n"
_UNSEALED_START = "# Scoreboard\n\nPapers on nonstandard finite difference schemes, rebuilt from their printed"
_UNSEALED_ENDS = ("our timings stand beside the paper's.\n", "sets the library's solvers beside others.\n")
_PRINTED_COLUMNS = ["column", "published", "computed", "verdict"]


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def sealed(page: str) -> str:
    """The page with its digest appended as an HTML comment."""
    return page + _SEAL.format(digest(page))


def sealed_figure(content: bytes) -> bytes:
    """A PDF or SVG file with its digest in place of BLANK_SEAL, or in place of an earlier digest."""
    blank = re.sub(rb"reproduce-digest-[0-9a-f]{16}", BLANK_SEAL.encode(), content)
    seal = digest(blank.decode("latin-1").replace("\r\n", "\n"))
    return blank.replace(BLANK_SEAL.encode(), f"reproduce-digest-{seal}".encode())


def is_scoreboard(path: Path) -> bool:
    """Whether the file may be replaced by a new scoreboard: it is absent, empty, or a scoreboard that nobody edited."""
    if _absent_or_empty(path):
        return True
    text = read_text(path) or ""
    unsealed = text.startswith(_UNSEALED_START) and text.endswith(_UNSEALED_ENDS)
    return unsealed or text == sealed(text.rpartition(_SEAL.partition("{")[0])[0])


def refuse_foreign(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """Raise InputError if writing the `files` would replace a file that a user wrote or edited."""
    changed = [name for name, content in files.items() if content is not None and content != read_bytes(folder / name)]
    if foreign := [name for name in changed if not (_absent_or_empty(folder / name) or is_own(folder, name))]:
        raise InputError(
            f"{folder} holds {listing(foreign)}, which this program did not write, or which changed since. "
            "Nothing there was touched. Move or delete those files, or choose another folder with --out."
        )


def is_own(folder: Path, name: str) -> bool:
    """Whether this program wrote the file, and nobody has edited it since."""
    if name.endswith(".png"):
        return f"zTXt{FIGURE_KEY}\0".encode() in (read_bytes(folder / name) or b"")
    if name.endswith(VECTOR_FORMATS):
        content = read_bytes(folder / name) or b""
        return b"reproduce-digest-" in content and content == sealed_figure(content)
    text = read_text(folder / name) or ""
    if name == TIMINGS:
        return f": timings\n\n{TIMINGS_INTRO}" in text and text.endswith(" |\n")
    if name.startswith("timing_") and _shown_in(read_text(folder / TIMINGS) or "", name, text):
        return True
    record = read_claims(folder)
    if record is None or name == CLAIMS:
        return record is not None
    if "digests" in record:
        return bool(record["digests"].get(name) == digest(text))
    if name == PAGE:
        return text.startswith(f"# {record['authors']}: {record['subject']}\n") and PAGE_MARK in text
    return name in record["files"] and _shown_in(read_text(folder / PAGE) or "", name, text)


def _absent_or_empty(path: Path) -> bool:
    return not os.path.lexists(path) or (os.path.isfile(path) and read_bytes(path) == b"")


def _shown_in(page: str, name: str, text: str) -> bool:
    """Whether the page links to that CSV file, and shows a table with its header and as many rows."""
    try:
        header, *rows = csv.reader(io.StringIO(text))
    except (csv.Error, ValueError):
        return False
    table = page.partition(f"]({name}))\n\n")[2].partition("\n\n")[0].strip()
    if header[1:] == _PRINTED_COLUMNS:  # the page lays out a paper's table differently from its CSV file
        return table.startswith(f"| {escaped(header[0])} |")
    return table.startswith(markdown_table([*map(escaped, header)], [])) and table.count("\n") == len(rows) + 1
