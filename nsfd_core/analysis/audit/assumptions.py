"""Read the assumptions of an audit (--assume) into a region to check, and find parameter values that meet them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.audit.counterexamples import DIGITS, between, suspects
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.proof.proofs import prove
from nsfd_core.analysis.stepmap import Point, StepMap, shape_of, stacked
from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import COMPARISONS, ONE, PHI, TIME, ZERO, Expr, H, call, substitute, symbols_in
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import condition_template
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.templates import expand, free_indices, if_defined
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.schemes.step import step_scope

_FORM = 'Write a comparison, such as "b1 <= 1" or "h < 1/mu"; join several with "and".'
_SPREADS = (10.0, 1e3, 1e12, 1e100)  # Values are sought within each factor of the model's, in turn.


def as_texts(assume: str | Iterable[str]) -> tuple[str, ...]:
    if not isinstance(assume, Iterable):
        raise InputError('assume must be a comparison as text or a list of them, such as ["b1 <= 1"].')
    return (assume,) if isinstance(assume, str) else tuple(assume)


def assumed(
    step: StepMap, texts: Sequence[str], for_all: bool, facts: Sequence[Expr] | None = None
) -> tuple[StepMap, Region]:
    """The step at parameter values that meet the assumptions, and the region that the assumptions describe.

    The comparisons are read from `texts`, unless they are passed as `facts`. An assumption on the parameters alone
    implies `for_all`, because at fixed parameter values it would be simply true or false.
    """
    system = step.model.system
    facts = [fact for text in texts for fact in facts_in(step, text)] if facts is None else facts
    parameters, current = set(system.p), step.model.bindings
    free = bool(parameters) and (for_all or any(symbols_in(fact) <= parameters for fact in facts))
    tied = _solve_equalities([fact for fact in facts if fact.op == "eq"], system.p)
    given = [fact for fact in facts if fact.op != "eq"]
    for name, value in tied.items():
        if current[name] >= 0 and not prove(value >= 0, real=[p for p in system.p if current[p] < 0]):
            given.append(value > 0)
    if facts:
        values = _feasible_point(step, given, tied, free)
        if values is None:
            raise _infeasible(step, texts, substitute(given, tied), free)
        if changed := {name.value: values[name] for name in system.p if values[name] != current[name]}:
            with located(f"at {listing(f'{p} = {x:g}' for p, x in changed.items())}, which meets the assumptions"):
                step = at_parameters(step, changed)
    conditions = [fact for fact in given if symbols_in(fact) <= parameters]
    return step, Region("all" if free else (), _step_range(given), given, tied=tied, parameter_conditions=conditions)


def at_parameters(step: StepMap, values: Mapping[str, float]) -> StepMap:
    """The same step at other parameter values. Raises InputError if a rate or an initial value is then negative."""
    step = StepMap(step.model, step.scheme, values, None, step.denominator)
    check_rates(step.model, 0.0)
    return step


def facts_in(
    step: StepMap, text: str, names: Mapping[str, Expr] | None = None, in_every_cell: bool = False
) -> Iterator[Expr]:
    """The comparisons in an assumption. With `in_every_cell`, one such as "u <= 1" gives one for each cell."""
    with located(f"assumption {quoted(text)}"):
        if not isinstance(text, str):
            raise InputError(f"it is not text. {_FORM}")
        scope = step_scope(step.model.system) | dict(names or {})
        later = "an assumption is about the start of a step, so it cannot use a next state."
        scope |= {name: later for name, meaning in scope.items() if any(meaning is x for x in step.next)}
        r0 = None
        if "R0" in text and "R0" not in scope:
            from nsfd_core.analysis.equilibria.formulas import r0_in_parameters, without_root

            r0 = r0_in_parameters(step.model)
            scope["R0"] = r0 or "the model has no formula for R0. Write the condition in its parameters."
        stack = _conditions(text, scope, in_every_cell)
        while stack:
            fact = stack.pop()
            if fact.op == "and":
                stack += fact.args[::-1]
            elif fact.op == "not" and fact.args[0].op in ("lt", "le"):
                stack.append(_opposite(fact.args[0]))
            elif fact.op not in COMPARISONS:
                raise InputError(f'"or" and "!=" cannot be assumed: audit each case by itself. {_FORM}')
            elif PHI in symbols_in(fact) and PHI not in step.denominators:
                raise InputError(f"{step.scheme.name} has no single denominator phi. Write the assumption in h.")
            elif r0 is not None and {*fact.args} == {r0, ONE}:  # The prover does better without R0's square root.
                yield call(fact.op, *(without_root(side) for side in fact.args))
            else:
                yield fact


def _opposite(inequality: Expr) -> Expr:
    return call("le" if inequality.op == "lt" else "lt", *inequality.args[::-1])


def _conditions(text: str, scope: Mapping[str, Any], in_every_cell: bool) -> list[Expr]:
    if not any(sign in text for sign in ("<", ">", "==", "!=", "≤", "≥", "≠")):
        raise InputError(f"it compares nothing. {_FORM} Equality is written ==.")
    written = condition_template(text, scope)
    return list(map(if_defined, expand(written, free_indices(written) if in_every_cell else (), scope).flat))[::-1]


def _solve_equalities(equalities: Sequence[Expr], parameters: Sequence[Expr]) -> dict[Expr, Expr]:
    """Solve each equality for one parameter, since a random search would never meet an equality by chance."""
    tied: dict[Expr, Expr] = {}
    for fact in equalities:
        left, right = substitute(fact.args, tied)
        if (difference := left - right) is ZERO:
            continue
        if difference.op == "const":
            raise InputError(f"nothing meets the assumptions: {quoted(fact)} contradicts them. Drop or weaken one.")
        names = [p for side in (left, right) for p in parameters if p in symbols_in(side)]
        linear = [p for p in names if p not in symbols_in(d := derivative(difference, p)) and d is not ZERO]
        if not (linear and symbols_in(difference) <= set(parameters)):
            raise InputError(
                f"assumption {quoted(fact)}: an equality must be in the parameters alone, and linear in one of them. "
                "Solve it for a parameter, or assume an inequality."
            )
        name = linear[0]
        value = -substitute([difference], {name: ZERO})[0] / derivative(difference, name)
        tied = dict(zip(tied, substitute(tied.values(), {name: value}), strict=True)) | {name: value}
    return tied


def _step_range(given: Sequence[Expr]) -> tuple[float, float] | None:
    """The range of h that is left by the assumptions that compare h with a number, or None if there are none."""
    bounds = [fact.args for fact in given if symbols_in(fact) == {H}]
    lows = [float(evaluate([a], {})[0]) for a, b in bounds if b is H and not symbols_in(a)]
    highs = [float(evaluate([b], {})[0]) for a, b in bounds if a is H and not symbols_in(b)]
    low = max([0.0, *lows])
    return (low, min(highs, default=max(1e6, 1e4 * low))) if low or highs else None


def _feasible_point(step: StepMap, given: Sequence[Expr], tied: Mapping[Expr, Expr], free: bool) -> Point | None:
    """A point at which every assumption holds, and which keeps as many of the model's values as it can."""
    system = step.model.system
    facts = substitute(step.in_h(given), tied)
    current = step.point(step.model.y0, 1.0)
    used = symbols_in(*facts)
    names = [name for name in current if name in used and (free or name not in system.p)]
    signed = {system.y[i] for i in system.signed}

    def holds(point: Mapping[Expr, Any]) -> bool:
        with mpmath.workdps(DIGITS):  # An assumption must not hold by rounding alone.
            return all(evaluate(facts, point)) and all(evaluate_mp(facts, {x: float(point[x]) for x in used}))

    def place(u: Array, spread: float) -> dict[Expr, Any]:
        point = dict(current)
        for name, x in zip(names, u, strict=True):
            sign, x = (np.sign(2 * x - 1), np.abs(2 * x - 1)) if name in signed else (1, x)
            point[name] = sign * (current[name] or 1.0) * between(x, 1 / spread, spread)
        return point

    def shortfall(spread: float, u: Array) -> Array:
        point = place(u, spread)
        sides = stacked(evaluate([side for fact in facts for side in fact.args], point), shape_of(point))
        with np.errstate(all="ignore"):
            excess = np.nan_to_num((sides[::2] - sides[1::2]) / (np.abs(sides[::2]) + np.abs(sides[1::2])), nan=1)
        return np.where(excess.max(axis=0) < 0, excess.max(axis=0), np.maximum(excess, 0).sum(axis=0))[None]

    def trials() -> Iterator[dict[Expr, Any]]:
        yield current
        for fact in facts:  # Try each bound itself, which may be the only value that is allowed.
            for name, bound in (fact.args, fact.args[::-1]):
                if name in names and (value := evaluate([bound], current)[0]) * (current[name] or 1) > 0:
                    yield current | {name: value}
        for spread in _SPREADS if names else ():
            for u in suspects(functools.partial(shortfall, spread), len(names), 20_000):
                yield place(u, spread)

    if (point := next(filter(holds, trials()), None)) is None:
        return None
    for name in names:
        plain = [current[name], *(float(f"{point[name]:.{digits}g}") for digits in range(1, 12))]
        point = next(filter(holds, (point | {name: value} for value in plain)), point)
    point |= dict(zip(tied, evaluate(tied.values(), point), strict=True))
    return {name: float(value) for name, value in point.items()} if all(map(math.isfinite, point.values())) else None


def _infeasible(step: StepMap, texts: Sequence[str], given: Sequence[Expr], free: bool) -> InputError:
    """The error for assumptions that no point was found to meet. It says whether they provably contradict."""
    system, current = step.model.system, step.model.bindings
    signs: dict[str, Any] = {
        "values": None if free else current,
        "nonnegative": [*step.y, *(p for p in system.p if not current[p])],
        "real": [TIME, *(system.y[i] for i in system.signed), *(p for p in system.p if current[p] < 0)],
    }
    impossible = any(prove(_opposite(x), given=[*given[:k], *given[k + 1 :]], **signs) for k, x in enumerate(given))
    what = "nothing meets" if impossible else "a search found nothing that meets"
    among = "Each parameter keeps the sign that it has in the model" if free else "The parameters are held fixed"
    if symbols_in(*given) - set(system.p):
        among += ", h is above 0, and no state is negative unless it is signed"
    remedy = "Drop or weaken one" + ("" if impossible else ", or set the parameters to values that meet them")
    return InputError(f"{what} the assumptions {listing(map(quoted, texts))}. {among}. {remedy}.")
