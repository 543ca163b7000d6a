"""The section of a paper's page on global stability: what `analyse --global` and `audit --global` find."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from nsfd_core import Model
from nsfd_core.analysis.audit.assumptions import assumed
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.lyapunov.theorem import Theorem
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import gc_paused
from reproduce.frame.report import Report
from reproduce.frame.tables import Cell, Table

_ABOUT = (
    "This is our comparison, not a verdict on the paper. We ask whether one equilibrium attracts every solution whose "
    "initial values are all positive; for a scheme we ask it at every step size. `nsfd analyse --global` answers "
    "for a model, and `nsfd audit --global` for a scheme. A proof is by a Lyapunov function, checked in exact "
    "arithmetic. Where the question is left open, we found neither such a function nor a run that ends elsewhere."
)
_OUTCOMES = {"proved": "proved", "fails": "does not hold", "no-counterexample": "left open"}


class Problem(NamedTuple):
    """A model, and the schemes whose global stability is to be tested on it.

    Attributes:
        name: the text in the table's first column.
        for_all: whether the model is also tested for all positive values of its parameters.
        starts: a condition on the initial values from which the schemes are run, such as "S + I + R < 1.001".
    """

    name: str
    model: Model
    methods: Sequence[str] = ()
    for_all: bool = False
    starts: str | None = None


def global_stability(report: Report, problems: Sequence[Problem], remark: str = "") -> Table:
    """Add a section with a table that says whether each model, and each scheme on it, is globally stable."""
    rows: list[list[Cell]] = []
    for name, model, methods, for_all, starts in problems:
        rows.append([name, "the model", *_decided(model, None)])
        if for_all:
            rows.append(["", "the model, for all parameters", *_decided(model, None, for_all=True)])
        rows += [["", report.label(method), *_decided(model, method, starts)] for method in methods]
    first_with: dict[Cell, Cell] = {}
    for row in rows:  # a row with the same evidence as an earlier row refers to that row
        earlier = first_with.setdefault(row[3], row[1])
        row[3] = row[3] if earlier == row[1] else f"as for {earlier}"
    report.section("Global stability", f"{_ABOUT} {remark}")
    header = ["problem", "subject", "global stability", "evidence"]
    return report.table("global-stability", "Whether every positive start tends to one equilibrium.", header, rows)


@gc_paused()
def _decided(model: Model, method: str | None, starts: str | None = None, for_all: bool = False) -> tuple[str, str]:
    """The outcome and the evidence for the scheme `method`, or for the model itself if `method` is None."""
    space = AuditSpace(*assumed(StepMap(model, method or "euler"), [starts] if starts else [], for_all))
    theorem = Theorem(space, of_scheme=method is not None)
    evidence = theorem.summary
    # The details are left out: the range of a chaotic run, or a count of slow runs, depends on the machine's rounding.
    if theorem.status == "fails" and ":" in evidence:
        evidence = evidence.partition(":")[0] + "."
    elif theorem.status == "no-counterexample":
        evidence = f"Not proved: {theorem.reason}."
    return _OUTCOMES.get(theorem.status, theorem.status), evidence
