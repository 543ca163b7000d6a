"""The parts of a report other than claims: findings, remarks, featured tables and retired claim ids."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from reproduce.frame.claims import Claim

KINDS = ("theorem", "number", "figure", "misprint")  # the kinds of finding, from the most important to the least
STANDINGS = {
    "holds": "What holds",
    "fails": "What does not hold",
    "open": "Left open",
    "misprint": "Misprints in our copy",
    "ours": "Our comparisons, without a verdict",
}


class Finding(NamedTuple):
    """One cause, such as an error in a paper's proof, with all the claims whose verdicts it decides."""

    text: str
    claims: tuple[Claim, ...]
    kind: str | None = None

    @property
    def standing(self) -> str:
        """The heading under which the finding is listed, as a key of STANDINGS. The claims' verdicts decide it."""
        verdicts = {claim.verdict for claim in self.claims}
        if "refuted" in verdicts:
            return "misprint" if self.kind == "misprint" else "fails"
        return "open" if "undetermined" in verdicts else "holds" if verdicts - {"measured"} else "ours"

    @property
    def evidence(self) -> str:
        """The sources and verdicts of the finding's claims, such as "Table 2, Figure 1: reproduced"."""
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
    """A paragraph without a verdict.

    Its `kind` is "note", on the paper's text, or "comparison", for a test that we add.
    """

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
    """The id of a claim that an earlier release made, with the id of the claim or remark that replaces it, if any."""

    id: str
    successor: str | None
    reason: str


def by_weight(findings: Iterable[Finding]) -> list[Finding]:
    """The findings in the order of the page: by STANDINGS, then by KINDS, then in the order given."""
    return sorted(findings, key=lambda f: (list(STANDINGS).index(f.standing), (*KINDS, None).index(f.kind)))
