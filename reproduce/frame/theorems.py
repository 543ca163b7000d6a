"""Tries to prove or refute a paper's theorem, with the prover and the counterexample search of `nsfd audit`.

Each function returns a status: "proved", "no-counterexample" or "fails".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from nsfd_core.analysis.audit.claims import check, establish, solved
from nsfd_core.analysis.audit.counterexamples import counterexample
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region
from nsfd_core.analysis.proof.proofs import prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import ZERO, Expr, substitute, symbols_in
from reproduce.frame.status import General

ALL_PARAMETERS = Region(free="all")


def decide(step: StepMap, claims: Sequence[Expr], region: Region) -> str:
    """The status of the `claims` about one step, throughout the `region`.

    The proof is tried before the search for a counterexample, because most theorems are true and the search is slow.
    """
    proved = establish(AuditSpace(step, region), solved(step, claims)) is not None
    return _within(region, "proved" if proved else check(step, claims, region).status)


def audited(test: Callable[[StepMap, Region], Finding], step: StepMap, region: Region = EVERYWHERE) -> str:
    """The status of one of the audit's tests, such as `positivity`."""
    return _within(region, test(step, region).status)


def for_positive_symbols(claims: Sequence[Expr]) -> str:
    """The status of `claims` that do not involve a scheme, for all positive values of their symbols."""
    if all(prove(claim) for claim in claims):
        return General("proved")
    ranges = dict.fromkeys(sorted(symbols_in(*claims), key=repr), (1e-3, 1e3))
    return General("fails" if counterexample(list(claims), ranges) else "no-counterexample")


def quasi_positivity(step: StepMap) -> list[Expr]:
    """The claims that no state of the model decreases while it is 0. They imply that solutions stay non-negative."""
    rates = zip(step.y, step.model.system.rhs, strict=True)
    return [substitute([rate], {state: ZERO})[0] >= 0 for state, rate in rates]


def _within(region: Region, status: str) -> str:
    return General(status) if region.free == "all" else status
