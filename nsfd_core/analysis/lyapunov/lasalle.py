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

from nsfd_core.analysis.lyapunov.certificate import DecayTerm, Entropy, LyapunovTerm, Square, Volterra
from nsfd_core.analysis.lyapunov.dynamics import Dynamics
from nsfd_core.analysis.lyapunov.limit_sets import (
    Inconclusive,
    Reason,
    bounded_states,
    check_limit,
    decaying_block,
    persistent_states,
)
from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, product, shifted, times, variable
from nsfd_core.analysis.lyapunov.sparse import combined, echelon
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, NONPOSITIVE

_MOST_CLEARED, _MOST_COMBINED = 3, 80  # the most divisors to clear from one equation, and equations to combine

Origin = Literal["decay", "total", "convexity", "rate", "shift", "combination", "linear"]


class LimitEquation(NamedTuple):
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

    equation: Laurent
    origin: Origin
    subject: Laurent | None = None


class Deduction(NamedTuple):
    """One step of the argument: given the earlier steps, the equation `known` implies the `values`.

    Each variable in `values` equals its monomial, or is 0 if its entry is None.
    """

    known: LimitEquation
    values: dict[int, Monomial | None]


class Argument(NamedTuple):
    """Why solutions are bounded, why the present states persist, and the steps that identify the limit set."""

    bounded: list[Reason]
    persistent: list[Reason]
    deductions: list[Deduction]


def argument(dyn: Dynamics, parts: Sequence[LyapunovTerm], decays: Sequence[DecayTerm]) -> Argument:
    """Carry out LaSalle's argument from the terms of V and of -V' with positive weights. Raises Inconclusive."""
    bounded = bounded_states(dyn, parts)
    check_limit(dyn, parts, decays)
    persistent = persistent_states(dyn, parts)
    return Argument(bounded, persistent, _LimitSet(dyn, parts, decays).deductions)


