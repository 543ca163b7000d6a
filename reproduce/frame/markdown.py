"""The little Markdown that the pages need."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence


def escaped(text: str) -> str:
    """Plain text that stays so: "E* and I*" would otherwise turn to italics."""
    return re.sub(r"[\\*`$~]|<(?=[A-Za-z/])|(?<!\w)_|\](?=\()", r"\\\g<0>", text)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Unpadded, so that one changed cell changes one line."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def verdict_word(verdict: str) -> str:
    return f"**{verdict}**" if verdict == "refuted" else verdict
