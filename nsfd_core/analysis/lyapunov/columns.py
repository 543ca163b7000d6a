"""The candidate terms of a certificate, which are the columns of the linear programme in `search`.

Let g(m) = m - 1 - ln m. The derivative V' is a sum of monomials and logarithms whose coefficients are linear in the
weights of V, and a weighted sum of non-negative terms such as k g(m) has the same form. So the weights under which the
two sums cancel are the solutions of a linear programme.

The polynomials here are computed independently of those in `certificate`, which checks the result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.analysis.lyapunov.certificate import (
    Amount,
    Decay,
    Entropy,
    FallTerm,
    Memory,
    Multiple,
    Part,
    Square,
    Volterra,
    g_of,
)
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, Form
from nsfd_core.analysis.lyapunov.monomials import (
    UNIT,
    Monomial,
    Sum,
    combined,
    echelon,
    logarithm,
    product,
    shifted,
    times,
    variable,
)
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.lazy import lazy

_MOST_PAIRS, _MOST_PAIRED_FORMS = 6000, 12
_MOST_UNEVEN = 3000  # the largest ratio allowed between the sizes of two terms in a linear form


class Column(NamedTuple):
    """One column of the linear programme: `terms` is the polynomial that it adds to the certificate's identity.

    Exactly one of the other fields is set: `part` for a term of V, `decay` for a term of -V', or `multiple` for a
    multiple of an identity. Only the weight of a multiple may be negative.
    """

    terms: Sum
    part: Part | None = None
    decay: Decay | None = None
    multiple: Multiple | None = None


def rewritten(d: Dynamics) -> tuple[list[Sum], list[list[Multiple]]]:
    """Rewrite the right-hand sides so that they vanish identically at the equilibrium.

    This is the usual first step of a proof by hand: the equilibrium relations eliminate one coefficient from each
    equation, as when Lambda is replaced by beta S* I* + mu S*. Before that, conserved totals shorten the equations, as
    when the births mu (S + I + R) become the constant mu N. A monomial's coefficient is rescaled by the same factor in
    every equation, so that a flow still cancels between its source and its target. Constant terms are rescaled
    separately.

    Returns:
        The new right-hand sides, and for each of them the multiples of identities that were subtracted from it.
    """
    sides, corrections = list(d.sides), [list[Multiple]() for _ in d.sides]
    for i, k in itertools.product(range(d.n), d.of_totals):
        for m in d.zeros[k].keys() & sides[i].keys() - {UNIT}:
            if m in sides[i]:
                share = sides[i][m] / d.zeros[k][m]
                shorter = combined([(1, sides[i]), (-share, d.zeros[k])])
                if len(shorter.keys() - {UNIT}) < len(sides[i].keys() - {UNIT}):
                    sides[i] = shorter
                    corrections[i].append(Multiple({UNIT: share}, k))
    if not any(d.zeros[: d.n]):
        return sides, corrections

    def pivot_of(row: dict[Any, Scalar]) -> Any:
        terms = {m: float(c) for m, c in row.items() if isinstance(m, tuple) and 0 not in c.sign}
        signs = [c > 0 for c in terms.values()]
        uses = {m: sum(m in side for side in sides) for m in terms}
        return min(terms, key=lambda m: (signs.count(terms[m] > 0) > 1, len(m), uses[m], m), default=None)

    # The key logarithm(i) is borrowed to tell the constant term of equation i from those of the other equations.
    rows: list[dict[Any, Scalar]] = [
        {m or logarithm(i): c for m, c in side.items() if d.survives(m)} | {i: d.field.one}
        for i, side in enumerate(sides)
    ]
    for key, row in echelon(rows, pivot_of)[0].items():
        m, equations = (
            (UNIT, [~key[0][0]]) if key[0][0] < 0 else (key, [j for j, side in enumerate(sides) if key in side])
        )
        for j in equations:
            own = [Multiple({m: sides[j][m] * c}, i) for i, c in row.items() if isinstance(i, int)]
            corrections[j] += own
            sides[j] = combined([(1, sides[j]), *((-1, times(each.times, d.zeros[each.zero])) for each in own)])
    return sides, corrections


class Columns:
    """Builds sets of candidates of increasing size, for the right-hand sides that `about_equilibrium` returns."""

    def __init__(self, d: Dynamics, sides: Sequence[Sum]) -> None:
        self.d, self.sides = d, sides
        self._monomials = list(dict.fromkeys(m for side in sides for m in side))

    @lazy
    def _sizes(self) -> list[float]:
        """A typical size for each state, which scales with the state's unit.

        A present state has its value at the equilibrium. The other sizes are fitted by least squares, so that the terms
        of each equation are as nearly equal in size as possible.
        """
        d, rows, logs = self.d, [], []
        for i, side in enumerate(self.sides):
            for m, c in ((m, c) for m, c in side.items() if float(c)):
                rows.append(np.zeros(2 * d.n))
                for v, n in m:
                    rows[-1][v % d.n] += 0 if d.is_one(v) else n
                rows[-1][d.n + i] = -1
                logs.append(-math.log(abs(float(c))))
        sizes = np.exp(np.linalg.lstsq(np.reshape(rows, (-1, 2 * d.n)), logs, rcond=None)[0]).tolist()
        return [abs(float(x)) if present else size for x, present, size in zip(d.star, d.present, sizes, strict=False)]

    def widths(self, form: Form) -> list[float]:
        """The typical size of each term of a linear form."""
        return [abs(float(c)) * self._sizes[i] for i, c in form.items()]

    def of_part(self, part: Part) -> Column:
        d = self.d
        match part:
            case Volterra(i):
                terms = combined([(1, self.sides[i]), (-1, shifted(self.sides[i], variable(i), -1))])
            case Entropy(i):
                terms = shifted(self.sides[i], logarithm(i))
            case Amount(i):
                terms = self.sides[i]
            case Square(form):
                terms = times(d.linear(form), d.change(form, self.sides))
            case Memory(m, level):
                now, before = (
                    {k: d.field.one} if not d.survives(m) else g_of(d, k) for k in (m, d.at_level(m, level) or m)
                )
                terms = combined([(1, now), (-1, before)])
        return Column(terms, part)

    def of_decay(self, term: Decay) -> Column:
        d = self.d
        if isinstance(term, Square):
            return Column(times(d.linear(term.form), d.linear(term.form)), decay=term)
        return Column(shifted(g_of(d, term.ratio) if term.ratio else {UNIT: d.field.one}, term.factor), decay=term)

    def plain(self) -> list[Column]:
        """The smallest set, which suffices for most epidemic models.

        V has Volterra terms, linear terms and memory terms. -V' has AM-GM terms, and the squares (y - y*)^2 that
        logistic growth gives.
        """
        columns = list(map(self.of_part, self._single_parts()))
        columns += self._multiples(columns, further=False)
        squares = [self.of_decay(Square({i: self.d.field.one})) for i in range(self.d.n) if self.d.present[i]]
        return columns + self._fall_terms(columns) + squares

    def quadratic(self, populations: Iterable[Iterable[int]]) -> list[Column]:
        """A set with squares of linear forms in both V and -V', as models with waning immunity need.

        -V' has no g here. `populations` are groups of states whose sums are among the linear forms.
        """
        d, one = self.d, self.d.field.one
        sums = filter(self._is_even, (dict.fromkeys(states, one) for states in populations))
        forms = [*({i: one} for i in range(d.n)), *sums, *d.decaying, *self.linear_forms()]
        if len(forms := _distinct(d, forms)) <= _MOST_PAIRED_FORMS:
            pairs = itertools.product(itertools.combinations(forms, 2), (1, -1))
            forms = _distinct(d, [*forms, *(self._paired(a, b, sign) for (a, b), sign in pairs)])
        linear = (all(_is_linear(d, m) for m in d.change(form, self.sides)) for form in forms)
        parts = [Square(form) for form, is_linear in zip(forms, linear, strict=True) if len(form) == 1 or is_linear]
        columns = [self.of_part(part) for part in (*self._single_parts(), *parts)]
        columns += self._multiples(columns, further=True)
        columns += [column for column in self._fall_terms(columns) if len(column.terms) == 1]
        return columns + [self.of_decay(Square(form)) for form in forms]

    def _is_even(self, form: Form) -> bool:
        """Whether the terms of a linear form are of comparable size. Others make the programme ill-conditioned."""
        widths = self.widths(form)
        return max(widths, default=0) <= _MOST_UNEVEN * min(widths, default=0)

    def _paired(self, a: Form, b: Form, sign: int) -> Form:
        """The linear form a + b or a - b, with b rescaled if the two differ greatly in size."""
        ratio = max(self.widths(a)) / max(self.widths(b))
        weight = 1 if 1 / _MOST_UNEVEN <= ratio <= _MOST_UNEVEN else Fraction(f"{ratio:.2g}")
        return combined([(1, a), (sign * weight, b)])

    def rich(self, quadratic: Sequence[Column]) -> list[Column]:
        """The largest set: the `quadratic` candidates, entropy terms, and AM-GM terms for pairs of monomials."""
        d = self.d
        columns = [column for column in quadratic if column.part]
        columns += [self.of_part(Entropy(i)) for i in range(d.n) if d.present[i] and not d.limiting]
        columns += self._multiples(columns, further=True)
        columns += self._fall_terms(columns) + self._means(columns)
        return columns + [column for column in quadratic if isinstance(column.decay, Square)]

    def linear_forms(self) -> list[Form]:
        """A basis of the linear forms whose derivatives are linear too, such as S + I, in which incidence cancels."""
        d = self.d
        rows: list[dict[Any, Scalar]] = [
            {m: c for m, c in side.items() if not _is_linear(d, m)} | {i: d.field.one}
            for i, side in enumerate(self.sides)
        ]

        def pivot_of(row: dict[Any, Scalar]) -> Any:
            return next((m for m, c in row.items() if isinstance(m, tuple) and float(c)), None)

        return [
            form for form in echelon(rows, pivot_of)[1] if all(isinstance(i, int) for i in form) and d.shares_phi(form)
        ]

    def _single_parts(self) -> Iterator[Part]:
        """A Volterra or linear term for each unsigned state, and a memory term for each product of old states."""
        d = self.d
        yield from (Volterra(i) if d.present[i] else Amount(i) for i in range(d.n) if i not in d.signed)
        for level in range(1, d.depth):
            olds = [tuple((v, n) for v, n in m if d.levels(variable(v)) == {level}) for m in self._monomials]
            olds += [variable(v) for m in olds for v, _ in m if v not in d.divisors]
            parts = (Memory(d.at_level(m, 0) or m, level) for m in dict.fromkeys(olds) if m)
            yield from (part for part in parts if d.is_nonnegative(part.monomial))

    def _pool(self, columns: Iterable[Column]) -> list[Monomial]:
        """The distinct monomials in these candidates, with their logarithms removed."""
        monomials = (tuple(item for item in m if item[0] >= 0) for column in columns for m in column.terms)
        return list(dict.fromkeys([UNIT, *monomials]))

    def _multiples(self, columns: Sequence[Column], further: bool) -> list[Column]:
        """Multiples of the identities of conserved totals and of divisors that might cancel terms of `columns`.

        With `further`, more monomials are tried as multipliers.
        """
        d, pool, wanted = self.d, self._pool(columns), dict[tuple[Monomial, int], None]()
        for k in d.of_totals:
            members = {v for m in d.zeros[k] for v, _ in m}
            own = [product(m, variable(v), -1) for m in pool for v, n in m if v in members and n > 0]
            inverses = [variable(v, -1) for v in members if d.is_one(v)]
            wanted |= {(m, k): None for m in (UNIT, *inverses, *own) if further or len(m) <= 1}
        for u, k in d.of_divisors.items():
            members = {v for m in d.divisors[u] for v, _ in m}
            own = [m for m in pool if dict(m).get(u, 0) < 0]
            own += [product(m, variable(v), -1) for m in own for v, n in m if v in members and n > 0]
            if further:
                own += [product(m, variable(u), -1) for m in pool if m and all(v in members for v, _ in m)]
            wanted |= {(m, k): None for m in (UNIT, variable(u, -1), *own)}
        return [Column(shifted(d.zeros[k], m), multiple=Multiple({m: d.field.one}, k)) for m, k in wanted]

    def _fall_terms(self, columns: Sequence[Column]) -> list[Column]:
        """For each monomial m in `columns`, the term g(m) if m is 1 at the equilibrium, and otherwise m itself."""
        d, pool = self.d, [m for m in self._pool(columns) if m]
        terms = [
            FallTerm(UNIT, m) if d.survives(m) else FallTerm(m, None)
            for m in pool
            if d.survives(m) or d.is_nonnegative(m)
        ]
        return list(map(self.of_decay, terms))

    def _means(self, columns: Sequence[Column]) -> list[Column]:
        """The terms k g(m/k) for pairs of monomials k and m.

        A weighted sum of these is the AM-GM inequality, which bounds k by monomials whose geometric mean it is.
        """
        d, pool, own = self.d, self._pool(columns), {UNIT, *self._monomials}
        alike: dict[Monomial, list[Monomial]] = {}
        for m in filter(d.is_nonnegative, pool):
            alike.setdefault(tuple(item for item in m if not d.is_one(item[0])), []).append(m)
        pairs = ((k, m, product(m, k, -1)) for group in alike.values() for k in group if k for m in group if m != k)
        sizes = ((0 if k in own and m in own else sum(abs(n) for _, n in ratio), k, ratio) for k, m, ratio in pairs)
        chosen = sorted(entry for entry in sizes if entry[0] <= 2)[:_MOST_PAIRS]
        return [self.of_decay(FallTerm(k, ratio)) for _, k, ratio in chosen]


def _is_linear(d: Dynamics, m: Monomial) -> bool:
    return not m or len(m) == 1 and m[0][1] == 1 and m[0][0] not in d.divisors


def _distinct(d: Dynamics, forms: Iterable[Form]) -> list[Form]:
    """The linear forms, without multiples of earlier ones and without those that mix a scheme's denominators."""
    found: dict[object, Form] = {}
    for form in (form for form in forms if form and d.shares_phi(form)):
        first = float(form[min(form)])
        if first:
            found.setdefault(tuple((i, f"{float(c) / first:.11e}") for i, c in sorted(form.items())), form)
    return list(found.values())
