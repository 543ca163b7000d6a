"""`audit`: choose the checks that suit a model, run them, and collect their findings and notes."""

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
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.audit.report import Audit, not_judged
from nsfd_core.analysis.stepmap import StepMap, one_point
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import TIME, H, gc_paused
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.model.invariants.at_values import Invariants
from nsfd_core.model.invariants.linear import LinearInvariant
from nsfd_core.model.model import Model, Values, as_ordinary
from nsfd_core.storage import PathLike

_TRIED = 40  # random steps that are tried to see whether a run would stop with an error
_MOST_SUMMED = 12  # A bound on a sum of more states is too long to suggest.
CHECKS: dict[str, Check] = {
    "consistency": consistency,
    "positivity": positivity,
    "conservation": conservation,
    "fixed_points": fixed_points,
    "stability": stability,
}


@gc_paused()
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
    """Check which properties of a model a fixed-step scheme preserves.

    The checks are consistency, positivity, conservation of totals, fixed points and their stability. Each is proved in
    exact arithmetic if possible, and otherwise searched for a counterexample. The checks cover every step size h, time
    and state, with the parameters held at their values unless `for_all` is set.

    Args:
        model: A `Model`, the path of a model file, or a name from the catalog.
        method: The name of a fixed-step method, or the path of a scheme file.
        parameters: Parameter values that replace the model's.
        initial: Initial values that replace the model's.
        denominator: An expression in h, such as "h*exprel(mu*h)", that replaces the scheme's denominator function.
        for_all: Whether to check all positive values of the parameters.
        assume: Comparisons that narrow what is checked, such as "b1 <= 1" or "h < 0.5". A comparison of parameters
            alone implies `for_all`. On a model with space, one such as "h == dx^2/2" has the scheme judged against
            the partial differential equation, as h and the cell width dx tend to 0 together.
        global_stability: Whether to check too that, at every h, all runs from positive initial values tend to one
            equilibrium.

    Returns:
        An `Audit`. Print it to read the report.

    Example:
        >>> from nsfd_core import audit
        >>> result = audit("michaelis-menten", "euler")
        >>> result.checks["consistency"].status, result.checks["positivity"].status
        ('proved', 'fails')
        >>> audit("michaelis-menten", "euler", assume="a*h <= 1").checks["positivity"].status
        'proved'
    """
    texts = as_texts(assume)
    asked = StepMap(model, method, parameters, initial, denominator)
    if not for_all and (ordinary := as_ordinary(asked.model)) is not asked.model:
        asked = StepMap(ordinary, asked.scheme, None, None, denominator)
    if asked.model.system.memory.orders:
        return fractional_audit(asked, for_all, texts, global_stability)
    if asked.has_delays:
        from nsfd_core.analysis.audit.delayed import delayed_audit

        return delayed_audit(asked, for_all, texts, global_stability)
    check_rates(asked.model, 0.0)
    relation = read_relation(asked, texts, for_all)
    if relation and global_stability:
        raise InputError("global stability is judged on a fixed grid. Leave out the assumption that ties h to dx.")
    step, region = assumed(asked, texts, for_all, relation and relation.others)

    if region.free and step.tuned:
        step = StepMap(step.model, step.scheme, None, None, denominator, any_tuning=True)

    def decided(check: Check) -> Finding:
        if relation:
            return NOT_JUDGED
        return for_all_parameters(check, step, region) if region.free else check(step, region)

    system = step.model.system
    notes, stops = ([], False) if relation else _notes_on_refused_steps(step, region)
    checks = {name: decided(check) for name, check in CHECKS.items()}
    if relation:
        checks |= along_relation(relation, AuditSpace(step, region))
    elif system.space and step.scheme.tables:
        notes.append(
            "Consistency is judged against the model's equations on its grid, with dx held fixed. To judge it against "
            'the partial differential equation, tie h to dx, for example with --assume "h == dx^2/2".'
        )
    portrait = None
    if global_stability:
        from nsfd_core.analysis.lyapunov.report import of_scheme

        checks["global_stability"], portrait = of_scheme(AuditSpace(step, region))
    if region.free:
        notes += notes_on_parameters(step.model, asked.model)
    if system.events:
        notes.append("Only the steps between events are checked, not the events themselves.")
    if not region.free and (names := listing(system.parameters[k] for k in system.event_parameters)):
        notes.append(f"Events change {names}, but only the values before any event are checked. --for-all checks more.")
    if step.model.source is None and any(finding.witness for finding in checks.values()):
        notes.append("To replay a failure, save the model as a file and put its path in place of MODEL.")
    return Audit(
        step.model.source or step.model.name or "the model",
        step.scheme.name,
        step.model.parameters,
        checks,
        decided(exact_total),
        tuple(notes),
        (*not_judged(checks), *(["the steps at which a run stops"] if stops else [])),
        bool(region.free),
        texts,
        portrait,
        f"{step.scheme.label} on {step.model.name or 'the model'}",
        "" if relation or region.free else _advice_on_large_states(step.model, checks),
    )


