"""LaSalle's invariance principle, carried out to show that each solution's limit set is the equilibrium alone.

V is bounded below and does not increase, so each term of -V' is 0 on the limit set. The limit set is invariant, so any
quantity that is constant on it has the derivative 0 there, which gives further equations. All these equations also hold
at the equilibrium. One by one they show that a variable is 0, or equals a monomial in the other variables, until every
state has its equilibrium value.

With delays, each such equation holds at every time, and so for the delayed states too. With a Caputo derivative, V need
not decrease. The limit set then consists of bounded solutions of the equations with infinite memory, and the argument
is made on the past of a point at which V is largest (see `proof_text`). It must not use the chain rule.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from nsfd_core.analysis.lyapunov.certificate import Decay, Entropy, Part, Square, Volterra
from nsfd_core.analysis.lyapunov.dynamics import Dynamics
from nsfd_core.analysis.lyapunov.limit_sets import (
    Reason,
    Unsettled,
    bounded_states,
    check_limit,
    decaying_block,
    persistent_states,
)
from nsfd_core.analysis.lyapunov.monomials import (
    UNIT,
    Monomial,
    Sum,
    combined,
    echelon,
    product,
    shifted,
    times,
    variable,
)
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, NONPOSITIVE

_MOST_CLEARED, _MOST_COMBINED = 3, 80  # divisors in one equation; equations

Origin = Literal["decay", "total", "convexity", "rate", "shift", "combination", "linear"]


class Known(NamedTuple):
    """A polynomial `equation` that is 0 on the limit set.

    `origin` says why:

    - "decay": it comes from a term of -V'.
    - "total": it states the value, or the limit, of a total.
    - "convexity": a strictly convex term of a scheme's V would decrease by more than its gradient shows, unless its
    state is the same before and after the step.
    - "rate": it is the derivative of `subject`, which is constant on the limit set.
    - "shift": it is an earlier conclusion, moved to another time level.
    - "combination": it is a linear combination of other such equations.
    - "linear": the equation is empty, and the conclusion comes from a stable linear subsystem.
    """

    equation: Sum
    origin: Origin
    subject: Sum | None = None


class Deduction(NamedTuple):
    """One step of the argument: given the earlier steps, the equation `known` implies the `values`.

    Each variable in `values` equals its monomial, or is 0 if its entry is None.
    """

    known: Known
    values: dict[int, Monomial | None]


class Argument(NamedTuple):
    """Why solutions are bounded, why the present states persist, and the steps that identify the limit set."""

    bounded: list[Reason]
    persistent: list[Reason]
    deductions: list[Deduction]


def argument(d: Dynamics, parts: Sequence[Part], decays: Sequence[Decay]) -> Argument:
    """Carry out LaSalle's argument from the terms of V and of -V' with positive weights. Raises Inconclusive."""
    bounded = bounded_states(d, parts)
    check_limit(d, parts, decays)
    persistent = persistent_states(d, parts)
    return Argument(bounded, persistent, _LimitSet(d, parts, decays).deductions)


class _LimitSet:
    """Makes `deductions` until every state is known on the limit set, or raises Inconclusive.

    `values` holds the conclusions so far, and `pending` the equations that may still give more.
    """

    def __init__(self, d: Dynamics, parts: Sequence[Part], decays: Sequence[Decay]) -> None:
        self.d, self.one = d, d.field.one
        self.values: dict[int, Monomial | None] = {}
        self.deductions: list[Deduction] = []
        self.waiting: list[Known] = []
        rates = []
        for term in decays:
            if isinstance(term, Square):
                self.waiting.append(Known(d.linear(term.form), "decay"))
                if len(term.form) > 1 and d.shares_phi(term.form):
                    rates.append(Known(d.change(term.form), "rate", d.linear(term.form)))
            elif term.ratio is None:
                # A term that divides by a state with y* = 0 is not continuous there, so it is not used.
                if all(n > 0 or d.is_one(v) for v, n in term.factor):
                    self.waiting.append(Known({term.factor: self.one}, "decay"))
            elif d.survives(term.factor):
                self.waiting.append(Known(self._equal(term.ratio, UNIT), "decay"))
        self.waiting.sort(key=lambda known: sum(map(len, known.equation)))
        self.waiting += rates
        for i in (part.state for part in parts if d.discrete and isinstance(part, Volterra | Entropy)):
            self.waiting.append(Known(self._equal(variable(d.n + i), variable(i)), "convexity"))
            self.waiting.append(Known(d.sides[i], "rate", {variable(i): self.one}))
        for form in (*d.totals, *d.decaying):
            self.waiting += [Known(d.linear(form, level), "total") for level in range(d.depth)]
        while unknown := [i for i in range(d.n) if self.values.get(i, variable(i))]:
            if not (self._by_signs() or self._by_decay(unknown) or self._by_combining()):
                raise Unsettled("LaSalle's argument does not single out the equilibrium", unknown)

    def _equal(self, a: Monomial, b: Monomial) -> Sum:
        return combined([(1, {a: self.one}), (-1, {b: self.one})])

    def _put_in(self, p: Sum) -> Sum:
        """The polynomial with the values found so far substituted into it."""
        terms = []
        for m, c in p.items():
            if not any(v in self.values and self.values[v] is None for v, _ in m):
                new = UNIT
                for v, n in m:
                    new = product(new, self.values.get(v, variable(v)) or UNIT, n)
                terms.append((1, {new: c}))
        return combined(terms)

    def _cleared(self, p: Sum) -> Sum | None:
        """The equation p = 0 with known values substituted and its divisors, which are positive, multiplied out.

        Returns None if it has too many divisors.
        """
        d, p = self.d, self._put_in(p)
        divisors = {u: self._put_in(d.divisors[u]) for m in p for u, _ in m if u in d.divisors}
        if sum(len(own) > 1 for own in divisors.values()) > _MOST_CLEARED:
            return None
        if value := d.at_equilibrium(p):  # this value is 0, though not identically; subtracting it shows the signs
            base = min((m for m in p if d.survives(m)), key=len)
            p = combined([(1, p), (-value, {base: self.one})])
        for u, own in divisors.items():
            lowest, terms = min((dict(m).get(u, 0) for m in p), default=0), []
            for m, c in p.items():
                term = {product(m, variable(u), -dict(m).get(u, 0)): c}
                for _ in range(dict(m).get(u, 0) - lowest):
                    term = times(term, own)
                terms.append((1, term))
            p = combined(terms)
        return p

    def _by_signs(self) -> bool:
        """Try each pending equation by itself, and return whether any of them gave a new value."""
        count, waiting, self.waiting = len(self.deductions), self.waiting, []
        for known in waiting:
            p = self._cleared(known.equation)
            used = p and self._concluded(known._replace(equation=p)) and all(map(self.d.survives, self._put_in(p)))
            if p is None or p and not used:
                self.waiting.append(known)
        return len(self.deductions) > count

    def _concluded(self, known: Known) -> bool:
        """Record a value that this one equation implies, and return whether there was one.

        If all its terms vanish at the equilibrium and have the same sign, then each term is 0. If no term vanishes
        there, the equation may force a monomial to be 1. That is solved for its highest-numbered variable, so that old
        states are expressed by new ones.
        """
        d, p = self.d, known.equation
        lasting = [m for m in p if d.survives(m)]
        if not lasting:
            if len(p) == 1 or _one_sign(list(p.values())) and all(map(d.is_nonnegative, p)):
                absent = ([v for v, _ in m if not d.is_one(v)] for m, c in p.items() if 0 not in c.sign)
                if empty := [own[0] for own in absent if len(own) == 1]:
                    self._record(known, dict.fromkeys(empty))
                    return True
        elif len(lasting) == len(p):
            for ratio in self._monotone(p):
                if (v := max((v for v, n in ratio if abs(n) == 1), default=None)) is not None:
                    self._record(known, {v: product(variable(v), ratio, -dict(ratio)[v])})
                    return True
        return False

    def _monotone(self, p: Sum) -> Iterator[Monomial]:
        """The monomials r such that `p`, divided by one of its terms, is a strictly monotone function of r alone.

        Since p is 0 at the equilibrium, where r = 1, the equation p = 0 then implies r = 1.
        """
        for base in p if 1 < len(p) <= 6 else ():
            others = {m: c for m, c in shifted(p, base, -1).items() if m}
            first = next(iter(others))
            ratio = tuple((v, n // math.gcd(*dict(first).values())) for v, n in first)
            powers = {m: dict(m).get(ratio[0][0], 0) // ratio[0][1] for m in others}
            slopes = [c * powers[m] for m, c in others.items()]
            strict = _one_sign(slopes) and any(0 not in slope.sign for slope in slopes)
            if strict and all(product(UNIT, ratio, n) == m for m, n in powers.items()):
                yield ratio

    def _record(self, known: Known, values: dict[int, Monomial | None]) -> None:
        """Substitute new values into the earlier ones, and queue the equations that follow by invariance."""
        d = self.d
        self.deductions.append(Deduction(known, values))
        before = self.values
        self.values = values
        self.values = {v: m and next(iter(self._put_in({m: self.one}))) for v, m in before.items()} | values
        for v, m in self.values.items():
            if v in before and before[v] == m:
                continue
            equation = {variable(v): self.one} if m is None else self._equal(variable(v), m)
            levels = d.levels(product(variable(v), m or UNIT, -1))
            for other in sorted(set(range(d.depth)) - levels) if len(levels) == 1 else ():
                self.waiting.append(Known({d.at_level(k, other) or UNIT: c for k, c in equation.items()}, "shift"))
            if not m:
                self.waiting.append(Known(d.sides[v % d.n], "rate", {variable(v % d.n): self.one}))
            elif not (d.discrete or d.fractional) and v in values and levels == {0}:
                ratio = product(variable(v), m, -1)
                rates = ((d.scales[i] ** -1 * n, shifted(d.sides[i], variable(i), -1)) for i, n in ratio)
                self.waiting.append(Known(combined(rates), "rate", {ratio: self.one}))

    def _by_decay(self, unknown: Sequence[int]) -> bool:
        """Look for unknown states that obey a stable linear system, and return whether there are any.

        The equilibrium is the only solution of such a system that is bounded for all times, past and future.
        """
        d, ones = self.d, {u for u in self.d.of_divisors if self._put_in(self.d.divisors[u]).keys() == {UNIT}}

        def row_of(i: int) -> dict[int, Scalar] | None:
            terms = {m: c for m, c in d.without(self._put_in(d.sides[i]), ones).items() if m}
            linear = all(len(m) == 1 and m[0][1] == 1 and m[0][0] not in d.divisors for m in terms)
            if not linear or not all(c.sign <= NONNEGATIVE for m, c in terms.items() if m[0][0] != i):
                return None
            return combined((1, {m[0][0] % d.n: c}) for m, c in terms.items())

        if block := decaying_block(d, [i for i in unknown if i not in self.values], row_of):
            self._record(Known({}, "linear"), {i: UNIT if d.present[i] else None for i in block})
        return bool(block)

    def _by_combining(self) -> bool:
        """Try linear combinations of the pending equations, and return whether one of them gave a new value."""
        cleared = (self._cleared(known.equation) for known in self.waiting)
        rows = sorted(filter(None, cleared), key=lambda p: max(sum(abs(n) for _, n in m) for m in p))[:_MOST_COMBINED]

        def pivot_of(row: Sum) -> Monomial | None:
            return max((m for m, c in row.items() if m and 0 not in c.sign), key=len, default=None)

        reduced, others = echelon(rows, pivot_of)
        return any(row and self._concluded(Known(row, "combination")) for row in (*reduced.values(), *others))


def _one_sign(numbers: Sequence[Scalar]) -> bool:
    return any(all(c.sign <= side for c in numbers) for side in (NONNEGATIVE, NONPOSITIVE))
