"""The scheme locally-exact, whose denominator is a matrix:

    y_next = y + h phi1(h J) f(y),   phi1(z) = (exp(z) - 1)/z,   J = f'(y).

This is the exponential Rosenbrock–Euler step, which Cieśliński calls locally exact, and which is called the exact step
below. It can make a state negative, or overshoot far beyond the range in which the linearisation holds. It is then
blended with a short, safe step that does neither. Both steps preserve each linear invariant and each equilibrium, so
the blend does too.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

from nsfd_core.errors import InputError
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import (
    ONE,
    TIME,
    ZERO,
    Expr,
    H,
    call,
    const,
    maximum,
    minimum,
    sqrt,
    substitute,
    total,
    where,
)
from nsfd_core.expr.signs import nonnegative
from nsfd_core.model.system import System
from nsfd_core.schemes.exponential import phi1
from nsfd_core.schemes.pesn import empty_source_checks
from nsfd_core.schemes.reductions import largest, least
from nsfd_core.schemes.step import Check, Step

MOST_STATES = 300
RESERVE = Fraction(1, 2)  # A state that limits a blend keeps at most this fraction of its safe value.
SHORTENED = Fraction(9, 10)  # A run warns if it takes less than this fraction of the exact step.
_ROUNDING = Fraction(1, 2**48)  # A further reserve, so that rounding cannot make a state negative or exactly 0.
_TINY, _HUGE = 1e-290, 1e290  # Outside this range, underflow or overflow would spoil the blending fraction.
_LEAST_LOSS = 1e-250  # Smaller losses are skipped, since they lead to subnormal numbers, which are 30 times as slow.


def locally_exact(system: System) -> Step:
    """The step of locally-exact. It is of order 2, and exact on a linear model with constant coefficients.

    For every h it is positive, also in floating point, and preserves every linear invariant. Each equilibrium is a
    fixed point, and is locally stable exactly when it is in the model.

    The safe step is itself a blend. A short Euler step is positive but may be unstable, so it is moved as far as
    possible toward the linearised model's solution at the same short time, which has the model's stability. That
    solution is computed only in a step that needs blending.
    """
    if (size := len(system.y) - system.counters) > MOST_STATES:
        raise InputError(
            f"the model has {size:,} states, and this method takes up to {MOST_STATES}: the work in a step grows with "
            'the cube of that number. Use "mprk22", "mprk43" or "nsfd", whose steps are sparse, or "auto".'
        )
    model = _LocalLinearModel(system)
    y, f = system.y, model.f
    exact = model.solution(H, long=True)
    trusted = where(total(_abs(x) for x in exact) < _HUGE, model.trusted_fraction(exact), 0)

    losses = largest(where(y[i] > 0, -f[i] / y[i], 0) for i in model.bounded)
    short = H / (1 + 2 * H * maximum(model.rate, losses))
    reach = model.trusted_fraction([a + short * b for a, b in zip(y, f, strict=True)])
    short *= where(reach > 0, reach / (4 - 3 * reach), 1)  # This leaves most of the trusted range to the exact step.
    euler = [where(call("and", b < 0, short * b >= -_LEAST_LOSS), a, a + short * b) for a, b in zip(y, f, strict=True)]
    exact_is_safe = call("and", trusted >= 1, largest(-exact[i] for i in model.bounded) <= 0)
    safe, _ = model.blend(euler, model.solution(where(exact_is_safe, 0, short)), where(exact_is_safe, 0, 1))
    result, fraction = model.blend(safe, exact, trusted)

    checks = empty_source_checks(system, H / (1 + H * model.rate))
    middle = {TIME: TIME + H / 2, model.rate: model.rate}  # model.rate is already evaluated at t + h/2.
    conditions = substitute([check.condition for check in checks], middle)
    errors = tuple(Check(condition, check.message) for condition, check in zip(conditions, checks, strict=True))
    return Step(tuple(result), {}, errors=errors, warnings=_far_from_linear(model, result, fraction))


def _far_from_linear(model: _LocalLinearModel, result: Sequence[Expr], fraction: Expr) -> tuple[Check, ...]:
    """The warnings for a shortened step, and for a counted flow that is negative in a step.

    A counter records what the step really moves, and a linearised flow can run backwards while all states are positive.
    """
    y, size = model.y, model.size
    counters = [i for i in range(size, len(y)) if nonnegative(model.system.rhs[i])]
    reason, remedy = "at this h the model is far from linear within some step, so ", ". Use a smaller h."
    shortened = Check(
        call("and", fraction < SHORTENED, total(map(_abs, model.f[:size])) > 0),
        f"{reason}locally-exact shortened that step to keep it positive and bounded. The run may lag behind the "
        f"model, and its peaks may be wrong{'. A counted flow may be negative' * bool(counters)}{remedy}",
    )
    if not counters:
        return (shortened,)
    backwards = largest(y[i] - result[i] for i in counters) > 1e-12 * total(map(_abs, y[:size]))
    return shortened, Check(backwards, f"{reason}under locally-exact a counted flow is negative in that step{remedy}")


class _LocalLinearModel:
    """The right-hand sides `f` and their Jacobian `J` at the current state and at t + h/2, which gives order 2."""

    def __init__(self, system: System) -> None:
        self.system, self.y, self.size = system, system.y, len(system.y) - system.counters
        self.bounded = [i for i in range(self.size) if i not in system.signed]
        self.f = substitute(system.rhs, {TIME: TIME + H / 2})
        singular = any(node.op in ("sqrt", "pow", "div", "log", "asin", "acos", "acosh") for node in system.nodes)
        self.J = J = jacobian(self.f, self.y, finite=singular)
        # An estimate of the size of the eigenvalues that does not depend on the units of the states.
        products = (_abs(x * J[j][i]) for i, row in enumerate(J) for j, x in row.items() if i in J[j])
        self.rate = sqrt(total(products) + _TINY)
        self.totals = system.changing_totals
        self.invariants = self._invariants()
        self.matrix = self._stabilised()

    def _invariants(self) -> list[tuple[dict[int, Expr], dict[int, Expr]]]:
        """The weights w of each linear invariant w'y, and a direction u with w'u = 1 along which to correct rounding.

        Each state's entry in u is proportional to the state's size, so an empty state stays empty. Invariants that
        share states are made orthogonal in the inner product of those sizes, so that correcting one leaves the others
        alone. A total with N' = inflow - mu N counts as an invariant too, with its change as an extra unknown.
        """
        sizes = [_abs(y) + _abs(f) * (1 / self.rate) for y, f in zip(self.y, self.f, strict=True)]
        weights = [{i: const(w) for i, w in row.items()} for row in self.system.conserved]
        for extra, N in enumerate(self.totals, len(self.y)):
            weights.append(dict.fromkeys(N.weights, ONE) | {extra: -ONE})
            sizes.append(ZERO)
        found: list[tuple[dict[int, Expr], dict[int, Expr]]] = []
        for w in weights:
            for earlier, u in found:
                if (overlap := total(x * w[i] for i, x in u.items() if i in w)) is not ZERO:
                    w |= {i: w.get(i, ZERO) - overlap * x for i, x in earlier.items()}
            scale = 1 / (total(x * x * sizes[i] for i, x in w.items()) + _TINY)
            found.append((w, {i: x * sizes[i] * scale for i, x in w.items() if sizes[i] is not ZERO}))
        return found

    def _stabilised(self) -> dict[tuple[int, int], Expr]:
        """The matrix J - rate u w', with a term for each invariant (Baumgarte's stabilisation).

        Since w'f = 0 and w'J = 0, the extra terms change no step in exact arithmetic. They make a rounding error in w'f
        decay, where a long step would otherwise multiply it by h.
        """
        matrix = {(i, j): x for i, row in enumerate(self.J) for j, x in row.items()}
        matrix |= {(extra, extra): -N.rate for extra, N in enumerate(self.totals, len(self.y))}
        for w, u in self.invariants:
            for i, j in itertools.product(u, w):
                matrix[i, j] = matrix.get((i, j), ZERO) - self.rate * u[i] * w[j]
        return matrix

    def solution(self, time: Expr, long: bool = False) -> list[Expr]:
        """The solution of the linearised model after that `time`.

        In exact arithmetic no invariant changes. Over a `long` time, rounding in the matrix function can change one by
        far more than the states' own rounding if J is nearly defective, so that change is removed.
        """
        totals = [N.inflow - N.rate * total(self.y[i] for i in N.weights) for N in self.totals]
        moves = phi1({place: time * x for place, x in self.matrix.items()}, [time * x for x in (*self.f, *totals)])
        for w, u in self.invariants if long else ():
            rounding = total(x * moves[i] for i, x in w.items())
            moves = [move - u.get(i, ZERO) * rounding for i, move in enumerate(moves)]
        return [a + b for a, b in zip(self.y, moves, strict=False)]

    def trusted_fraction(self, goal: Sequence[Expr]) -> Expr:
        """The fraction s of the way to `goal`, at most 1, over which the linearisation can be trusted.

        The nonlinear terms that oppose a state's rise are modelled as s^2 `against`. They must stay below the larger of
        two linear contributions: `fixed`, and s times `growing`. Near an equilibrium, and as h tends to 0, that holds
        for s = 1. The result is NaN if the right-hand sides are undefined at the goal.
        """
        y, signed = self.y, self.system.signed
        goal = [x if i in signed else maximum(x, 0) for i, x in enumerate(goal)]
        there = substitute(self.f[: self.size], dict(zip(y, goal, strict=True)))
        moves, squares = [b - a for a, b in zip(y, goal, strict=True)], []
        for i, rate in enumerate(there):
            linear = total(x * moves[j] for j, x in self.J[i].items())
            dropped = self.f[i] + linear - rate
            against = where(moves[i] < 0, -dropped if i in signed else 0, dropped)
            fixed = _abs(self.f[i]) + _abs(y[i]) * (1 / H + _abs(self.J[i].get(i, ZERO))) + _TINY
            growing = _abs(linear) + _abs(moves[i]) * (1 / H)
            inverse = 1 / maximum(against, linear_size := maximum(fixed, growing))
            squares.append(where(against <= linear_size, 1, maximum(fixed * inverse, (growing * inverse) ** 2)))
        return sqrt(least(squares))

    def blend(self, safe: Sequence[Expr], goal: Sequence[Expr], most: Expr) -> tuple[list[Expr], Expr]:
        """A non-negative point on the line from `safe` to `goal`, and its fraction of the way (at most `most`)."""
        changes = [b - a for a, b in zip(safe, goal, strict=True)]
        empties = least([where(changes[i] < -_LEAST_LOSS, safe[i] / -changes[i], 2) for i in self.bounded] or [ONE + 1])
        fraction = minimum(most, empties * (1 - _ROUNDING - RESERVE * maximum(1 - empties, 0)))
        fraction = where(fraction > _TINY, fraction, 0)
        moves = (call("and", fraction > 0, call("or", d >= 0, d < -_LEAST_LOSS)) for d in changes)
        return [where(m, a + fraction * d, a) for m, a, d in zip(moves, safe, changes, strict=True)], fraction


def _abs(x: Expr) -> Expr:
    return call("abs", x)
