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
    "only a test that is also passed by a method which the paper calls inaccurate",
    "measured": "depends on the machine; our timings stand beside the paper's",
}
_PLACES = ("Table", "Figure", "Theorem", "Proposition", "Lemma", "Corollary", "Remark", "Equation", "Section")
_SOURCE = re.compile(rf"Abstract|({'|'.join(_PLACES)}) ([A-Z]\.?)?\d+(\.\d+)*[a-z]?")


class Rival(NamedTuple):
    """A method that the paper calls inaccurate, and whether it passes the test that we set the paper's scheme."""

    name: str
    passes: bool


@dataclass(frozen=True)
class Claim:
    """One statement or printed number of a paper, with our evidence.

    Attributes:
        id: the key of the claim in claims.json.
        source: where the paper makes the claim, such as "Table 2".
        statement: what we tested.
        outcomes: whether the statement holds, in each setting that we tried. A claim about speed has no outcomes.
        assumed: whether we supplied the settings, because the paper omits them.
        published: the number that the paper prints.
        computed: our value, which is stored to `digits` significant digits.
        tolerance: how far `computed` may be from `published`.
        note: the evidence, in words.
        quote: a few of the paper's own words.
        assuming: the setting or interpretation that we supplied, in words.
        confirmed: whether the paper's other numbers show that the authors used the setting that we supplied.
        threshold: the numerical limit by which we test a vague word, such as "accurate".
        any_threshold: why the verdict would be the same with any such limit.
        rival: the result of the same test on a method that the paper calls inaccurate.
        damaged: why our copy of the paper cannot be trusted at this place.
        settings: the name of the setting of each outcome.
        experiment: the name of the `Experiment` that the claim belongs to.
        common: whether all the statements of that experiment hold together in some setting.
    """

    id: str
    source: str
    statement: str
    outcomes: tuple[bool, ...]
    assumed: bool = False
    published: float | None = None
    computed: float | None = None
    tolerance: float | None = None
    note: str = ""
    digits: int = DIGITS
    quote: str = ""
    assuming: str = ""
    confirmed: bool = False
    threshold: str = ""
    any_threshold: str = ""
    rival: Rival | None = None
    damaged: str = ""
    settings: tuple[str, ...] = ()
    experiment: str = ""
    common: bool = False

    def __post_init__(self) -> None:
        check_label(self.id, self.source)
        if not all(value is None or math.isfinite(value) for value in (self.published, self.computed)):
            raise InputError(f"claim {self.id}: its values must be finite. Describe a blow-up in the note.")

    @property
    def holds(self) -> bool:
        return self.common or all(self.outcomes)

    @property
    def verdict(self) -> str:
        """A key of VERDICTS. A failure that may be due to a choice of ours, or to our copy, refutes nothing."""
        if not self.outcomes:
            return "measured"
        if self.holds:
            if self.rival and self.rival.passes:
                return "undetermined"
            return "inferred" if self.assumed or self.threshold else "reproduced"
        may_be_our_fault = self.threshold or self.damaged or (self.assumed and not self.confirmed)
        return "undetermined" if may_be_our_fault or any(self.outcomes) else "refuted"

    def record(self) -> dict[str, Any]:
        """The claim's entry in claims.json."""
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
    """Raise InputError unless the id and the source of a claim or remark are well formed."""
    if not (isinstance(id, str) and re.fullmatch(r"[a-z0-9][a-z0-9.-]*", id)):
        raise InputError(f"claim id {quoted(id)}: use lower-case letters, digits, points and hyphens.")
    if not (isinstance(source, str) and _SOURCE.fullmatch(source)):
        raise InputError(
            f'claim {id}: the source {quoted(source)} is not like "Table 2", "Section 4.1" or "Equation 9b". '
            f'Write "Abstract", or one of {", ".join(_PLACES)} with its number.'
        )
