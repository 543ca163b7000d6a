"""One step of a scheme as a function of the state: as formulas, in floating point, in mpmath, and its Jacobian."""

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
    is_staircase,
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

if TYPE_CHECKING:  # Most checks make no run, so they should not have to wait for the compiler's import.
    from nsfd_core.integrate.integrator import Outcome
    from nsfd_core.integrate.methods.scheme import FixedScheme

Point = Mapping[Expr, Any]  # t, h, the states and the parameters, as numbers or as arrays of one shape

UNFOLDED_ZERO = Expr("sub", (ONE, ONE))  # Unlike ZERO, it is not simplified away, and may stand in a divisor.
_MOST_NUMBERS, _MOST_IN_MATRICES = 15_000, 2_000_000  # the most numbers in one array, and in one stack of matrices
_MOST_DIFFERENTIATED = 60  # With more states, the Jacobian of a matrix function costs too much.
_SHORT_STEP = 1e-15
_IMPLICIT_COST = 300  # the cost per point of Newton's method, relative to explicit formulas on arrays


class StepMap:
    """The step from (t, y) to the next y that `solve` takes, for a step that crosses no breakpoint.

    Its formulas are in t, h, the states, the parameters and the symbols of `denominators`. Calling it takes a step.

    Args:
        model: A `Model`, the path of a model file, or a name from the catalog.
        method: The name of a fixed-step method, the path of a scheme file, or a `Scheme`.
        parameters: Parameter values that replace the model's.
        initial: Initial values that replace the model's.
        denominator: An expression in h that replaces the scheme's denominator function.
        any_tuning: Whether q stays a symbol, so that a proof covers all its values. Some schemes compute such a
            constant from the model's parameters and initial values before a run.

    Attributes:
        y: The symbols of the states.
        next: The symbols of the states after the step.
        names: The symbol of each of the model's names, as an attribute.
        differences: The right-hand sides of (X_next - X)/phi = ..., if the scheme is stated in that form.
        tuned: The symbol q with its value, if the scheme has such a constant.
        has_delays: Whether the step reads earlier steps. If it does, only `run` is meaningful.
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

        # As in a run, each condition on t is evaluated at the middle of the step.
        inside = substitute(system.switches, {TIME: TIME + H / 2})
        self._switches = [where(switch, 1, 0) if switch.op in CONDITIONS else switch for switch in inside]
        self.differences = None if step.differences is None else self._read(step.differences)
        self.phi, self.past, self.is_iterated = step.phi, step.past, step.updates is None
        self.has_delays = bool(system.lags or self.past)

    @cached_property
    def updates(self) -> tuple[Expr, ...] | None:
        """The formula of each next state, or None for an implicit step that is solved by iteration.

        The formulas are built on first use, because writing out the linear solves of a large model is slow.
        """
        return None if self._step.updates is None else self._read(self._step.updates)

    @cached_property
    def denominators(self) -> dict[Expr, Expr]:
        """The symbol of each denominator function, with its formula."""
        return dict(zip(self._step.denominators, self._read(self._step.denominators.values()), strict=True))

    @cached_property
    def errors(self) -> tuple[Expr, ...]:
        """The conditions under which the scheme stops a run with an error."""
        return self._read(check.condition for check in self._step.errors)

    def is_run_from(self, state: Iterable[float]) -> bool:
        """Whether a run from the initial values `state` uses this same step. Other totals may give it another q."""
        if not self._step.tuning or self._any_tuning or self.denominator is not None:
            return True
        q = self._step.tuning(self.model.system, np.array([(*self.model.p, *state)], float))[0]
        return math.isclose(q, self.tuned[TUNED], rel_tol=1e-3)

    def _read(self, roots: Iterable[Expr]) -> tuple[Expr, ...]:
        """`roots` in plain arithmetic: with linear solves and conditions on t written out, and q put in."""
        system = self.model.system
        flags = dict(zip(system.piecewise.p[len(system.p) :], self._switches, strict=True))
        conditions = {flag > 0: value.args[0] for flag, value in flags.items() if value.op == "where"}
        # For q = 0, a plain 0 would raise a division by zero in a branch that is never taken.
        tuned = {q: const(x) if x else UNFOLDED_ZERO for q, x in self.tuned.items() if not self._any_tuning}
        return tuple(substitute(system.freeze_switches(written_out(roots)), flags | conditions | tuned))

    def at_fixed_point(self, roots: Iterable[Expr]) -> list[Expr]:
        """`roots` with each next state replaced by the current state."""
        return substitute(roots, dict(zip(self.next, self.y, strict=True)))

    def in_h(self, roots: Iterable[Expr], bounded: bool = False) -> list[Expr]:
        """`roots` with each denominator written out in h. With `bounded`, it is capped as in a floating-point run."""
        phis = list(self.denominators)
        return substitute(roots, dict(zip(phis, self._read(self._step.in_h(phis, bounded)), strict=True)))

    @cached_property
    def stepper(self) -> FixedScheme:
        from nsfd_core.integrate.methods.scheme import FixedScheme

        return FixedScheme(self.model.system, self._step, name=self.scheme.name)

    def run(self, start: Iterable[float], span: tuple[float, float], h: float, times: Array | None = None) -> Outcome:
        """Run the scheme as `solve` would, from the initial values `start`. Return every step, or only `times`."""
        from nsfd_core.integrate.integrator import Integrator

        method = Method(self.scheme.name, self._step, h)
        if self.model.system.has_memory:
            method = method._replace(recipe=(self.scheme.name, self.denominator))
        values = np.array((*self.model.p, *start), float)
        run = Integrator.of(self.model.system, method).run(method, values, span, times)
        return run._replace(y=run.y[: len(self.y)])  # The further rows hold the parameters that events set.

    @cached_property
    def formulas(self) -> list[Expr]:
        """The formulas that a run evaluates: the next states, or for an implicit step the residuals that must be 0."""
        return exact_zeros(self._written, self.model.system.p)

    @cached_property
    def _written(self) -> list[Expr]:
        if self.updates is not None:
            return self.in_h(self.updates, bounded=True)
        equations = zip(self.y, self.differences or (), self.next, strict=True)
        return self.in_h((y + PHI * difference - x for y, difference, x in equations), bounded=True)

    @cached_property
    def update_jacobian(self) -> list[list[Expr]]:
        """The Jacobian of `updates`, with the denominators held constant."""
        return [[row.get(j, ZERO) for j in range(len(self.y))] for row in jacobian(self.updates or (), self.y)]

    @cached_property
    def size(self) -> int:
        """The number of operations in one step."""
        return len(walk(self._written)) + sum(5 * routine.size**2 for routine in self.routines)

    @cached_property
    def routines(self) -> list[Routine]:
        """The operations in the step that cannot be written in plain arithmetic, such as a matrix function."""
        return [node.op for node in walk(self._written) if isinstance(node.op, Routine)]

    @property
    def has_costly_jacobian(self) -> bool:
        """Whether the step has a large matrix function, whose Jacobian costs the fourth power of the state count."""
        return len(self.y) > _MOST_DIFFERENTIATED and bool(self.routines)

    @cached_property
    def has_corners(self) -> bool:
        """Whether the step has a min, max, abs, jump or condition that depends on the state, and so is not smooth."""
        nodes = walk(self.in_h(self.updates or self.differences or ()))
        choices = [node for node in nodes if node.op in ("min", "max", "abs", "mod", *CONDITIONS) or is_staircase(node)]
        return not symbols_in(*choices).isdisjoint((*self.y, *self.next))

    @property
    def cost(self) -> int:
        """The work of evaluating the step at one point of a large batch, in arithmetic operations."""
        return self.size if self.updates is not None else _IMPLICIT_COST * (self.size + 200)

    def point(self, state: Iterable[Any], h: Any, t: Any = 0.0) -> dict[Expr, Any]:
        """The value of every symbol in the step's formulas, with the model's parameter values."""
        return {**self.model.bindings, **self.tuned, **dict(zip(self.y, state, strict=True)), H: h, TIME: t}

    def __call__(self, state: ArrayLike, h: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """The next state, or one column for each column of `state`; NaN where there is none."""
        return self.advance(self.point(*(np.asarray(item, dtype=float) for item in (state, h, t))))

    def advance(self, point: Point) -> Array:
        """The next state from each point; NaN where a run would stop with an error."""
        if self.updates is None:
            return self._by_stepper(point)[0]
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

    def failure_reason(self, point: Point) -> str:
        """The message with which a run would stop at the point."""
        return self.stepper.reason(int(self._by_stepper(point)[1].item()))

    def _by_stepper(self, point: Point) -> tuple[Array, Array]:
        """The next state and the status at each point, from the stepper that a run uses."""
        from nsfd_core.integrate.state import Status

        size, shape = len(self.y), shape_of(point)
        inputs = evaluate([TIME, H, *self.y, *self.model.system.p, *self._switches], point)
        rows = np.array(stacked(inputs, shape).reshape(len(inputs), -1).T, order="C")
        statuses = np.full(len(rows), Status.NOT_FINITE)
        for k in np.flatnonzero(np.isfinite(rows).all(axis=1)):
            (t, h), state, p = np.split(rows[k], [2, 2 + size])
            state[:], statuses[k] = self.stepper.single_step(state, [*p.tolist(), *self.tuned.values()], t, h)
        return np.where(statuses, np.nan, rows[:, 2 : 2 + size].T).reshape(size, *shape), statuses.reshape(shape)

    def precise(self, state: Iterable[Any], h: Any, t: Any = 0.0) -> list[Any]:
        """The next state at mpmath's working precision."""
        return self.advance_precisely(self.point(state, h, t))

    def advance_precisely(self, point: Point) -> list[Any]:
        """The next state from one point at mpmath's working precision; NaN if there is none."""
        if self.updates is not None:
            return evaluate_mp(self.formulas, point)
        # The floating-point step picks the solution that a run would take, and Newton's method refines it.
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
            except (ZeroDivisionError, TypeError):  # mpmath raises these for a singular matrix and for NaN.
                step = none
            length = mpmath.fsum(step, absolute=True)
            return one_correction(length, step, length <= tolerance)

        found = newton(correction, np.array([list(map(mpmath.mpf, start.tolist()))]), 100, contraction=0.01)
        return found.x[0].tolist() if found.converged[0] else none

    def _too_short_for_floats(self, point: Point, rounded: Point) -> bool:
        """Whether a denominator such as 1 - exp(-h) is 0 by rounding alone, so that the step barely moves."""
        phis = self.in_h(self.denominators)
        lost = 0 < rounded[H] < _SHORT_STEP and min(evaluate(phis, rounded)) <= 0
        return bool(lost and all(phi > 0 for phi in evaluate_mp(phis, point)))

    @cached_property
    def _by_state(self) -> JacobianFunction:
        return JacobianFunction(self.formulas, self.y)

    @cached_property
    def _by_next(self) -> JacobianFunction:
        return JacobianFunction(self.formulas, self.next)

    def jacobian(self, state: ArrayLike, h: ArrayLike, t: ArrayLike = 0.0, following: Array | None = None) -> Array:
        """The step's Jacobian, of shape (..., n, n). If the next state is known, pass it as `following`."""
        point = self.point(*(np.asarray(item, dtype=float) for item in (state, h, t)))
        if self.updates is not None:
            return self._by_state(point)
        point |= dict(zip(self.next, self.advance(point) if following is None else following, strict=True))
        return -solved(self._by_next(point), self._by_state(point))

    def precise_jacobian(self, state: Iterable[Any], h: Any, t: Any = 0.0) -> Any:
        """The step's Jacobian at mpmath's working precision."""
        point = self.point(state, h, t)
        if self.updates is not None:
            return self._by_state.precisely(point)
        point |= dict(zip(self.next, self.advance_precisely(point), strict=True))
        return -mpmath.inverse(self._by_next.precisely(point)) * self._by_state.precisely(point)

    def spectral_radius(self, state: ArrayLike, h: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The largest modulus of an eigenvalue of the step's Jacobian."""
        return np.abs(eigenvalues(self.jacobian(state, h, t))).max(axis=-1)[()]


class JacobianFunction:
    """The Jacobian of `roots` with respect to `variables`, as a function of a point.

    Only one directional derivative is built as a formula, and it is evaluated along every unit vector at once. Its
    size is then about that of `roots`, where a formula for each entry would be n times larger.
    """

    def __init__(self, roots: Sequence[Expr], variables: Sequence[Expr]) -> None:
        self.directions = [symbol(f"tangent.{k}") for k in range(len(variables))]
        self.derivatives = along(roots, dict(zip(variables, self.directions, strict=True)))
        self._nodes = walk(self.derivatives)
        largest = max((node.op.size for node in self._nodes if isinstance(node.op, Routine)), default=1)
        self._at_once = 1 + min(_MOST_NUMBERS, _MOST_IN_MATRICES // largest**2) // len(variables)
        last_use = {arg: node for node in self._nodes for arg in node.args} | dict.fromkeys(self.derivatives)
        self._last_used = {node: {arg for arg in node.args if last_use[arg] is node} for node in self._nodes}

    @np.errstate(all="ignore")
    def _evaluated(self, values: dict[Expr, Any]) -> list[Any]:
        """Evaluate the derivatives. Each array is freed after its last use, so that the next reuses cached memory."""
        for node in self._nodes:
            if node.op == "const":
                values[node] = float(node.value)
            elif node not in values:
                values[node] = OPERATORS[node.op].value(*[values[arg] for arg in node.args])
                for arg in self._last_used[node]:
                    del values[arg]
        return [values[node] for node in self.derivatives]

    def __call__(self, point: Point) -> Array:
        shape, units = shape_of(point), dict(zip(self.directions, np.eye(len(self.directions)), strict=True))
        columns = {name: np.broadcast_to(x, shape).reshape(-1, 1) for name, x in point.items() if np.ndim(x)}
        result = np.empty((math.prod(shape), len(self.derivatives), len(units)))
        for first in range(0, len(result), self._at_once):
            part = slice(first, first + self._at_once)
            values = {**point, **units, **{name: column[part] for name, column in columns.items()}}
            for i, row in enumerate(self._evaluated(values)):
                result[part, i] = row
        return result.reshape(*shape, *result.shape[1:])

    def precisely(self, point: Point) -> Any:
        units = ({v: int(v is chosen) for v in self.directions} for chosen in self.directions)
        return mpmath.matrix([evaluate_mp(self.derivatives, {**point, **unit}) for unit in units]).T


def one_point(points: Point, k: int = 0) -> dict[Expr, float]:
    """The k-th of a batch of points, or the only one, in plain floats."""
    return {name: float(np.ravel(x)[k] if np.ndim(x) else x) for name, x in points.items()}


def shape_of(point: Point) -> tuple[int, ...]:
    """The shape of a batch of points."""
    return np.broadcast_shapes(*{np.shape(value) for value in point.values()})


def stacked(values: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """The `values`, each broadcast to `shape`, as the rows of one array."""
    result = np.empty((len(values), *shape))
    for k, value in enumerate(values):
        result[k] = value
    return result
