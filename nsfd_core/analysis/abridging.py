"""Shortens the long sums in the reports of large models."""

from __future__ import annotations

import re

_LONG_SUM = re.compile(r"(?<!\S)(?:\S+ \+ ){24,}")


def abridged(text: str) -> str:
    """`text` with the middle of each long sum replaced by a count of its terms."""

    def shortened(match: re.Match[str]) -> str:
        terms = match[0].split(" + ")[:-1]
        return " + ".join([*terms[:3], f"... ({len(terms) - 3:,} more)", ""])

    return _LONG_SUM.sub(shortened, text)
