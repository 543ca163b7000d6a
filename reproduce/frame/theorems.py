"""The audit's checks, in the order that suits a theorem."""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.analysis.claims import check, establish, solved
from nsfd_core.analysis.region import Region, Space
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.model.expr import Expr


def decide(step: StepMap, claims: Sequence[Expr], *given: Expr) -> str:
    """The status of claims on one step, for all parameters, states and h that meet the `given` conditions.

    Most theorems are true, and a proof that succeeds is far quicker than a search, so it is tried first.
    """
    region = Region(free="all", given=given)
    if establish(Space(step, region), solved(step, claims)) is not None:
        return "proved"
    return check(step, claims, region).status
