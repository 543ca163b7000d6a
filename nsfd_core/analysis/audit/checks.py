"""`audit`: the properties of a scheme on a model, proved or searched."""

from __future__ import annotations

import itertools

import numpy as np

from nsfd_core.analysis.audit.conservation import conservation, exact_total
from nsfd_core.analysis.audit.consistency import consistency
from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import EVERYWHERE, Space
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, H
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model, Values
from nsfd_core.storage import PathLike

_TRIED = 40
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
    """Notes on the steps that a run would not take: a search that finds no fault there has shown nothing."""
    space = Space(step, EVERYWHERE)
    sample = space.place(np.random.default_rng(0).random((space.dimensions, _TRIED)), "usual")
    points = [{name: float(np.broadcast_to(x, _TRIED)[k]) for name, x in sample.items()} for k in range(_TRIED)]
    missing = step.refuses(sample) | (np.isnan(step.advance(sample)).any(axis=0) if step.updates is None else False)
    notes = []
    if missing.any():
        point = min(itertools.compress(points, missing), key=lambda point: point[H])
        state = state_text(step.model.states, [point[y] for y in step.y], 3)
        reason = step.stepper.reason(step.status(point))
        example = f"with h = {point[H]:.3g} at t = {point[TIME]:.3g} from {state}, {reason}"
        if missing.all():
            raise InputError(f"{step.scheme.name} takes no step at any state tried: {example}")
        notes.append(
            f"A run stops at {missing.mean():.0%} of the steps tried, which are not judged. For one, {example}"
        )
    elif not all(map(space.can_start, points)):
        notes.append("Some flow has a negative rate at some of the states and times tried. No search starts there.")
    return notes
