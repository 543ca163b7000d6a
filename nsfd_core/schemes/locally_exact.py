"""The scheme that is exact on the linearised model, kept positive. Its denominator is a matrix:

    y_next = y + h phi1(h J) f(y),   phi1(z) = (exp(z) - 1)/z,   J = f'(y).

This is the exponential Rosenbrock–Euler step, which Cieśliński calls locally exact. Where it would take a state below
0, or far past the level at which the true rates turn it back, it is mixed with a short step that does neither. Every
step in the mixture keeps each linear invariant and each equilibrium, so the mixture does.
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
from nsfd_core.schemes.pesn import overdrafts
from nsfd_core.schemes.reductions import largest, least
from nsfd_core.schemes.step import Check, Step

MOST_STATES = 300
RESERVE = Fraction(1, 2)  # of its value after the short step, the most that a state keeps when the mixing saves it
SHORTENED = Fraction(9, 10)  # a smaller share of the exact step gets a warning
_ROUNDING = Fraction(1, 2**48)  # kept as well, so that rounding cannot take a state past 0, or to 0 for good
_TINY, _HUGE = 1e-290, 1e290  # beyond these, underflow and overflow would spoil a share
_LEAST_LOSS = 1e-250  # a smaller one is not taken: a dying state would end in subnormal numbers, 30 times as slow


def locally_exact(system: System) -> Step:
    """Second order, and exact on a linear model. For every h it is positive, in floating point too, keeps every linear
    invariant, has the model's equilibria as fixed points, and is locally stable just where the model is.
    """
    if (size := len(system.y) - system.counters) > MOST_STATES:
        raise InputError(
            f"the model has {size:,} states, and this method takes up to {MOST_STATES}: the work in a step grows with "
            'the cube of that number. Use "mprk22", "mprk43" or "nsfd", whose steps are sparse, or "auto".'
        )
    model = _Linearised(system)
    y, f = system.y, model.f
    exact = model.flow(H, long=True)
    trusted = where(total(_size(x) for x in exact) < _HUGE, model.trusted_share(exact), 0)

    # Euler's step is positive, but may be unstable. The linearised model's own flow for the same short time is stable
    # just where the model is, so it goes first; it is only worked out for a step that needs it.
    losses = largest(where(y[i] > 0, -f[i] / y[i], 0) for i in model.bounded)
    short = H / (1 + 2 * H * maximum(model.rate, losses))
    reach = model.trusted_share([a + short * b for a, b in zip(y, f, strict=True)])
    short *= where(reach > 0, reach / (4 - 3 * reach), 1)  # leaving most of the way for the exact step to add
    euler = [where(call("and", b < 0, short * b >= -_LEAST_LOSS), a, a + short * b) for a, b in zip(y, f, strict=True)]
    needless = call("and", trusted >= 1, largest(-exact[i] for i in model.bounded) <= 0)
    safe, _ = model.mixed(euler, model.flow(where(needless, 0, short)), where(needless, 0, 1))
    result, share = model.mixed(safe, exact, trusted)

    checks = overdrafts(system, H / (1 + H * model.rate))
    middle = {TIME: TIME + H / 2, model.rate: model.rate}  # the rate is read at that time already
    conditions = substitute([check.condition for check in checks], middle)
    errors = tuple(Check(condition, check.message) for condition, check in zip(conditions, checks, strict=True))
    return Step(tuple(result), {}, errors=errors, warnings=_far_from_linear(model, result, share))


def _far_from_linear(model: _Linearised, result: Sequence[Expr], share: Expr) -> tuple[Check, ...]:
    """A counter gets what really passes, and a linearised flow can run backwards while every state stays positive."""
    y, size = model.y, model.size
    counters = [i for i in range(size, len(y)) if nonnegative(model.system.rhs[i])]
    reason, remedy = "at this h the model is far from linear within some step, so ", ". Use a smaller h."
    shortened = Check(
        call("and", share < SHORTENED, total(map(_size, model.f[:size])) > 0),
        f"{reason}locally-exact shortened that step to keep it positive and bounded. The run may lag behind the "
        f"model, and its peaks may be wrong{'. A counted flow may be negative' * bool(counters)}{remedy}",
    )
    if not counters:
        return (shortened,)
    backwards = largest(y[i] - result[i] for i in counters) > 1e-12 * total(map(_size, y[:size]))
    return shortened, Check(backwards, f"{reason}under locally-exact a counted flow is negative in that step{remedy}")


class _Linearised:
    """The rates `f` and their Jacobian `J` at the state, and at the middle of the step in time: that gives order 2."""

    def __init__(self, system: System) -> None:
        self.system, self.y, self.size = system, system.y, len(system.y) - system.counters
        self.bounded = [i for i in range(self.size) if i not in system.signed]
        self.f = substitute(system.rhs, {TIME: TIME + H / 2})
        steep = any(node.op in ("sqrt", "pow", "div", "log", "asin", "acos", "acosh") for node in system.nodes)
        self.J = J = jacobian(self.f, self.y, finite=steep)
        # The size of the eigenvalues, by a measure that the units of the states do not change.
        self.rate = sqrt(
            total(_size(x * J[j][i]) for i, row in enumerate(J) for j, x in row.items() if i in J[j]) + _TINY
        )
        self.changing = system.changing_totals
        self.invariants = self._invariants()
        self.matrix = self._stabilised()

    def _invariants(self) -> list[tuple[dict[int, Expr], dict[int, Expr]]]:
        """The weights w of each invariant w'y, with a direction u in which to take rounding out of it, where w'u = 1.

        Each state's part of u is in proportion to its size, so one that is absent stays so. Invariants that share
        states are made orthogonal by those sizes, so that a move along one u leaves the others alone. A population
        with N' = inflow - mu N has an invariant too, once its change is one more unknown.
        """
        sizes = [_size(y) + _size(f) * (1 / self.rate) for y, f in zip(self.y, self.f, strict=True)]
        weights = [{i: const(w) for i, w in own.items()} for own in self.system.conserved]
        for extra, law in enumerate(self.changing, len(self.y)):
            weights.append(dict.fromkeys(law.weights, ONE) | {extra: -ONE})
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
        """J - rate u w' for each invariant. Since w'f = 0 and w'J = 0, this changes no step.

        But rounding in w'f then decays, where a long step would multiply it by h (Baumgarte's stabilisation).
        """
        matrix = {(i, j): x for i, row in enumerate(self.J) for j, x in row.items()}
        matrix |= {(extra, extra): -law.rate for extra, law in enumerate(self.changing, len(self.y))}
        for w, u in self.invariants:
            for i, j in itertools.product(u, w):
                matrix[i, j] = matrix.get((i, j), ZERO) - self.rate * u[i] * w[j]
        return matrix

    def flow(self, time: Expr, long: bool = False) -> list[Expr]:
        """Where the linearised model is after that time.

        In exact arithmetic each w'moves is 0. What is left of it is rounding in the matrix function. Over a `long` time
        that can be far more than the rounding of the moves themselves, if J is nearly defective, so it is taken out.
        """
        totals = [law.inflow - law.rate * total(self.y[i] for i in law.weights) for law in self.changing]
        moves = phi1({place: time * x for place, x in self.matrix.items()}, [time * x for x in (*self.f, *totals)])
        for w, u in self.invariants if long else ():
            rounding = total(x * moves[i] for i, x in w.items())
            moves = [move - u.get(i, ZERO) * rounding for i, move in enumerate(moves)]
        return [a + b for a, b in zip(self.y, moves, strict=False)]

    def trusted_share(self, goal: Sequence[Expr]) -> Expr:
        """How much of the way to the goal, up to 1, the terms that linearising drops do not turn a rising state back.

        Taken as quadratic, they are s^2 `against` at the share s. They must stay below the larger of the terms that
        are kept: those that are `fixed`, and those that are `growing` as s. Near an equilibrium, and as h tends to
        0, they do so all the way. NaN if the rates have no value at the goal.
        """
        y, signed = self.y, self.system.signed
        goal = [x if i in signed else maximum(x, 0) for i, x in enumerate(goal)]
        there = substitute(self.f[: self.size], dict(zip(y, goal, strict=True)))
        moves, squares = [b - a for a, b in zip(y, goal, strict=True)], []
        for i, rate in enumerate(there):
            linear = total(x * moves[j] for j, x in self.J[i].items())
            dropped = self.f[i] + linear - rate
            against = where(moves[i] < 0, -dropped if i in signed else 0, dropped)
            fixed = _size(self.f[i]) + _size(y[i]) * (1 / H + _size(self.J[i].get(i, ZERO))) + _TINY
            growing = _size(linear) + _size(moves[i]) * (1 / H)
            inverse = 1 / maximum(against, kept := maximum(fixed, growing))
            squares.append(where(against <= kept, 1, maximum(fixed * inverse, (growing * inverse) ** 2)))
        return sqrt(least(squares))

    def mixed(self, safe: Sequence[Expr], goal: Sequence[Expr], most: Expr) -> tuple[list[Expr], Expr]:
        """A point on the way from `safe` to `goal` with no negative state, and its share of the way, up to `most`."""
        gaps = [b - a for a, b in zip(safe, goal, strict=True)]
        empties = least([where(gaps[i] < -_LEAST_LOSS, safe[i] / -gaps[i], 2) for i in self.bounded] or [ONE + 1])
        share = minimum(most, empties * (1 - _ROUNDING - RESERVE * maximum(1 - empties, 0)))
        share = where(share > _TINY, share, 0)
        moved = (call("and", share > 0, call("or", gap >= 0, gap < -_LEAST_LOSS)) for gap in gaps)
        return [where(moves, a + share * gap, a) for moves, a, gap in zip(moved, safe, gaps, strict=True)], share


def _size(x: Expr) -> Expr:
    return call("abs", x)
