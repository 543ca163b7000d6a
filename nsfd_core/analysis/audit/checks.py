"""`audit`: the properties of a scheme on a model, proved or searched."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from nsfd_core.analysis.audit.assumptions import as_texts, assumed
from nsfd_core.analysis.audit.conservation import conservation, exact_total
from nsfd_core.analysis.audit.consistency import consistency
from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.finding import Finding, state_text
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.for_all import Check, for_all_parameters
from nsfd_core.analysis.audit.fractional import fractional_audit
from nsfd_core.analysis.audit.pde.checks import NOT_JUDGED, along_relation
from nsfd_core.analysis.audit.pde.relation import read_relation
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import TIME, H, building
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.model import Model, Values, as_ordinary
from nsfd_core.storage import PathLike

_TRIED = 40
CHECKS: dict[str, Check] = {
    "consistency": consistency,
    "positivity": positivity,
    "conservation": conservation,
    "fixed_points": fixed_points,
    "stability": stability,
}


@building()
def audit(
    model: Model | PathLike,
    method: PathLike,
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
    for_all: bool = False,
    assume: str | Iterable[str] = (),
    global_stability: bool = False,
) -> Audit:
    """Check a named `method`, or the scheme file at that path, on `model`. The keywords are those of `solve`.

    The parameters are held fixed, while h, t and the state vary; `for_all` varies them too, over all positive values.
    `assume` narrows that by comparisons such as "b1 <= 1". Each check is "proved", "fails" with a witness, has
    "no-counterexample" after a search, or is "not-applicable". `global_stability` adds the check that one
    equilibrium attracts every positive start, at every h. Print the result to read it.
    On a model with space, an assumption such as "h == dx^2/2" has the scheme judged as h and dx tend to 0 together.
    """
    texts = as_texts(assume)
    own = StepMap(model, method, parameters, initial, denominator)
    if not for_all and (ordinary := as_ordinary(own.model)) is not own.model:
        own = StepMap(ordinary, own.scheme, None, None, denominator)
    if own.model.system.memory.orders:
        return fractional_audit(own, for_all, texts, global_stability)
    if own.has_delays:
        from nsfd_core.analysis.audit.delayed import delayed_audit

        return delayed_audit(own, for_all, texts, global_stability)
    check_rates(own.model, 0.0)
    relation = read_relation(own, texts, for_all)
    if relation and global_stability:
        raise InputError("global stability is judged on the model's own grid. Leave out the relation between h and dx.")
    step, region = assumed(own, texts, for_all, relation and relation.others)

    if region.free and step.tuned:
        step = StepMap(step.model, step.scheme, None, None, denominator, any_tuning=True)

    def decided(check: Check) -> Finding:
        if relation:
            return NOT_JUDGED
        return for_all_parameters(check, step, region) if region.free else check(step, region)

    notes, stops = ([], False) if relation else _gaps(step, region)
    checks = {name: decided(check) for name, check in CHECKS.items()}
    if relation:
        checks |= along_relation(relation, Space(step, region))
    elif step.model.system.space and step.scheme.tables:
        notes.append(
            "Consistency is judged against the model's equations on its grid, with dx held fixed. To judge it against "
            'the partial differential equation, tie h to dx, for example with --assume "h == dx^2/2".'
        )
    portrait = None
    if global_stability:
        from nsfd_core.analysis.lyapunov.report import of_scheme

        checks["global_stability"], portrait = of_scheme(Space(step, region))
    if region.free:
        notes += on_parameters(step.model, own.model)
    if step.model.system.events:
        notes.append("Only the steps between events are checked, not the events themselves.")
    if not region.free and (changing := listing(step.model.system.parameters[k] for k in step.model.system.settable)):
        notes.append(
            f"Events change {changing}, but only the values before any event are checked. --for-all checks others."
        )
    if step.model.source is None and any(finding.witness for finding in checks.values()):
        notes.append("To replay a failure, save the model as a file and put its path in place of MODEL.")
    return Audit(
        step.model.source or step.model.name or "the model",
        step.scheme.name,
        step.model.parameters,
        checks,
        decided(exact_total),
        tuple(notes),
        (*_not_judged(checks), *(["the steps at which a run stops"] if stops else [])),
        bool(region.free),
        texts,
        portrait,
        f"{step.scheme.label} on {step.model.name or 'the model'}",
    )


def _not_judged(checks: dict[str, Finding]) -> Iterator[str]:
    for name, finding in checks.items():
        if finding.status == "not-applicable":
            yield name.replace("_", " ")
        elif places := finding.details.get("not_judged"):
            yield f"{name} at {listing((f'({place})' for place in places), 3)}"


def on_parameters(model: Model, own: Model) -> Iterator[str]:
    """Notes on what "all parameters" stands for."""
    if moved := listing(f"{name} = {x:.12g}" for name, x in model.parameters.items() if x != own.parameters[name]):
        yield f"The model's parameter values do not meet the assumptions, so the searches begin at {moved}."
    if zero := listing(name for name, x in model.parameters.items() if x == 0):
        yield f"These parameters are 0 in the model, so the value 0 is checked too: {zero}."
    if negative := listing(name for name, x in model.parameters.items() if x < 0):
        yield (
            f"These parameters are negative in the model: {negative}. The proofs cover both of their signs, and the "
            "searches try only negative values."
        )


def _gaps(step: StepMap, region: Region) -> tuple[list[str], bool]:
    """Notes on the steps that a run would not take, where a search has shown nothing; and whether it stops at any."""
    space = Space(step, Region(h=region.h))
    sample = space.place(np.random.default_rng(0).random((space.dimensions, _TRIED)), "usual")
    points = [{name: float(np.broadcast_to(x, _TRIED)[k]) for name, x in sample.items()} for k in range(_TRIED)]
    missing = step.refuses(sample) | (np.isnan(step.advance(sample)).any(axis=0) if step.updates is None else False)
    if not missing.all():  # a step that the assumptions rule out is no gap
        missing &= Space(step, region).meets(sample)
    notes = []
    if missing.any():
        point = min(itertools.compress(points, missing), key=lambda point: point[H])
        state = state_text(step.model.states, [point[y] for y in step.y], 3)
        reason = step.stepper.reason(step.status(point))
        example = f"with h = {point[H]:.3g} at t = {point[TIME]:.3g} from {state}, {reason}"
        if missing.all():
            raise InputError(f"{step.scheme.name} takes no step at any state tried: {example}")
        notes.append(
            f"At {missing.mean():.0%} of the steps tried, a run would stop with an error, so those steps are not "
            f"judged. For example, {example}"
        )
    elif not all(map(space.can_start, points)):
        notes.append("The searches skip the states and times at which a flow has a negative rate.")
    return notes, bool(missing.any())
