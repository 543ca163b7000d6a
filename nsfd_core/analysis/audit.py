"""`audit`: the properties of a scheme on a model, proved or searched."""

from __future__ import annotations

import numpy as np

from nsfd_core.analysis.conservation import conservation, exact_total
from nsfd_core.analysis.consistency import consistency
from nsfd_core.analysis.elementary import stability
from nsfd_core.analysis.finding import state_text
from nsfd_core.analysis.fixed_points import fixed_points
from nsfd_core.analysis.positivity import positivity
from nsfd_core.analysis.region import EVERYWHERE, Space
from nsfd_core.analysis.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.engine.inputs import check_rates
from nsfd_core.errors import InputError
from nsfd_core.model.expr import TIME, H
from nsfd_core.model.model import Model, Values
from nsfd_core.storage import PathLike

CHECKS = {
    "consistency": consistency,
    "positivity": positivity,
    "conservation": conservation,
    "fixed_points": fixed_points,
    "stability": stability,
}


def audit(
    model: Model | PathLike,
    method: PathLike,
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
) -> Audit:
    """Check a named `method`, or the scheme file at that path, on `model`. The keywords are those of `solve`.

    The parameters are held fixed, while h, t and the state vary. Each check is "proved", "fails" with
    a witness, has "no-counterexample" after a search, or is "not-applicable". Print the result to read it.
    """
    step = StepMap(model, method, parameters, initial, denominator)
    check_rates(step.model, 0.0)
    notes = _gaps(step)
    checks = {name: check(step) for name, check in CHECKS.items()}
    if step.model.system.events:
        notes.append("Only steps between events are checked, not the events themselves.")
    if step.model.source is None and any(finding.witness for finding in checks.values()):
        notes.append("To replay a failure, save the model as a file and put its path in place of MODEL.")
    title = step.model.source or step.model.name or "the model"
    return Audit(title, step.scheme.name, step.model.parameters, checks, exact_total(step), tuple(notes))


def _gaps(step: StepMap) -> list[str]:
    """A note if the scheme often has no step: a search that finds no fault where there is no step shows nothing."""
    space = Space(step, EVERYWHERE)
    points = space.place(np.random.default_rng(0).random((space.dimensions, 40)), "usual")
    refused = step.refuses(points)
    missing = refused | (np.isnan(step.advance(points)).any(axis=0) if step.updates is None else False)
    if not missing.any():
        return []
    sizes = points[H]
    k = np.flatnonzero(missing)[np.argmin(sizes[missing])]
    h, t, state = float(sizes[k]), float(points[TIME][k]), np.array([points[y][k] for y in step.y])
    reason = step.stepper.reason(step.status({name: float(np.broadcast_to(x, 40)[k]) for name, x in points.items()}))
    example = f"with h = {h:.3g} at t = {t:.3g} from {state_text(step.model.states, state, 3)}, {reason}"
    if missing.all():
        raise InputError(f"{step.scheme.name} takes no step at any state tried: {example}")
    return [f"The checks say nothing of {missing.mean():.0%} of the steps tried, where a run stops. For one, {example}"]
