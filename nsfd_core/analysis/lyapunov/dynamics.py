"""The equations of a model or a scheme, written as Laurent polynomials about one equilibrium y*.

Each state y is replaced by a scaled variable:

- A *present* state, one with y* > 0, becomes y/y*, which is 1 at the equilibrium.
- An *absent* state, one with y* = 0, stays as it is. A *signed* state, which may be negative, becomes y - y*. Both are
0 at the equilibrium.

Each *divisor* D, a sum by which a rate is divided (such as 1 + a I), becomes one more variable, D/D*. So every monomial
is either 1 or 0 at the equilibrium.
"""

from __future__ import annotations

import collections
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, logarithm, product, shifted, times, variable
from nsfd_core.analysis.lyapunov.sparse import combined, echelon, remainder
from nsfd_core.analysis.proof.field import RationalField, Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, POSITIVE
from nsfd_core.errors import quoted
from nsfd_core.expr.graph import CONDITIONS, ONE, Expr, call, dependence_on, fold, total, walk
from nsfd_core.model.invariants.linear import Weights

_HIGHEST_POWER = 8

LinearForm = dict[int, Scalar]  # by state i, the coefficient of y[i] - y*[i]


class NoProof(Exception):
    """The method cannot go on, for the reason in the message. The claim may still be true."""


class EvolutionEquations(NamedTuple):
    """The equations of a model, y' = rhs, or of a scheme, (y - old)/phi = rhs.

    Attributes:
        y: The symbols of the states; for a scheme, those of the states after the step.
        rhs: The right-hand side for each state.
        old: For a scheme, the states before the step. With delays, all the states at each delay in turn.
        phi: For a scheme, the denominator function of each state, which does not depend on the states.
        delays: The lengths of the delays.
        order: The order of the derivative y', if it is a Caputo derivative.
    """

    y: Sequence[Expr]
    rhs: Sequence[Expr]
    old: Sequence[Expr] = ()
    phi: Sequence[Expr] = ()
    delays: Sequence[Expr] = ()
    order: Expr | None = None


