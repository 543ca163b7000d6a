"""Whether a scheme is positive: from states that are 0 or more, every step gives states that are 0 or more."""

from __future__ import annotations

import functools
import itertools

import mpmath
import numpy as np

from nsfd_core.analysis.audit.claims import HAS_SOLUTION, Assumptions, establish, refute, solved
from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK
from nsfd_core.analysis.audit.finding import Finding, Witness, failed_run, state_text
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region
from nsfd_core.analysis.stepmap import StepMap, one_point, stacked
from nsfd_core.expr.graph import ZERO, H, substitute, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.model.system import System

ALL_SIGNED = Finding("not-applicable", "Every state is signed, so none has to stay at 0 or more.")
_LONGEST_RUN = 200  # steps


def positivity(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Check that no step makes an unsigned state negative, or has no real value where the model has one."""
    space, unsigned = AuditSpace(step, region), unsigned_states(step.model.system)
    if not unsigned:
        return ALL_SIGNED
    claims = [step.next[i] >= 0 for i in unsigned]
    proof = functools.cache(lambda: proved_positive(space))
    if failure := refute(space, claims, unless=lambda: proof() is not None):
        k, system = unsigned[failure.number], step.model.system
        name = system.states[k]
        summary = f"{name} becomes {failure.right:.6g} in {failure.step_text}."
        if flows := [system.describe(flow) for flow, i in system.empty_source_flows if i == k]:
            point = step.point(failure.witness.state.values(), 0.0, failure.witness.t)
            point |= dict(zip(system.p, failure.witness.parameters.values(), strict=True))
            if evaluate([system.rhs[k]], point | {step.y[k]: 0.0})[0] < 0:
                summary += f' The model itself can go negative: "{flows[0]}" continues when {name} is 0.'
        return Finding("fails", summary, (), failure.witness, {"state": name, "value": failure.right})
    if witness := _without_value(space):
        state = state_text(step.model.states, witness.state.values())
        summary = f"The step of h = {witness.h:.6g} from {state} has no real value, though the model is defined there."
        return Finding("fails", summary, (), witness)
    which = a_state(step.model.system)
    if (assumptions := proof()) is not None:
        return Finding("proved", f"No step makes {which} negative.", assumptions)
    summary = f"No step was found that makes {which} negative, for {space.steps_text}."
    return negative_run(space) or Finding("no-counterexample", summary)


def unsigned_states(system: System) -> list[int]:
    """The indices of the states that must not be negative."""
    return [i for i in range(len(system.y)) if i not in system.signed]


def a_state(system: System) -> str:
    """How a summary refers to a state that must not be negative."""
    return "a state that is not signed" if system.signed else "a state"


def proved_positive(space: AuditSpace) -> Assumptions | None:
    """Try to prove positivity throughout the space. Return what the proof assumes, or None."""
    step = space.step
    claims = [x >= 0 for x in itertools.compress(step.next, space.unsigned)]
    return _by_continuation(space) if step.updates is None else establish(space, solved(step, claims))


def negative_run(space: AuditSpace) -> Finding | None:
    """Look for a negative state in runs from the model's initial values.

    A run can reach points that the search of single steps skips, such as those at which a rate is negative.
    """
    step, model = space.step, space.model
    if space.level_set_value is not None or not set(space.region.given) <= set(space.region.parameter_conditions):
        return None
    count = min(_LONGEST_RUN, WORK // (50 * step.cost))
    for h in space.round_steps().tolist() if count > 1 else ():
        if not space.is_unbroken(step.point(model.y0, h), count * h):
            break
        run = step.run(model.y0, (0.0, count * h), h)
        amounts = np.where(space.unsigned[:, None], run.y, 0)
        if k := int(np.argmax(amounts.min(axis=0) < 0)):
            i = int(amounts[:, k].argmin())
            value = float(space.precise_step(run.y[:, k - 1].tolist(), h, float(run.t[k - 1]))[i])
            if abs(value - run.y[i, k]) < -value / 100:
                name = model.states[i]
                return failed_run(step, f"{name} becomes {value:.6g}", h, model.y0, k, state=name, value=value)
    return None


def _by_continuation(space: AuditSpace) -> Assumptions | None:
    """Prove an implicit step positive, by following the solution of X_next = X + phi*difference as phi grows from 0.

    X_next cannot cross 0 if its difference is 0 or more whenever X_next is 0. When the first state reaches 0, the
    others are still 0 or more, so the proof may use their signs without assuming them.
    """
    step = space.step
    pairs = itertools.compress(zip(step.differences or (), step.next, strict=True), space.unsigned)
    inward = [substitute([d], {x: ZERO})[0] >= 0 for d, x in pairs]
    assumptions = establish(space, inward, nonnegative=(*step.y, *step.next))
    return None if assumptions is None else (*assumptions, HAS_SOLUTION)


def _without_value(space: AuditSpace) -> Witness | None:
    """Find a step of moderate length that divides by 0 or has no real value, as may happen where a state is 0."""
    step, count = space.step, max(8, min(1000, 1_000_000 // space.step.size))
    u = space.random(count)
    u[3 : 3 + len(step.y), ::2] -= 0.3  # This makes more of the sampled states exactly 0.
    points = space.points(np.maximum(u, 0), "typical")
    points[H] = np.minimum(points[H], max(float(f"{10 / space.rates[1]:.1g}"), space.steps[0]))
    defined = np.isfinite(stacked(evaluate(step.model.system.rhs, points), (count,))).all(axis=0)
    allowed = space.meets(points) & ~step.refuses(points)
    # An implicit step is tested at the first guess of its iteration, which is the current state.
    first = points | {x: points[y] for x, y in zip(step.next, step.y, strict=True)}
    lacking = defined & allowed & ~np.isfinite(stacked(evaluate(step.formulas, first), (count,))).all(axis=0)
    for k in np.flatnonzero(lacking)[:5]:
        point = one_point(first, k)
        # An overflow is not a missing value, and mpmath could take very long to evaluate it.
        growing = [node for node in walk(step.formulas) if node.op in ("exp", "exprel", "pow", "mul")]
        huge = any(1e100 < abs(value) < np.inf for value in evaluate(growing, point))
        huge |= any(value > 700 for value in evaluate([n.args[0] for n in growing if n.op[:3] == "exp"], point))
        with mpmath.workdps(DIGITS):
            if not huge and space.admits(point) and not all(map(mpmath.isfinite, evaluate_mp(step.formulas, point))):
                return Witness.at(step, point)
    return None
