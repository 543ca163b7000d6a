"""Which files in a folder of results this program wrote, and so may replace. An edited file is its editor's.

A paper's claims.json has the digests of its page and tables, a PNG file carries a mark, and a vector figure and
the scoreboard hold their own digests. Timings, and results from before there were digests, are known by their content.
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
BLANK_SEAL = f"reproduce-digest-{'0' * 16}"  # in a vector figure's metadata; a PDF file needs its length kept
_SEAL = "\n<!-- digest: {} -->\n"
_UNSEALED_START = "# Scoreboard\n\nPapers on nonstandard finite difference schemes, rebuilt from their printed"
_UNSEALED_ENDS = ("our timings stand beside the paper's.\n", "sets the library's solvers beside others.\n")
_PRINTED_COLUMNS = ["column", "published", "computed", "verdict"]


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def sealed(page: str) -> str:
    return page + _SEAL.format(digest(page))


def sealed_figure(content: bytes) -> bytes:
    """A vector figure with its digest in place of the blank, or of an earlier digest."""
    blank = re.sub(rb"reproduce-digest-[0-9a-f]{16}", BLANK_SEAL.encode(), content)
    own = digest(blank.decode("latin-1").replace("\r\n", "\n"))
    return blank.replace(BLANK_SEAL.encode(), f"reproduce-digest-{own}".encode())


def is_scoreboard(path: Path) -> bool:
    """Whether writing a scoreboard there would lose nothing."""
    if _vacant(path):
        return True
    text = read_text(path) or ""
    unsealed = text.startswith(_UNSEALED_START) and text.endswith(_UNSEALED_ENDS)
    return unsealed or text == sealed(text.rpartition(_SEAL.partition("{")[0])[0])


def refuse_foreign(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """An error if writing the `files` would lose anything."""
    changed = [name for name, content in files.items() if content is not None and content != read_bytes(folder / name)]
    if foreign := [name for name in changed if not (_vacant(folder / name) or is_own(folder, name))]:
        raise InputError(
            f"{folder} holds {listing(foreign)}, which this program did not write, or which changed since. "
            "Nothing there was touched. Move or delete what is named, or choose another folder with --out."
        )


def is_own(folder: Path, name: str) -> bool:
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


def _vacant(path: Path) -> bool:
    return not os.path.lexists(path) or (os.path.isfile(path) and read_bytes(path) == b"")


def _shown_in(page: str, name: str, text: str) -> bool:
    """Whether the page links to that CSV file, and shows a table with its header and as many rows."""
    try:
        header, *rows = csv.reader(io.StringIO(text))
    except (csv.Error, ValueError):
        return False
    table = page.partition(f"]({name}))\n\n")[2].partition("\n\n")[0].strip()
    if header[1:] == _PRINTED_COLUMNS:  # the page has it in the paper's layout
        return table.startswith(f"| {escaped(header[0])} |")
    return table.startswith(markdown_table([*map(escaped, header)], [])) and table.count("\n") == len(rows) + 1