class Dynamics:
    """The equations in scaled variables, with the identities that hold along every solution.

    The variables are numbered: first the n states (time level 0), then the n old states of a scheme or of each delay
    (time levels 1, 2, ...), then the divisors.

    The caller guarantees that the right-hand sides are 0 at `equilibrium`, and that the conserved totals have the same
    values there as on the solutions. `totals` and `changing_totals` are only suggestions: each is used only if the
    equations confirm it. With `use_limits`, a divisor that tends to 1 is replaced by 1 in `rhs`. That gives a simpler
    V, which is sure to decrease only once the converging totals have reached their limits.

    Attributes:
        present: For each state, whether it is positive at the equilibrium and not signed.
        divisors: For each divisor's variable, the polynomial that it stands for, which is 1 at the equilibrium.
        totals: The linear forms that are conserved.
        converging: The linear forms N that obey N' = -rate (N - N*) with a positive rate.
        constant: The divisors that the conserved totals hold at 1.
        limiting: The other divisors that are replaced by 1, which tend to 1 as the totals converge.
        full_rhs: The right-hand sides, with every divisor.
        rhs: The right-hand sides, with the `constant` and `limiting` divisors replaced by 1.
        identities: Polynomials that are 0 along every solution. The first n are the values of the right-hand sides at
            the equilibrium, which need not simplify to 0 when the equilibrium is given by symbols.
        total_identities: The indices of the identities that state the conserved totals.
        divisor_identities: For each divisor left in `rhs`, the index of the identity that defines it.
    """

    def __init__(
        self,
        field: RationalField,
        equations: EvolutionEquations,
        equilibrium: Sequence[Scalar],
        signed: Collection[int],
        totals: Iterable[Weights],
        changing_totals: Iterable[Weights],
        use_limits: bool = True,
    ) -> None:
        self.field, self.equations, self.equilibrium, self.signed = field, equations, equilibrium, frozenset(signed)
        self.n, self.discrete, self.fractional = len(equilibrium), bool(equations.phi), equations.order is not None
        self.variables = (*equations.y, *equations.old)
        self.n_levels = len(self.variables) // self.n
        self.present = [bool(x) and i not in self.signed for i, x in enumerate(equilibrium)]
        self.scales = [x if present else field.one for x, present in zip(equilibrium, self.present, strict=True)]
        self.equilibrium_exprs = [x.plain for x in equilibrium]
        self.divisors: dict[int, Laurent] = {}
        self._states = {y: self._unscaled(v) for v, y in enumerate(self.variables)}
        self._varies = dependence_on(self._states)
        self.full_rhs = self.sums(equations.rhs)
        # The proofs of boundedness and positivity need states to have positive exponents, and divisors negative ones.
        if any(v < 0 or (n < 0) != (v in self.divisors) for f in self.full_rhs for m in f for v, n in m):
            raise NoProof("a rate divides by a state, or takes its logarithm")

        conserved = [{i: field.number(w) for i, w in row.items()} for row in totals]
        others = [{i: field.number(w) for i, w in row.items()} for row in changing_totals]
        self.totals = [form for form in conserved if self.shares_phi(form) and not self.change(form, self.full_rhs)]
        self.converging = [form for form in others if self.rate_of(form)]
        self.constant = self._divisors_fixed_by(self.totals)
        fixed = self._divisors_fixed_by([*self.totals, *(self.converging if use_limits else ())])
        self.limiting = fixed - self.constant
        self.rhs = [self.without(f, self.constant | self.limiting) for f in self.full_rhs]

        self.identities: list[Laurent] = [combined([(1, {UNIT: self.at_equilibrium(f)})]) for f in self.rhs]
        uses = collections.Counter(i for form in self.totals for i in form)
        # In echelon form, each total has a state that occurs in no other total, however the totals were given.
        reduced, _ = echelon(self.totals, lambda form: min(form, key=uses.__getitem__))
        for level in range(self.n_levels):
            self.identities += [self.linear(form, level) for form in reduced.values()]
        self.total_identities = range(self.n, len(self.identities))
        self.divisor_identities: dict[int, int] = {}
        for u in sorted(self.divisors.keys() - self.constant - self.limiting):
            self.divisor_identities[u] = len(self.identities)
            self.identities.append(combined([(1, {variable(u): field.one}), (-1, self.divisors[u])]))

    def _unscaled(self, v: int) -> Laurent:
        """The state that variable `v` measures, as a polynomial in that variable."""
        i = v % self.n
        return combined([(1, {variable(v): self.scales[i]}), (i in self.signed, {UNIT: self.equilibrium[i]})])

    def define(self, guesses: dict[Expr, float], equations: Sequence[Scalar]) -> list[int] | None:
        """Define new constants as the root of `equations` near `guesses`, and add those equations to `identities`.

        Returns the indices of the new identities, or None if the root could not be verified.
        """
        if not self.field.define(guesses, [equation.plain for equation in equations]):
            return None
        self.identities += [{UNIT: equation} for equation in equations]
        return list(range(len(self.identities) - len(equations), len(self.identities)))

    def is_one(self, v: int) -> bool:
        """Whether a variable is 1 at the equilibrium. Every other variable is 0 there."""
        return v in self.divisors or self.present[v % self.n]

    def is_nonzero(self, m: Monomial) -> bool:
        """Whether a monomial is 1 at the equilibrium. Every other monomial is 0 there."""
        return all(self.is_one(v) for v, _ in m)

    def is_nonnegative(self, m: Monomial) -> bool:
        return all(v >= 0 and (v in self.divisors or v % self.n not in self.signed or n % 2 == 0) for v, n in m)

    def is_linear(self, m: Monomial) -> bool:
        """Whether a monomial is 1 or a single state."""
        return not m or len(m) == 1 and m[0][1] == 1 and m[0][0] not in self.divisors

    def g(self, m: Monomial) -> Laurent:
        """g(m) = m - 1 - ln m as a polynomial, with ln m expanded into the logarithms of its variables."""
        return {m: self.field.one, UNIT: -self.field.one} | {logarithm(v): self.field.number(-n) for v, n in m}

    def at_equilibrium(self, p: Laurent) -> Scalar:
        return sum((c for m, c in p.items() if self.is_nonzero(m)), self.field.zero)

    def linear(self, form: LinearForm, level: int = 0) -> Laurent:
        """A linear form as a polynomial in the scaled variables of one time level."""
        terms = {variable(i + level * self.n): c * self.scales[i] for i, c in form.items()}
        return combined([(1, terms), (-1, {UNIT: self.at_equilibrium(terms)})])

    def change(self, form: LinearForm, rhs: Sequence[Laurent] | None = None) -> Laurent:
        """The time derivative of a linear form, according to the given right-hand sides or else to `self.rhs`."""
        return combined((c, (rhs or self.rhs)[i]) for i, c in form.items())

    def shares_phi(self, states: Iterable[int]) -> bool:
        """Whether the equations of these states can be added. In a scheme, they must have the same denominator."""
        return not self.discrete or len({self.equations.phi[i] for i in states}) == 1

    def without(self, p: Laurent, ones: Collection[int]) -> Laurent:
        """The polynomial `p` with the variables `ones` set to 1."""
        return combined((1, {tuple(item for item in m if item[0] not in ones): c}) for m, c in p.items()) if ones else p

    def at_level(self, m: Monomial, level: int) -> Monomial | None:
        """The monomial with every variable moved to the given time level, or None if it mixes several levels."""
        twins = []
        for v, n in m:
            moved = {self.at_level(key, level): c for key, c in self.divisors.get(v, {}).items()}
            twins.append((self._divisor(moved) if moved else v % self.n + level * self.n, n))  # type: ignore[arg-type]
        return tuple(sorted(twins)) if len(self.levels(m)) <= 1 else None

    def levels(self, m: Monomial) -> set[int]:
        """The time levels of a monomial's states: 0 for the present time or the new step, 1 and up for old states."""
        inner = (self.levels(key) for v, _ in m for key in self.divisors.get(v, ()))
        return {v // self.n for v, _ in m if v not in self.divisors}.union(*inner)

    def expr(self, p: Laurent, y_stars: Sequence[Expr] | None = None) -> Expr:
        """A polynomial as an expression in the unscaled states.

        If `y_stars` is given, those symbols stand for the equilibrium, and the coefficients take their readable form.
        """
        return total((c.plain if y_stars is None else c.expr) * self.monomial(m, y_stars) for m, c in p.items())

    def monomial(self, m: Monomial, y_stars: Sequence[Expr] | None = None) -> Expr:
        result = ONE
        for v, n in m:
            base = call("log", self.variable(~v, y_stars)) if v < 0 else self.variable(v, y_stars)
            result = result * base**n if n > 0 else result / base**-n
        return result

    def variable(self, v: int, y_stars: Sequence[Expr] | None = None) -> Expr:
        if v in self.divisors:
            return self.expr(self.divisors[v], y_stars)
        state, i = self.variables[v], v % self.n
        y_star = (y_stars or self.equilibrium_exprs)[i]
        return state / y_star if self.present[i] else state - y_star if self.equilibrium[i] else state

    def sums(self, roots: Sequence[Expr]) -> list[Laurent]:
        """Convert expressions in the states to Laurent polynomials. Raises NoProof if one is not rational."""
        field, varies, known = self.field, self._varies, {y: self._states[y] for y in walk(roots) if y in self._states}
        for part in (*roots, *(arg for node in walk(roots) if varies(node) for arg in node.args)):
            if not varies(part):  # a constant; a condition gets a dummy value, since `rule` refuses its if()
                known[part] = {} if part.op in CONDITIONS else combined([(1, {UNIT: field.of(part)})])

        def rule(node: Expr, args: list[Laurent]) -> Laurent:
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

    def _inverse(self, p: Laurent, node: Expr) -> Laurent:
        """1/p, where p must be a monomial times a sum of positive terms. That sum becomes a divisor."""
        variables = {v for m in p for v, _ in m}
        common = product(UNIT, tuple((v, min(dict(m).get(v, 0) for m in p)) for v in variables))
        p = shifted(p, common, -1)
        value = self.at_equilibrium(p)
        scaled = combined([(value**-1, p)]) if 0 not in value.sign else {}
        unnested = not any(v in self.divisors for m in scaled for v, _ in m)
        positive = all(c.sign <= NONNEGATIVE and self.is_nonnegative(m) for m, c in scaled.items())
        if not (scaled and unnested and positive and len(set().union(*map(self.levels, scaled))) <= 1):
            raise NoProof(f"the denominator in {quoted(node)} is not a sum of positive terms".replace(".next", "_next"))
        if len(scaled) > 1:
            u = self._divisor(scaled)
            for level in range(self.n_levels if self.equations.old else 0):  # number the divisor at every level
                self.at_level(variable(u), level)
            common = product(common, variable(u))
        result = {tuple((v, -n) for v, n in common if n > 0 or v not in self.divisors): value**-1}
        for v, n in common:  # a nested divisor, such as 1 + y in x/(K/(1 + y)), moves to the numerator
            for _ in range(-n if v in self.divisors else 0):
                result = times(result, self.divisors[v])
        return result

    def _divisor(self, p: Laurent) -> int:
        """The number of the variable that stands for the divisor `p`. A new divisor is given the next number."""
        alike = (u for u, known in self.divisors.items() if known.keys() == p.keys())
        unused = max(2, self.n_levels) * self.n + len(self.divisors)
        u = next((u for u in alike if not combined([(1, p), (-1, self.divisors[u])])), unused)
        self.divisors.setdefault(u, p)
        return u

    def rate_of(self, form: LinearForm) -> Scalar:
        """The rate r > 0 with which the linear form N obeys N' = -r (N - N*), or 0 if there is no such rate.

        A constant term in N' + r (N - N*) is ignored. It must be 0, because the whole sum is 0 at the equilibrium.
        """
        change, deviation, key = self.change(form, self.full_rhs), self.linear(form), variable(min(form))
        rate = -change.get(key, self.field.zero) / deviation[key]
        follows = combined([(1, change), (rate, deviation)]).keys() <= {UNIT}
        return rate if follows and self.shares_phi(form) and rate.sign == POSITIVE else self.field.zero

    def _divisors_fixed_by(self, forms: Sequence[LinearForm]) -> set[int]:
        """The divisors that equal 1 wherever all the given linear forms are 0."""
        rows = (self.linear(form, level) for form in forms for level in range(self.n_levels))
        reduced = echelon(rows, lambda row: next((m for m, c in row.items() if m and 0 not in c.sign), None))[0]
        gaps = {u: combined([(1, p), (-1, {UNIT: self.field.one})]) for u, p in self.divisors.items()}
        return {u for u, gap in gaps.items() if not remainder(gap, reduced)}
