"""A paper's claim with its evidence. The verdict follows from the evidence, and cannot be set."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from nsfd_core.errors import InputError, quoted
from reproduce.frame.numbers import DIGITS, shown

VERDICTS = {
    "reproduced": "holds from what the paper states",
    "inferred": "holds once we supply a setting or a threshold that the paper omits",
    "refuted": "does not hold under the paper's own hypotheses; the note gives the right value or a counterexample",
    "undetermined": "depends on something that the paper leaves open or that our copy may have damaged, or passes "
    "only a test that the paper's rival passes too",
    "measured": "depends on the machine; our timings stand beside the paper's",
}
_PLACES = ("Table", "Figure", "Theorem", "Proposition", "Lemma", "Corollary", "Remark", "Equation", "Section")
_SOURCE = re.compile(rf"Abstract|({'|'.join(_PLACES)}) ([A-Z]\.?)?\d+(\.\d+)*[a-z]?")


class Rival(NamedTuple):
    """What the paper calls inaccurate, and whether it too passes our test of "accurate"."""

    name: str
    passes: bool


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
    quote: str = ""  # a few of the paper's own words
    assuming: str = ""
    confirmed: bool = False  # whether the paper's other numbers show our setting to be its own
    threshold: str = ""  # the line that we drew for a word of degree
    any_threshold: str = ""  # why it fails wherever that line is drawn
    rival: Rival | None = None
    damaged: str = ""  # why our copy cannot be trusted here
    settings: tuple[str, ...] = ()  # the name of each outcome's setting
    experiment: str = ""  # the experiment whose other statements it was tried with
    common: bool = False  # whether one setting bears out all the statements of that experiment

    def __post_init__(self) -> None:
        check_label(self.id, self.source)
        if not all(value is None or math.isfinite(value) for value in (self.published, self.computed)):
            raise InputError(f"claim {self.id}: its values must be finite. Describe a blow-up in the note.")

    @property
    def holds(self) -> bool:
        return self.common or all(self.outcomes)

    @property
    def verdict(self) -> str:
        if not self.outcomes:
            return "measured"
        if self.holds:
            if self.rival and self.rival.passes:
                return "undetermined"
            return "inferred" if self.assumed or self.threshold else "reproduced"
        ours = self.threshold or self.damaged or (self.assumed and not self.confirmed)
        return "undetermined" if ours or any(self.outcomes) else "refuted"

    def record(self) -> dict[str, Any]:
        """Its entry in claims.json."""
        return {
            "id": self.id,
            "source": self.source,
            "quote": self.quote,
            "statement": self.statement,
            "published": self.published,
            "computed": None if self.computed is None else float(shown(self.computed, self.digits)),
            "tolerance": self.tolerance,
            "verdict": self.verdict,
            "note": self.note,
        }


def check_label(id: str, source: str) -> None:
    if not (isinstance(id, str) and re.fullmatch(r"[a-z0-9][a-z0-9.-]*", id)):
        raise InputError(f"claim id {quoted(id)}: use lower-case letters, digits, points and hyphens.")
    if not (isinstance(source, str) and _SOURCE.fullmatch(source)):
        raise InputError(
            f'claim {id}: the source {quoted(source)} is not like "Table 2", "Section 4.1" or "Equation 9b". '
            f'Write "Abstract", or one of {", ".join(_PLACES)} with its number.'
        )
