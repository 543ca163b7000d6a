"""Text as it is pasted from papers and web pages."""

from __future__ import annotations

import re
import unicodedata

_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | dict.fromkeys("\u200b\u2060\ufeff", " ")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "→": "->", "⟶": "->"} | dict.fromkeys("↔⇌⇄⟷", "<->")
)  # fmt: skip
_RAISED = re.compile("⁻?[⁰¹²³⁴-⁹]+")


def plain(text: str) -> str:
    """The text with typographic signs such as − and × in ASCII, and with look-alike letters (µ and μ) unified."""
    if text.isascii():
        return text
    text = _RAISED.sub(lambda raised: f"^({raised[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(_PASTED)
