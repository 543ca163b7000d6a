"""A theorem's status, from the audit's machinery."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nsfd_core.analysis.audit.claims import check, establish, solved
from nsfd_core.analysis.audit.counterexamples import counterexample
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.proof.proofs import prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import Expr, symbols_in
from reproduce.frame.status import General

ALL_PARAMETERS = Region(free="all")


def decide(step: StepMap, claims: Sequence[Expr], region: Region) -> str:
    """The status that `check` gives, with the proof tried first: most theorems are true, and a search is slow."""
    proved = establish(Space(step, region), solved(step, claims)) is not None
    return _within(region, "proved" if proved else check(step, claims, region).status)


def audited(test: Callable[[StepMap, Region], Finding], step: StepMap, region: Region = EVERYWHERE) -> str:
    """The status of one of the audit's tests, such as `positivity`."""
    return _within(region, test(step, region).status)


def for_positive_symbols(claims: Sequence[Expr]) -> str:
    """The status of claims in which no step takes part, for all positive values of their symbols."""
    if all(prove(claim) for claim in claims):
        return General("proved")
    ranges = dict.fromkeys(sorted(symbols_in(*claims), key=repr), (1e-3, 1e3))
    return General("fails" if counterexample(list(claims), ranges) else "no-counterexample")


def _within(region: Region, status: str) -> str:
    return General(status) if region.free == "all" else status
