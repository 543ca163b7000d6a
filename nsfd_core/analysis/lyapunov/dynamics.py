"""A model, or a scheme, as sums of monomials round one equilibrium.

A state that is present there is measured by z = y/y*. One that is absent is its own variable, and a signed one is
measured by y - y*; both of those are 0 at the equilibrium. Each divisor D that is a sum becomes one more variable,
D/D*. So every term is its value at the equilibrium, or its coefficient, times a monomial.
"""

from __future__ import annotations

import collections
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from nsfd_core.analysis.lyapunov.monomials import (
    UNIT,
    Monomial,
    Sum,
    combined,
    echelon,
    logarithm,
    product,
    remainder,
    shifted,
    times,
    variable,
)
from nsfd_core.analysis.proof.field import Field, Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, POSITIVE
from nsfd_core.errors import quoted
from nsfd_core.expr.graph import CONDITIONS, ONE, Expr, call, fold, total, variation, walk
from nsfd_core.model.invariants.linear import Weights

_HIGHEST_POWER = 8

Form = dict[int, Scalar]  # the sum of each coefficient times y - y* of its state


class NoProof(Exception):
    """The message says where the method stops. It says nothing of whether the claim is true."""


class Equations(NamedTuple):
    """y' = sides; or for a scheme, (y - old)/phi = sides, where `y` is the new state and each phi is a constant.

    With `delays`, `old` holds all the states at each in turn. With an `order`, y' is Caputo's derivative.
    """

    y: Sequence[Expr]
    sides: Sequence[Expr]
    old: Sequence[Expr] = ()
    phi: Sequence[Expr] = ()
    delays: Sequence[Expr] = ()
    order: Expr | None = None


