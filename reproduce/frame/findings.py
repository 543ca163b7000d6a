"""What a report says beside its claims: findings, our own remarks, its main tables and its retired claims."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from reproduce.frame.claims import Claim

KINDS = ("theorem", "number", "figure", "misprint")  # the weightiest first
STANDINGS = {
    "holds": "What holds",
    "fails": "What does not hold",
    "open": "Left open",
    "misprint": "Misprints in our copy",
    "ours": "Our comparisons, without a verdict",
}


class Finding(NamedTuple):
    """One cause, with the claims that it decides."""

    text: str
    claims: tuple[Claim, ...]
    kind: str | None = None

    @property
    def standing(self) -> str:
        """A key of STANDINGS. Like a verdict, it cannot be set."""
        verdicts = {claim.verdict for claim in self.claims}
        if "refuted" in verdicts:
            return "misprint" if self.kind == "misprint" else "fails"
        return "open" if "undetermined" in verdicts else "holds" if verdicts - {"measured"} else "ours"

    @property
    def evidence(self) -> str:
        """Where its claims stand in the paper, with their verdicts."""
        sources: dict[str, dict[str, None]] = {}
        for claim in self.claims:
            sources.setdefault(claim.verdict, {})[claim.source] = None
        return "; ".join(f"{', '.join(places)}: {verdict}" for verdict, places in sources.items()) or "our comparison"

    def record(self) -> dict[str, Any]:
        return {
            "text": self.text,
            "kind": self.kind,
            "standing": self.standing,
            "evidence": self.evidence,
            "claims": [claim.id for claim in self.claims],
        }


class Remark(NamedTuple):
    """A "note" on the text, or a "comparison" that we added."""

    id: str
    kind: str
    source: str
    text: str


class Feature(NamedTuple):
    """A table of the paper that the scoreboard names."""

    number: int
    title: str
    remark: str


class Retired(NamedTuple):
    """An id that a release had. Its successor is a claim or a remark of today, if there is one."""

    id: str
    successor: str | None
    reason: str


def by_weight(findings: Iterable[Finding]) -> list[Finding]:
    """What holds comes first. Findings of one standing and kind keep their order."""
    return sorted(findings, key=lambda f: (list(STANDINGS).index(f.standing), (*KINDS, None).index(f.kind)))
