"""A paper's claim with its evidence. The verdict follows from the evidence, and cannot be set."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

from reproduce.frame.numbers import DIGITS, shown

VERDICTS = {
    "reproduced": "holds from what the paper states",
    "inferred": "holds once a setting that the paper omits is supplied",
    "refuted": "does not hold; the note gives the right value or a counterexample",
    "undetermined": "depends on something unstated, and goes both ways",
    "measured": "depends on the machine; our timings stand beside the paper's",
}
_SOURCE = re.compile(r"(Table|Figure|Theorem|Proposition|Remark|Equation|Section) \d+(\.\d+)*")


@dataclass(frozen=True)
class Claim:
    id: str
    source: str
    statement: str
    outcomes: tuple[bool, ...]  # whether it holds, in each setting tried; none for a timing
    assumed: bool = False  # whether the settings are ours
    published: float | None = None
    computed: float | None = None
    tolerance: float | None = None
    note: str = ""
    digits: int = DIGITS

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9.-]*", self.id):
            raise ValueError(f"claim id {self.id!r}: use lower-case letters, digits, points and hyphens.")
        if not _SOURCE.fullmatch(self.source):
            raise ValueError(f"claim {self.id}: the source {self.source!r} is not like 'Table 2' or 'Section 4.1'.")
        if not all(value is None or math.isfinite(value) for value in (self.published, self.computed)):
            raise ValueError(f"claim {self.id}: its values must be finite. Describe a blow-up in the note.")

    @property
    def verdict(self) -> str:
        if not self.outcomes:
            return "measured"
        if all(self.outcomes):
            return "inferred" if self.assumed else "reproduced"
        return "undetermined" if any(self.outcomes) else "refuted"

    def record(self) -> dict[str, Any]:
        """Its entry in claims.json."""
        return {
            "id": self.id,
            "source": self.source,
            "statement": self.statement,
            "published": self.published,
            "computed": None if self.computed is None else float(shown(self.computed, self.digits)),
            "tolerance": self.tolerance,
            "verdict": self.verdict,
            "note": self.note,
        }
