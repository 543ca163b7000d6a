"""One step of a scheme as a map of the state: in floating point, in mpmath, and differentiated."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.equilibria.newton import Correction, Rows, newton, one_correction
from nsfd_core.expr.calculus import along, jacobian
from nsfd_core.expr.graph import (
    CONDITIONS,
    ONE,
    PHI,
    TIME,
    ZERO,
    Expr,
    H,
    const,
    is_stair,
    substitute,
    symbol,
    symbols_in,
    walk,
    where,
)
from nsfd_core.expr.matrices import eigenvalues, solved
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.routines import Routine, written_out
from nsfd_core.integrate.choice import Method, step_of
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model, Values
from nsfd_core.schemes.own_parameters import with_own_parameters
from nsfd_core.schemes.step import TUNED, Scheme, next_state
from nsfd_core.schemes.table import find_scheme
from nsfd_core.storage import PathLike

if TYPE_CHECKING:  # most checks make no run, and need not wait for the compiler to be imported
    from nsfd_core.integrate.integrator import Outcome
    from nsfd_core.integrate.methods.scheme import FixedScheme

Point = Mapping[Expr, Any]  # t, h, the states and the parameters, as numbers or as arrays of one shape

_MOST_NUMBERS = 15_000  # in one array
_MOST_IN_MATRICES, _MOST_DIFFERENTIATED = 2_000_000, 60  # numbers in a stack of them; and states
_SHORT_STEP = 1e-15
_IMPLICIT_COST = 300  # how much dearer Newton's method in Python is, per point, than arithmetic on arrays


class StepMap:
    """The step from (t, y) to the next y that `solve` takes, for a step that crosses no breakpoint.

    Its expressions are in t, h, the states, the parameters and the symbols of `denominators`. With `any_tuning`,
    the number that a scheme works out from the parameters stays a symbol too, so that a proof covers all its values.
    """

    def __init__(
        self,
        model: Model | PathLike,
        method: PathLike | Scheme,
        parameters: Values | None = None,
        initial: Values | None = None,
        denominator: str | None = None,
        any_tuning: bool = False,
    ) -> None:
        self.model = with_own_parameters(as_model(model), method).replace(parameters, initial)
        self.scheme = method if isinstance(method, Scheme) else find_scheme(method)
        self.denominator, self._any_tuning = denominator, any_tuning
        system = self.model.system
        self._step = step = step_of(self.scheme, system, denominator)
        self.y, self.next, self.names = system.y, next_state(system), SimpleNamespace(**system.scope)
        values = np.array([self.model.p + self.model.y0])
        self.tuned = {TUNED: float(step.tuning(system, values)[0])} if step.tuning else {}

        # As in a run, each condition on t is read inside the step.
        inside = substitute(system.switches, {TIME: TIME + H / 2})
        self._held = [where(switch, 1, 0) if switch.op in CONDITIONS else switch for switch in inside]
        self.differences = None if step.differences is None else self._read(step.differences)
        self.phi, self.past, self.is_iterated = step.phi, step.past, step.updates is None
        self.has_delays = bool(system.lags or self.past)  # then only `run` has a meaning

    # A run of a large model needs none of these, which have its linear solves written out.
    @cached_property
    def updates(self) -> tuple[Expr, ...] | None:
        return None if self._step.updates is None else self._read(self._step.updates)

    @cached_property
    def denominators(self) -> dict[Expr, Expr]:
        return dict(zip(self._step.denominators, self._read(self._step.denominators.values()), strict=True))

    @cached_property
    def errors(self) -> tuple[Expr, ...]:
        return self._read(check.condition for check in self._step.errors)

    def is_run_from(self, state: Iterable[float]) -> bool:
        """Whether a run from that start takes this very map. One with other totals may have another tuning."""
        if not self._step.tuning or self._any_tuning or self.denominator is not None:
            return True
        own = self._step.tuning(self.model.system, np.array([(*self.model.p, *state)], float))[0]
        return math.isclose(own, self.tuned[TUNED], rel_tol=1e-3)

    def _read(self, roots: Iterable[Expr]) -> tuple[Expr, ...]:
        system = self.model.system
        flags = dict(zip(system.piecewise.p[len(system.p) :], self._held, strict=True))
        conditions = {flag > 0: held.args[0] for flag, held in flags.items() if held.op == "where"}
        # A plain 0 would be folded into a division by it, in a branch that is never taken.
        tuned = {name: const(value) if value else Expr("sub", (ONE, ONE)) for name, value in self.tuned.items()}
        return tuple(
            substitute(system.held(written_out(roots)), flags | conditions | ({} if self._any_tuning else tuned))
        )

    def in_h(self, roots: Iterable[Expr], bounded: bool = False) -> list[Expr]:
        """`roots` with each denominator written out; `bounded` as in floating point."""
        phis = list(self.denominators)
        return substitute(roots, dict(zip(phis, self._read(self._step.in_h(phis, bounded)), strict=True)))

    @cached_property
    def stepper(self) -> FixedScheme:
        from nsfd_core.integrate.methods.scheme import FixedScheme

        return FixedScheme(self.model.system, self._step)

    def run(self, start: Iterable[float], span: tuple[float, float], h: float, times: Array | None = None) -> Outcome:
        """As `solve` runs it."""
        from nsfd_core.integrate.integrator import Integrator

        method = Method(self.scheme.name, self._step, h)
        if self.model.system.has_memory:
            method = method._replace(recipe=(self.scheme.name, self.denominator))
        values = np.array((*self.model.p, *start), float)
        run = Integrator.of(self.model.system, method).run(method, values, span, times)
        return run._replace(y=run.y[: len(self.y)])  # without the parameters that events set

    @cached_property
    def formulas(self) -> list[Expr]:
        """The next state as it is computed; if it is iterated, the residuals that it makes zero."""
        return exact_zeros(self._written, self.model.system.p)

    @cached_property
    def _written(self) -> list[Expr]:
        if self.updates is not None:
            return self.in_h(self.updates, bounded=True)
        sides = zip(self.y, self.differences or (), self.next, strict=True)
        return self.in_h((y + PHI * difference - x for y, difference, x in sides), bounded=True)

    @cached_property
    def slopes(self) -> list[list[Expr]]:
        """The Jacobian of `updates`, with the denominators held constant."""
        return [[row.get(j, ZERO) for j in range(len(self.y))] for row in jacobian(self.updates or (), self.y)]

    @cached_property
    def size(self) -> int:
        return len(walk(self._written)) + sum(5 * routine.size**2 for routine in self.routines)

    @cached_property
    def routines(self) -> list[Routine]:
        """Those that have no form in plain arithmetic, as a matrix function has none."""
        return [node.op for node in walk(self._written) if isinstance(node.op, Routine)]

    @property
    def has_costly_jacobian(self) -> bool:
        """That of a matrix function takes work that grows with the fourth power of the number of states."""
        return len(self.y) > _MOST_DIFFERENTIATED and bool(self.routines)

    @cached_property
    def has_corners(self) -> bool:
        """Whether the step chooses between branches by the state."""
        nodes = walk(self.in_h(self.updates or self.differences or ()))
        choices = [node for node in nodes if node.op in ("min", "max", "abs", "mod", *CONDITIONS) or is_stair(node)]
        return not symbols_in(*choices).isdisjoint((*self.y, *self.next))

    @property
    def cost(self) -> int:
        """The work of one step among many, in operations on arrays."""
        return self.size if self.updates is not None else _IMPLICIT_COST * (self.size + 200)

    def point(self, state: Iterable[Any], h: Any, t: Any = 0.0) -> dict[Expr, Any]:
        return {**self.model.bindings, **self.tuned, **dict(zip(self.y, state, strict=True)), H: h, TIME: t}

    def __call__(self, state: ArrayLike, h: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """The next state, or one column for each column of `state`; NaN where there is none."""
        return self.advance(self.point(*(np.asarray(item, dtype=float) for item in (state, h, t))))

    def advance(self, point: Point) -> Array:
        if self.updates is None:
            return self._by_engine(point)[0]
        shape = shape_of(point)
        values = evaluate([*self.formulas, *self._refusals], point)
        result = stacked(values[: len(self.y)], shape)
        return np.where(stacked(values[len(self.y) :], shape).any(axis=0), np.nan, result)

    def refuses(self, point: Point) -> Any:
        """Whether a run would stop there with the scheme's own error, as for a denominator of 0 or less."""
        return stacked(evaluate(self._refusals, point), shape_of(point)).any(axis=0)

    @cached_property
    def _refusals(self) -> list[Expr]:
        refusals = self.in_h([*self.errors, *(phi <= 0 for phi in self.denominators)], bounded=True)
        return exact_zeros(refusals, self.model.system.p)

    def status(self, point: Point) -> int:
        """What the engine reports for the step from one point: 0, or what `stepper.reason` explains."""
        return int(self._by_engine(point)[1].item())

    def _by_engine(self, point: Point) -> tuple[Array, Array]:
        from nsfd_core.integrate.state import NOT_FINITE

        size, shape = len(self.y), shape_of(point)
        inputs = evaluate([TIME, H, *self.y, *self.model.system.p, *self._held], point)
        rows = np.array(stacked(inputs, shape).reshape(len(inputs), -1).T, order="C")
        statuses = np.full(len(rows), NOT_FINITE)
        for k in np.flatnonzero(np.isfinite(rows).all(axis=1)):
            (t, h), state, p = np.split(rows[k], [2, 2 + size])
            state[:], statuses[k] = self.stepper.once(state, [*p.tolist(), *self.tuned.values()], t, h)
        return np.where(statuses, np.nan, rows[:, 2 : 2 + size].T).reshape(size, *shape), statuses.reshape(shape)

    def precise(self, state: Iterable[Any], h: Any, t: Any = 0.0) -> list[Any]:
        """The next state at mpmath's working precision."""
        return self.advance_precisely(self.point(state, h, t))

    def advance_precisely(self, point: Point) -> list[Any]:
        if self.updates is not None:
            return evaluate_mp(self.formulas, point)
        # The engine says which root is meant, and Newton's method gives it more digits.
        rounded = {name: float(value) for name, value in point.items()}
        start = self.advance(rounded)
        if not np.isfinite(start).all() and self._too_short_for_floats(point, rounded):
            start = np.array([rounded[y] for y in self.y])
        none = [mpmath.nan] * len(self.y)
        if not np.isfinite(start).all():
            return none

        tolerance = mpmath.eps**0.7 * max(float(np.abs(start).max()), math.ulp(0))

        def correction(x: Any, _: Rows) -> Correction:
            there = {**point, **dict(zip(self.next, x[0], strict=True))}
            try:
                step = list(-mpmath.lu_solve(self._by_next.precisely(there), evaluate_mp(self.formulas, there)))
            except (ZeroDivisionError, TypeError):  # how mpmath reports a singular matrix, and one with NaN
                step = none
            length = mpmath.fsum(step, absolute=True)
            return one_correction(length, step, length <= tolerance)

        found = newton(correction, np.array([list(map(mpmath.mpf, start.tolist()))]), 100, contraction=0.01)
        return found.x[0].tolist() if found.converged[0] else none

    def _too_short_for_floats(self, point: Point, rounded: Point) -> bool:
        """Whether a denominator such as 1 - exp(-h) is 0 by rounding alone. The root is then beside the state."""
        phis = self.in_h(self.denominators)
        lost = 0 < rounded[H] < _SHORT_STEP and min(evaluate(phis, rounded)) <= 0
        return bool(lost and all(phi > 0 for phi in evaluate_mp(phis, point)))

    @cached_property
    def _by_state(self) -> Tangent:
        return Tangent(self.formulas, self.y)

    @cached_property
    def _by_next(self) -> Tangent:
        return Tangent(self.formulas, self.next)

    def jacobian(self, state: ArrayLike, h: ArrayLike, t: ArrayLike = 0.0, following: Array | None = None) -> Array:
        """The derivative of the step, as (..., n, n). `following` saves an iteration, where it is known."""
        point = self.point(*(np.asarray(item, dtype=float) for item in (state, h, t)))
        if self.updates is not None:
            return self._by_state(point)
        point |= dict(zip(self.next, self.advance(point) if following is None else following, strict=True))
        return -solved(self._by_next(point), self._by_state(point))

    def precise_jacobian(self, state: Iterable[Any], h: Any, t: Any = 0.0) -> Any:
        point = self.point(state, h, t)
        if self.updates is not None:
            return self._by_state.precisely(point)
        point |= dict(zip(self.next, self.advance_precisely(point), strict=True))
        return -mpmath.inverse(self._by_next.precisely(point)) * self._by_state.precisely(point)

    def spectral_radius(self, state: ArrayLike, h: ArrayLike, t: ArrayLike = 0.0) -> Any:
        return np.abs(eigenvalues(self.jacobian(state, h, t))).max(axis=-1)[()]


