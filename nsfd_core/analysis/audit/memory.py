"""What the audits of schemes with delays and with Caputo derivatives share.

A step of such a scheme depends on earlier steps, so counterexamples are sought in whole runs and not in single steps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nsfd_core.analysis.audit.conservation import NO_CONSERVED_TOTAL
from nsfd_core.analysis.audit.finding import Finding, failed_run
from nsfd_core.analysis.audit.positivity import ALL_SIGNED, unsigned_states
from nsfd_core.analysis.audit.report import Audit, not_judged
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.drift import totals_of_run
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.integrate.integrator import Outcome
from nsfd_core.model.invariants.linear import LinearInvariant
from nsfd_core.model.memory.declaration import has_mixed_orders


class RunChecks(ABC):
    """The checks of positivity and conservation: a search of runs for a failure, and then a subclass's proof.

    Attributes:
        negative_tolerance: A state counts as negative below minus this fraction of its value one step earlier.
        has_breakpoints: Whether runs restart at known times. A very long run may then have too many restarts to plan.
    """

    negative_tolerance: float

    def __init__(self, step: StepMap) -> None:
        check_rates(step.model, 0.0)
        self.step, self.model, self.system = step, step.model, step.model.system
        self.has_breakpoints = bool(self.system.events or self.system.switches or self.system.corners)

    def findings(self) -> dict[str, Finding]:
        return {"consistency": self.consistency(), "positivity": self.positivity(), "conservation": self.conservation()}

    @abstractmethod
    def consistency(self) -> Finding:
        """The finding on consistency, from runs at several step sizes."""

    @abstractmethod
    def trials(self) -> Iterator[tuple[float, Sequence[float], int]]:
        """The step size, the initial values and the number of steps of each run to search."""

    @abstractmethod
    def has_drifted(self, errors: Array, sizes: Array, initial_size: float, h: float) -> Any:
        """For each step of a run, whether a total's error is more than rounding. `sizes` sum its terms' magnitudes."""

    @abstractmethod
    def positivity_without_failure(self) -> Finding:
        """The finding on positivity when no run has gone negative."""

    @abstractmethod
    def conservation_proof(self, totals: Sequence[LinearInvariant]) -> tuple[str, ...] | None:
        """What a proof that every step conserves the totals assumes, or None if there is no proof."""

    @cached_property
    def runs(self) -> list[tuple[float, Sequence[float], Outcome]]:
        """The step size, the initial values and the outcome of each trial."""
        runs = [(h, start, self.step.run(start, (0.0, count * h), h)) for h, start, count in self.trials()]
        if all(len(run.t) < 2 for *_, run in runs):
            raise InputError(f"{self.step.scheme.name} could not take a step in any run tried: {runs[0][2].failure}")
        return runs

    def initial_rates(self) -> list[float]:
        """For each state, how fast it responds at the initial values: the 1-norm of its row of the Jacobian."""
        point = self.step.point(self.model.y0, 0.0)
        return [float(np.abs(evaluate(row.values(), point)).sum()) for row in self.system.jacobian]

    def positivity(self) -> Finding:
        if not (unsigned := unsigned_states(self.system)):
            return ALL_SIGNED
        for h, start, run in self.runs:
            y = run.y[unsigned].T
            for k, i in np.argwhere(y[1:] < -self.negative_tolerance * np.abs(y[:-1]))[:1].tolist():
                name, value = self.system.states[unsigned[i]], float(y[k + 1, i])
                return failed_run(self.step, f"{name} becomes {value:.6g}", h, start, k + 1, state=name, value=value)
        return self.positivity_without_failure()

    def conservation(self) -> Finding:
        """Only the steps before the first event are searched, since an event may change a total.

        A run from other initial values than the model's is held only to the totals that are conserved everywhere.
        """
        if not (totals := totals_of_run(self.model, self.step.scheme.name)):
            mixed = " Only states of the same Caputo order can form one." * has_mixed_orders(self.system)
            return Finding("not-applicable", NO_CONSERVED_TOTAL + mixed)
        names = [self.system.sum_text(total.weights) for total in totals]
        for h, start, run in self.runs:
            y = run.y[:, : run.t.searchsorted(run.events[0][0] - 1e-9 * h)] if run.events else run.y
            applying = totals if start is self.model.y0 else totals[: len(self.system.conserved)]
            for name, total in zip(names, applying, strict=False):
                with np.errstate(all="ignore"):
                    sums, first = total.row @ y, total.at(start)
                    drifted = self.has_drifted(abs(sums - first), abs(total.row) @ abs(y), total.size(start), h)
                for k in np.flatnonzero(drifted)[:1].tolist():
                    details = {"total": name, "value": float(sums[k]), "expected": first, "totals": names}
                    what = f"{name} should be {first:.15g}, but is {sums[k]:.15g}"
                    return failed_run(self.step, what, h, start, k, **details)
        conserves = f"conserves {listing(names, 6)}."
        if (assumptions := self.conservation_proof(totals)) is not None:
            return Finding("proved", f"Every step {conserves}", assumptions, None, {"totals": names})
        return Finding("no-counterexample", f"Every step that was tried {conserves}", details={"totals": names})


def as_audit(step: StepMap, checks: dict[str, Finding], for_all: bool, covered: str, on_exact_total: str) -> Audit:
    """Collect the findings. `covered` names the values for which the proofs hold if the audit is `for_all`."""
    model = step.model
    notes = [f"The proofs hold for {covered}. The searches use the model's values."] if for_all else []
    if model.system.events:
        notes.append("The proofs cover the steps between events, not the events themselves.")
    name, exact = model.source or model.name or "the model", Finding("not-applicable", on_exact_total)
    return Audit(name, step.scheme.name, model.parameters, checks, exact, (*notes,), (*not_judged(checks),), for_all)


def no_order(end: float) -> Finding:
    summary = f"No order could be measured from runs up to t = {end:g}. Try nsfd compare over another time span."
    return Finding("not-applicable", summary, details={"order": None})