def _advice_on_large_states(model: Model, checks: dict[str, Finding]) -> str:
    """Say so if a counterexample has a larger total than the model ever reaches from its initial values."""
    witnesses = {name.replace("_", " "): finding.witness for name, finding in checks.items() if finding.witness}
    if not witnesses or model.system.events:
        return ""
    invariants = Invariants.of(model.system, model.p)
    totals = [*(LinearInvariant(weights, model.system.y) for weights in invariants.conserved), *invariants.changing]
    for (name, witness), total in itertools.product(witnesses.items(), totals):
        inflow, rate = model.values_of([total.inflow, total.rate])
        bounded = rate > 0 or inflow == rate == 0  # The total then moves steadily toward inflow/rate, or is constant.
        if bounded and len(total.weights) <= _MOST_SUMMED:
            largest = max(total.at(model.y0), inflow / rate) if rate else total.at(model.y0)
            if (value := total.at(list(witness.state.values()))) > 1.01 * largest > 0:
                return (
                    f"The counterexample to {name} has {total.total} = {value:.6g}, but from the initial values the "
                    f'model never exceeds {largest:.12g}. To leave out larger totals, add --assume "{total.total} <= '
                    f'{largest:.12g}".'
                )
    return ""


def notes_on_parameters(model: Model, original: Model) -> Iterator[str]:
    """Notes on the values that --for-all covers. `model` is `original` at values that meet the assumptions."""
    if moved := listing(f"{p} = {x:.12g}" for p, x in model.parameters.items() if x != original.parameters[p]):
        yield f"The model's parameter values do not meet the assumptions, so the searches begin at {moved}."
    if zero := listing(name for name, x in model.parameters.items() if x == 0):
        yield f"These parameters are 0 in the model, so the value 0 is checked too: {zero}."
    if negative := listing(name for name, x in model.parameters.items() if x < 0):
        yield (
            f"These parameters are negative in the model: {negative}. The proofs cover both of their signs, and the "
            "searches try only negative values."
        )


def _notes_on_refused_steps(step: StepMap, region: Region) -> tuple[list[str], bool]:
    """Notes on the steps that `solve` would refuse, and whether any of them would stop a run with an error.

    The searches skip such steps, so the report must not seem to cover them.
    """
    space = AuditSpace(step, Region(h=region.h))
    sample = space.points(space.random(_TRIED), "typical")
    points = [one_point(sample, k) for k in range(_TRIED)]
    refused = step.refuses(sample) | (np.isnan(step.advance(sample)).any(axis=0) if step.updates is None else False)
    if not refused.all():  # A step that the assumptions rule out needs no note.
        refused &= AuditSpace(step, region).meets(sample)
    notes = []
    if refused.any():
        point = min(itertools.compress(points, refused), key=lambda point: point[H])
        state = state_text(step.model.states, [point[y] for y in step.y], 3)
        example = f"with h = {point[H]:.3g} at t = {point[TIME]:.3g} from {state}, {step.failure_reason(point)}"
        if refused.all():
            raise InputError(f"{step.scheme.name} could not take a step from any state tried. For example, {example}")
        notes.append(
            f"At {refused.mean():.0%} of the steps tried, a run would stop with an error, so those steps are not "
            f"judged. For example, {example}"
        )
    elif not all(map(space.can_start, points)):
        notes.append("The searches skip the states and times at which a flow has a negative rate.")
    return notes, bool(refused.any())
