"""A theorem's status, from the audit's machinery."""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.analysis.audit.claims import check, establish, solved
from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import Expr


def decide(step: StepMap, claims: Sequence[Expr], region: Region) -> str:
    """The status that `check` gives, with the proof tried first: most theorems are true, and a search is slow."""
    if establish(Space(step, region), solved(step, claims)) is not None:
        return "proved"
    return check(step, claims, region).status