class Dynamics:
    """The variables are numbered: the n states, then the n old states of a scheme or of each delay, then the divisors.

    The caller vouches that the equations are 0 at `star`, and that the `totals` have their values there. Those, and
    the `laws`, are kept if they prove to be what they are said to be. With `limits`, a divisor that the laws take to
    1 is 1 in the `sides`. V is then simpler, but sure to fall only once the laws' totals are at their limits.
    """

    def __init__(
        self,
        field: Field,
        equations: Equations,
        star: Sequence[Scalar],
        signed: Collection[int],
        totals: Iterable[Weights],
        laws: Iterable[Weights],
        limits: bool = True,
    ) -> None:
        self.field, self.equations, self.star, self.signed = field, equations, star, frozenset(signed)
        self.n, self.discrete, self.fractional = len(star), bool(equations.phi), equations.order is not None
        self.variables = (*equations.y, *equations.old)
        self.depth = len(self.variables) // self.n  # how many times the equations read
        self.present = [bool(x) and i not in self.signed for i, x in enumerate(star)]
        self.scales = [x if present else field.one for x, present in zip(star, self.present, strict=True)]
        self.star_exprs = [x.plain for x in star]
        self.divisors: dict[int, Sum] = {}  # what each stands for; it is 1 at the equilibrium
        self._states = {
            y: combined(
                [(1, {variable(v): self.scales[v % self.n]}), (v % self.n in self.signed, {UNIT: star[v % self.n]})]
            )
            for v, y in enumerate(self.variables)
        }
        self._varies = variation(self._states)
        self.written = self.sums(equations.sides)
        # The arguments for bounds and signs take it that a state only multiplies, and that a divisor only divides.
        if any(v < 0 or (n < 0) != (v in self.divisors) for side in self.written for m in side for v, n in m):
            raise NoProof("a rate divides by a state, or takes its logarithm")

        conserved, others = ([{i: field.number(w) for i, w in own.items()} for own in each] for each in (totals, laws))
        self.totals = [form for form in conserved if self.shares_phi(form) and not self.change(form, self.written)]
        self.decaying = [form for form in others if self.rate_of(form)]  # each has N' = -rate (N - N*)
        self.constant = self._settled(self.totals)  # the divisors that are 1 throughout
        self.limiting = self._settled([*self.totals, *(self.decaying if limits else ())]) - self.constant
        self.sides = [self.without(side, self.constant | self.limiting) for side in self.written]

        # What is 0 along every solution. First, each equation at the equilibrium.
        self.zeros: list[Sum] = [combined([(1, {UNIT: self.at_equilibrium(side)})]) for side in self.sides]
        uses = collections.Counter(i for form in self.totals for i in form)
        reduced = echelon(self.totals, lambda form: min(form, key=uses.__getitem__))[0]  # whatever basis was given
        for level in range(self.depth):
            self.zeros += [self.linear(form, level) for form in reduced.values()]
        self.of_totals = range(self.n, len(self.zeros))
        self.of_divisors: dict[int, int] = {}
        for u in sorted(self.divisors.keys() - self.constant - self.limiting):
            self.of_divisors[u] = len(self.zeros)
            self.zeros.append(combined([(1, {variable(u): field.one}), (-1, self.divisors[u])]))

    def define(self, guesses: dict[Expr, float], equations: Sequence[Scalar]) -> list[int] | None:
        """New constants, as the root of as many equations; and where those equations then stand in `zeros`."""
        if not self.field.define(guesses, [equation.plain for equation in equations]):
            return None
        self.zeros += [{UNIT: equation} for equation in equations]
        return list(range(len(self.zeros) - len(equations), len(self.zeros)))

    def is_one(self, v: int) -> bool:
        """Whether a variable is 1 at the equilibrium. If not, it is 0."""
        return v in self.divisors or self.present[v % self.n]

    def survives(self, m: Monomial) -> bool:
        """Whether a monomial is 1 at the equilibrium. If not, it is 0."""
        return all(self.is_one(v) for v, _ in m)

    def is_nonnegative(self, m: Monomial) -> bool:
        return all(v >= 0 and (v in self.divisors or v % self.n not in self.signed or n % 2 == 0) for v, n in m)

    def at_equilibrium(self, p: Sum) -> Scalar:
        return sum((c for m, c in p.items() if self.survives(m)), self.field.zero)

    def linear(self, form: Form, level: int = 0) -> Sum:
        """A form as a sum, in the states or, at level 1, in the old states."""
        terms = {variable(i + level * self.n): c * self.scales[i] for i, c in form.items()}
        return combined([(1, terms), (-1, {UNIT: self.at_equilibrium(terms)})])

    def change(self, form: Form, sides: Sequence[Sum] | None = None) -> Sum:
        return combined((c, (sides or self.sides)[i]) for i, c in form.items())

    def shares_phi(self, states: Iterable[int]) -> bool:
        """Whether their equations can be added: in a scheme that takes one denominator for them all."""
        return not self.discrete or len({self.equations.phi[i] for i in states}) == 1

    def without(self, p: Sum, ones: Collection[int]) -> Sum:
        return combined((1, {tuple(item for item in m if item[0] not in ones): c}) for m, c in p.items()) if ones else p

    def at_level(self, m: Monomial, level: int) -> Monomial | None:
        """A monomial with each variable as it is at the new step, or at the old; None if it has both already."""
        twins = []
        for v, n in m:
            own = {self.at_level(key, level): c for key, c in self.divisors.get(v, {}).items()}
            twins.append((self._divisor(own) if own else v % self.n + level * self.n, n))  # type: ignore[arg-type]
        return tuple(sorted(twins)) if len(self.levels(m)) <= 1 else None

    def levels(self, m: Monomial) -> set[int]:
        """The time levels that it reads: 0 for the present or the new step, and from 1 on for the old states."""
        inner = (self.levels(key) for v, _ in m for key in self.divisors.get(v, ()))
        return {v // self.n for v, _ in m if v not in self.divisors}.union(*inner)

    def expr(self, p: Sum, stars: Sequence[Expr] | None = None) -> Expr:
        """In the states. With `stars` for the equilibrium's own, it is written for a reader."""
        terms = [(c.plain if stars is None else c.expr) * self.monomial(m, stars) for m, c in p.items()]
        return total(terms)

    def monomial(self, m: Monomial, stars: Sequence[Expr] | None = None) -> Expr:
        result = ONE
        for v, n in m:
            own = call("log", self.variable(~v, stars)) if v < 0 else self.variable(v, stars)
            result = result * own**n if n > 0 else result / own**-n
        return result

    def variable(self, v: int, stars: Sequence[Expr] | None = None) -> Expr:
        if v in self.divisors:
            return self.expr(self.divisors[v], stars)
        state, i = self.variables[v], v % self.n
        star = (stars or self.star_exprs)[i]
        return state / star if self.present[i] else state - star if self.star[i] else state

    def sums(self, roots: Sequence[Expr]) -> list[Sum]:
        """Expressions in the states. Raises NoProof for one that is not such a sum."""
        field, varies, known = self.field, self._varies, {y: self._states[y] for y in walk(roots) if y in self._states}
        for part in (*roots, *(arg for node in walk(roots) if varies(node) for arg in node.args)):
            if not varies(part):  # a condition is refused with the choice that it makes
                known[part] = {} if part.op in CONDITIONS else combined([(1, {UNIT: field.of(part)})])

        def rule(node: Expr, args: list[Sum]) -> Sum:
            if node.op in ("add", "sub", "neg"):
                return combined(zip({"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op], args, strict=True))
            if node.op in ("mul", "div"):
                return times(args[0], args[1] if node.op == "mul" else self._inverse(args[1], node))
            if node.op == "pow" and (n := node.args[1].value) in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1):
                result, base = {UNIT: field.one}, args[0] if n > 0 else self._inverse(args[0], node)
                for _ in range(abs(int(n))):
                    result = times(result, base)
                return result
            if node.op == "log" and len(args[0]) == 1:
                ((m, c),) = args[0].items()
                if len(m) == 1 and m[0][1] == 1 and m[0][0] >= 0 and not c - 1:
                    return {logarithm(m[0][0]): c}
            raise NoProof(f"{quoted(node)} is not a quotient of polynomials in the states".replace(".next", "_next"))

        return fold(roots, rule, known)

    def _inverse(self, p: Sum, node: Expr) -> Sum:
        """1/p, where p is a monomial times a sum of positive terms. That sum becomes a divisor."""
        variables = {v for m in p for v, _ in m}
        common = product(UNIT, tuple((v, min(dict(m).get(v, 0) for m in p)) for v in variables))
        p = shifted(p, common, -1)
        value = self.at_equilibrium(p)
        own = combined([(value**-1, p)]) if 0 not in value.sign else {}
        plain = not any(v in self.divisors for m in own for v, _ in m)
        positive = all(c.sign <= NONNEGATIVE and self.is_nonnegative(m) for m, c in own.items())
        if not (own and plain and positive and len(set().union(*map(self.levels, own))) <= 1):
            raise NoProof(f"the divisor in {quoted(node)} is not a sum of positive terms".replace(".next", "_next"))
        if len(own) > 1:
            u = self._divisor(own)
            for level in range(self.depth if self.equations.old else 0):  # so that it has a number at every level
                self.at_level(variable(u), level)
            common = product(common, variable(u))
        result = {tuple((v, -n) for v, n in common if n > 0 or v not in self.divisors): value**-1}
        for v, n in common:  # the divisor of a divisor, as in x/(K/(1 + y)), is multiplied out
            for _ in range(-n if v in self.divisors else 0):
                result = times(result, self.divisors[v])
        return result

    def _divisor(self, p: Sum) -> int:
        alike = (u for u, known in self.divisors.items() if known.keys() == p.keys())
        u = next(
            (u for u in alike if not combined([(1, p), (-1, self.divisors[u])])),
            max(2, self.depth) * self.n + len(self.divisors),
        )
        self.divisors.setdefault(u, p)
        return u

    def rate_of(self, form: Form) -> Scalar:
        """The r above 0 with N' = -r (N - N*) for that total N, or 0 if there is none."""
        change, own, key = self.change(form, self.written), self.linear(form), variable(min(form))
        rate = -change.get(key, self.field.zero) / own[key]
        follows = combined([(1, change), (rate, own)]).keys() <= {UNIT}  # a constant is 0, as at the equilibrium
        return rate if follows and self.shares_phi(form) and rate.sign == POSITIVE else self.field.zero

    def _settled(self, forms: Sequence[Form]) -> set[int]:
        """The divisors that are 1 wherever those forms are 0."""
        rows = (self.linear(form, level) for form in forms for level in range(self.depth))
        reduced = echelon(rows, lambda row: next((m for m, c in row.items() if m and 0 not in c.sign), None))[0]
        gaps = {u: combined([(1, p), (-1, {UNIT: self.field.one})]) for u, p in self.divisors.items()}
        return {u for u, gap in gaps.items() if not remainder(gap, reduced)}