class _LimitSet:
    """Makes `deductions` until every state is known on the limit set, or raises Inconclusive.

    `values` holds the conclusions so far, and `pending` the equations that may still give more.
    """

    def __init__(self, dyn: Dynamics, parts: Sequence[LyapunovTerm], decays: Sequence[DecayTerm]) -> None:
        self.dyn, self.one = dyn, dyn.field.one
        self.values: dict[int, Monomial | None] = {}
        self.deductions: list[Deduction] = []
        self.pending: list[LimitEquation] = []
        rates = []
        for term in decays:
            if isinstance(term, Square):
                self.pending.append(LimitEquation(dyn.linear(term.form), "decay"))
                if len(term.form) > 1 and dyn.shares_phi(term.form):
                    rates.append(LimitEquation(dyn.change(term.form), "rate", dyn.linear(term.form)))
            elif term.ratio is None:
                # A term that divides by a state with y* = 0 is not continuous there, so it is not used.
                if all(n > 0 or dyn.is_one(v) for v, n in term.factor):
                    self.pending.append(LimitEquation({term.factor: self.one}, "decay"))
            elif dyn.is_nonzero(term.factor):
                self.pending.append(LimitEquation(self._equal(term.ratio, UNIT), "decay"))
        self.pending.sort(key=lambda known: sum(map(len, known.equation)))
        self.pending += rates
        for i in (part.state for part in parts if dyn.discrete and isinstance(part, Volterra | Entropy)):
            self.pending.append(LimitEquation(self._equal(variable(dyn.n + i), variable(i)), "convexity"))
            self.pending.append(LimitEquation(dyn.rhs[i], "rate", {variable(i): self.one}))
        for form in (*dyn.totals, *dyn.converging):
            self.pending += [LimitEquation(dyn.linear(form, level), "total") for level in range(dyn.n_levels)]
        while unknown := [i for i in range(dyn.n) if self.values.get(i, variable(i))]:
            if not (self._by_signs() or self._by_decay(unknown) or self._by_combining()):
                raise Inconclusive("LaSalle's argument does not single out the equilibrium", unknown)

    def _equal(self, a: Monomial, b: Monomial) -> Laurent:
        return combined([(1, {a: self.one}), (-1, {b: self.one})])

    def _substituted(self, p: Laurent) -> Laurent:
        """The polynomial with the values found so far substituted into it."""
        terms = []
        for m, c in p.items():
            if not any(v in self.values and self.values[v] is None for v, _ in m):
                new = UNIT
                for v, n in m:
                    new = product(new, self.values.get(v, variable(v)) or UNIT, n)
                terms.append((1, {new: c}))
        return combined(terms)

    def _cleared(self, p: Laurent) -> Laurent | None:
        """The equation p = 0 with known values substituted and its divisors, which are positive, multiplied out.

        Returns None if it has too many divisors.
        """
        dyn, p = self.dyn, self._substituted(p)
        divisors = {u: self._substituted(dyn.divisors[u]) for m in p for u, _ in m if u in dyn.divisors}
        if sum(len(divisor) > 1 for divisor in divisors.values()) > _MOST_CLEARED:
            return None
        # The value of p at the equilibrium is 0, though perhaps not identically. Subtracting it makes signs visible.
        if value := dyn.at_equilibrium(p):
            base = min((m for m in p if dyn.is_nonzero(m)), key=len)
            p = combined([(1, p), (-value, {base: self.one})])
        for u, divisor in divisors.items():
            lowest, terms = min((dict(m).get(u, 0) for m in p), default=0), []
            for m, c in p.items():
                term = {product(m, variable(u), -dict(m).get(u, 0)): c}
                for _ in range(dict(m).get(u, 0) - lowest):
                    term = times(term, divisor)
                terms.append((1, term))
            p = combined(terms)
        return p

    def _by_signs(self) -> bool:
        """Try each pending equation by itself, and return whether any of them gave a new value."""
        dyn, count, pending, self.pending = self.dyn, len(self.deductions), self.pending, []
        for known in pending:
            p = self._cleared(known.equation)
            used = p and self._concluded(known._replace(equation=p)) and all(map(dyn.is_nonzero, self._substituted(p)))
            if p is None or p and not used:
                self.pending.append(known)
        return len(self.deductions) > count

    def _concluded(self, known: LimitEquation) -> bool:
        """Record a value that this one equation implies, and return whether there was one.

        If all its terms vanish at the equilibrium and have the same sign, then each term is 0. If no term vanishes
        there, the equation may force a monomial to be 1. That is solved for its highest-numbered variable, so that old
        states are expressed by new ones.
        """
        dyn, p = self.dyn, known.equation
        nonzero = [m for m in p if dyn.is_nonzero(m)]
        if not nonzero:
            if len(p) == 1 or _one_sign(list(p.values())) and all(map(dyn.is_nonnegative, p)):
                absent = ([v for v, _ in m if not dyn.is_one(v)] for m, c in p.items() if 0 not in c.sign)
                if empty := [variables[0] for variables in absent if len(variables) == 1]:
                    self._record(known, dict.fromkeys(empty))
                    return True
        elif len(nonzero) == len(p):
            for ratio in self._monotone(p):
                if (v := max((v for v, n in ratio if abs(n) == 1), default=None)) is not None:
                    self._record(known, {v: product(variable(v), ratio, -dict(ratio)[v])})
                    return True
        return False

    def _monotone(self, p: Laurent) -> Iterator[Monomial]:
        """The monomials r such that `p`, divided by one of its terms, is a strictly monotone function of r alone.

        Since p is 0 at the equilibrium, where r = 1, the equation p = 0 then implies r = 1.
        """
        for base in p if 1 < len(p) <= 6 else ():
            others = {m: c for m, c in shifted(p, base, -1).items() if m}
            first = next(iter(others))
            ratio = tuple((v, n // math.gcd(*dict(first).values())) for v, n in first)
            powers = {m: dict(m).get(ratio[0][0], 0) // ratio[0][1] for m in others}
            derivatives = [c * powers[m] for m, c in others.items()]
            strict = _one_sign(derivatives) and any(0 not in derivative.sign for derivative in derivatives)
            if strict and all(product(UNIT, ratio, n) == m for m, n in powers.items()):
                yield ratio

    def _record(self, known: LimitEquation, values: dict[int, Monomial | None]) -> None:
        """Substitute new values into the earlier ones, and queue the equations that follow by invariance."""
        dyn = self.dyn
        self.deductions.append(Deduction(known, values))
        before = self.values
        self.values = values
        self.values = {v: m and next(iter(self._substituted({m: self.one}))) for v, m in before.items()} | values
        for v, m in self.values.items():
            if v in before and before[v] == m:
                continue
            equation = {variable(v): self.one} if m is None else self._equal(variable(v), m)
            levels = dyn.levels(product(variable(v), m or UNIT, -1))
            for other in sorted(set(range(dyn.n_levels)) - levels) if len(levels) == 1 else ():
                moved = {dyn.at_level(k, other) or UNIT: c for k, c in equation.items()}
                self.pending.append(LimitEquation(moved, "shift"))
            if not m:
                self.pending.append(LimitEquation(dyn.rhs[v % dyn.n], "rate", {variable(v % dyn.n): self.one}))
            elif not (dyn.discrete or dyn.fractional) and v in values and levels == {0}:
                ratio = product(variable(v), m, -1)
                rates = ((dyn.scales[i] ** -1 * n, shifted(dyn.rhs[i], variable(i), -1)) for i, n in ratio)
                self.pending.append(LimitEquation(combined(rates), "rate", {ratio: self.one}))

    def _by_decay(self, unknown: Sequence[int]) -> bool:
        """Look for unknown states that obey a stable linear system, and return whether there are any.

        The equilibrium is the only solution of such a system that is bounded for all times, past and future.
        """
        dyn = self.dyn
        ones = {u for u in dyn.divisor_identities if self._substituted(dyn.divisors[u]).keys() == {UNIT}}

        def row_of(i: int) -> dict[int, Scalar] | None:
            terms = {m: c for m, c in dyn.without(self._substituted(dyn.rhs[i]), ones).items() if m}
            linear = all(map(dyn.is_linear, terms))
            if not linear or not all(c.sign <= NONNEGATIVE for m, c in terms.items() if m[0][0] != i):
                return None
            return combined((1, {m[0][0] % dyn.n: c}) for m, c in terms.items())

        if block := decaying_block(dyn, [i for i in unknown if i not in self.values], row_of):
            self._record(LimitEquation({}, "linear"), {i: UNIT if dyn.present[i] else None for i in block})
        return bool(block)

    def _by_combining(self) -> bool:
        """Try linear combinations of the pending equations, and return whether one of them gave a new value."""
        cleared = (self._cleared(known.equation) for known in self.pending)
        rows = sorted(filter(None, cleared), key=lambda p: max(sum(abs(n) for _, n in m) for m in p))[:_MOST_COMBINED]

        def pivot_of(row: Laurent) -> Monomial | None:
            return max((m for m, c in row.items() if m and 0 not in c.sign), key=len, default=None)

        reduced, others = echelon(rows, pivot_of)
        return any(row and self._concluded(LimitEquation(row, "combination")) for row in (*reduced.values(), *others))


def _one_sign(numbers: Sequence[Scalar]) -> bool:
    return any(all(c.sign <= signs for c in numbers) for signs in (NONNEGATIVE, NONPOSITIVE))
