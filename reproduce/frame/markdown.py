"""Helpers that write Markdown."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence


def escaped(text: str) -> str:
    """The text with Markdown's special characters escaped. Unescaped, "E* and I*" would be shown in italics."""
    return re.sub(r"[\\*`$~]|<(?=[A-Za-z/!?])|(?<!\w)_|\](?=\()", r"\\\g<0>", text)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Its columns are not padded, so that a changed cell changes only one line in git."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[str(cell).replace("|", r"\|").replace("\n", " ") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def fenced(language: str, text: str) -> str:
    """A code block, whose fence is longer than any run of backticks in the text."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text.strip()}\n{fence}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def verdict_word(verdict: str) -> str:
    return f"**{verdict}**" if verdict == "refuted" else verdict