class Tangent:
    """A Jacobian by one directional derivative, whose graph stays as small as the function's."""

    def __init__(self, roots: Sequence[Expr], variables: Sequence[Expr]) -> None:
        self.directions = [symbol(f"tangent.{k}") for k in range(len(variables))]
        self.slopes = along(roots, dict(zip(variables, self.directions, strict=True)))
        self._nodes = walk(self.slopes)
        largest = max((node.op.size for node in self._nodes if isinstance(node.op, Routine)), default=1)
        self._at_once = 1 + min(_MOST_NUMBERS, _MOST_IN_MATRICES // largest**2) // len(variables)
        last_use = {arg: node for node in self._nodes for arg in node.args} | dict.fromkeys(self.slopes)
        self._spent = {node: {arg for arg in node.args if last_use[arg] is node} for node in self._nodes}

    @np.errstate(all="ignore")
    def _evaluated(self, values: dict[Expr, Any]) -> list[Any]:
        """Each array is let go after its last use, so that the next one reuses memory which is still in the cache."""
        for node in self._nodes:
            if node.op == "const":
                values[node] = float(node.value)
            elif node not in values:
                values[node] = OPERATORS[node.op].value(*[values[arg] for arg in node.args])
                for arg in self._spent[node]:
                    del values[arg]
        return [values[slope] for slope in self.slopes]

    def __call__(self, point: Point) -> Array:
        shape, units = shape_of(point), dict(zip(self.directions, np.eye(len(self.directions)), strict=True))
        columns = {name: np.broadcast_to(x, shape).reshape(-1, 1) for name, x in point.items() if np.ndim(x)}
        result = np.empty((math.prod(shape), len(self.slopes), len(units)))
        for first in range(0, len(result), self._at_once):
            part = slice(first, first + self._at_once)
            values = {**point, **units, **{name: column[part] for name, column in columns.items()}}
            for i, slope in enumerate(self._evaluated(values)):
                result[part, i] = slope
        return result.reshape(*shape, *result.shape[1:])

    def precisely(self, point: Point) -> Any:
        units = ({v: int(v is chosen) for v in self.directions} for chosen in self.directions)
        return mpmath.matrix([evaluate_mp(self.slopes, {**point, **unit}) for unit in units]).T


def shape_of(point: Point) -> tuple[int, ...]:
    return np.broadcast_shapes(*{np.shape(value) for value in point.values()})


def stacked(values: Sequence[Any], shape: tuple[int, ...]) -> Array:
    result = np.empty((len(values), *shape))
    for k, value in enumerate(values):
        result[k] = value
    return result
