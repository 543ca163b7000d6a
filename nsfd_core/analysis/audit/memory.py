"""What the audits of schemes with delays and with Caputo derivatives share."""

from __future__ import annotations

from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.integrator import Outcome
from nsfd_core.model.system import System


def as_audit(step: StepMap, checks: dict[str, Finding], for_all: bool, covered: str, on_exact_total: str) -> Audit:
    """`covered` names the values for which the proofs hold, if the audit is `for_all`."""
    model = step.model
    notes = [f"The proofs hold for {covered}. The searches use the model's values."] if for_all else []
    if model.system.events:
        notes.append("The proofs cover the steps between events, not the events themselves.")
    unjudged = tuple(name.replace("_", " ") for name, found in checks.items() if found.status == "not-applicable")
    name, exact = model.source or model.name or "the model", Finding("not-applicable", on_exact_total)
    return Audit(name, step.scheme.name, model.parameters, checks, exact, tuple(notes), unjudged, for_all)


def has_stops(system: System) -> bool:
    """If it has, a very long run may hold too many to plan."""
    return bool(system.events or system.switches or system.corners)


def before_any_event(run: Outcome, h: float) -> Array:
    """The steps up to the first event, which may change a total."""
    return run.y[:, : run.t.searchsorted(run.events[0][0] - 1e-9 * h)] if run.events else run.y


def no_order(end: float) -> Finding:
    summary = f"No order could be measured from runs up to t = {end:g}. Try nsfd compare over another time span."
    return Finding("not-applicable", summary, details={"order": None})
