"""The candidate terms of a certificate, which are the columns of the linear programme in `search`.

Let g(m) = m - 1 - ln m. The derivative V' is a sum of monomials and logarithms whose coefficients are linear in the
weights of V, and a weighted sum of non-negative terms such as k g(m) has the same form. So the weights under which the
two sums cancel are the solutions of a linear programme.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.analysis.lyapunov.certificate import (
    AmGmTerm,
    DecayTerm,
    Entropy,
    LinearTerm,
    LyapunovTerm,
    MemoryTerm,
    Multiple,
    Square,
    Volterra,
    change,
    corrected,
    decay_polynomial,
)
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, LinearForm
from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, logarithm, product, shifted, times, variable
from nsfd_core.analysis.lyapunov.sparse import combined, echelon
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.lazy import lazy

_MOST_PAIRS, _MOST_PAIRED_FORMS = 6000, 12  # the most AM-GM pairs to offer, and linear forms to combine in pairs
_MOST_UNEVEN = 3000  # the largest ratio allowed between the sizes of two terms in a linear form


class Candidate(NamedTuple):
    """One column of the linear programme: `terms` is the polynomial that it adds to the certificate's identity.

    Exactly one of the other fields is set: `part` for a term of V, `decay` for a term of -V', or `multiple` for a
    multiple of an identity. Only the weight of a multiple may be negative.
    """

    terms: Laurent
    part: LyapunovTerm | None = None
    decay: DecayTerm | None = None
    multiple: Multiple | None = None


def about_equilibrium(dyn: Dynamics) -> tuple[list[Laurent], list[list[Multiple]]]:
    """Rewrite the right-hand sides so that they vanish identically at the equilibrium.

    This is the usual first step of a proof by hand: the equilibrium relations eliminate one coefficient from each
    equation, as when Lambda is replaced by beta S* I* + mu S*. Before that, conserved totals shorten the equations, as
    when the births mu (S + I + R) become the constant mu N. A monomial's coefficient is rescaled by the same factor in
    every equation, so that a flow still cancels between its source and its target. Constant terms are rescaled
    separately.

    Returns:
        The new right-hand sides, and for each of them the multiples of identities that were subtracted from it.
    """
    rhs, corrections = list(dyn.rhs), [list[Multiple]() for _ in dyn.rhs]
    for i, k in itertools.product(range(dyn.n), dyn.total_identities):
        for m in dyn.identities[k].keys() & rhs[i].keys() - {UNIT}:
            if m in rhs[i]:
                share = rhs[i][m] / dyn.identities[k][m]
                shorter = combined([(1, rhs[i]), (-share, dyn.identities[k])])
                if len(shorter.keys() - {UNIT}) < len(rhs[i].keys() - {UNIT}):
                    rhs[i] = shorter
                    corrections[i].append(Multiple({UNIT: share}, k))
    if not any(dyn.identities[: dyn.n]):
        return rhs, corrections

    def pivot_of(row: dict[Any, Scalar]) -> Any:
        terms = {m: float(c) for m, c in row.items() if isinstance(m, tuple) and 0 not in c.sign}
        signs = [c > 0 for c in terms.values()]
        uses = {m: sum(m in f for f in rhs) for m in terms}
        return min(terms, key=lambda m: (signs.count(terms[m] > 0) > 1, len(m), uses[m], m), default=None)

    # The key logarithm(i) is borrowed to tell the constant term of equation i from those of the other equations.
    rows: list[dict[Any, Scalar]] = [
        {m or logarithm(i): c for m, c in f.items() if dyn.is_nonzero(m)} | {i: dyn.field.one}
        for i, f in enumerate(rhs)
    ]
    for key, row in echelon(rows, pivot_of)[0].items():
        m, equations = (UNIT, [~key[0][0]]) if key[0][0] < 0 else (key, [j for j, f in enumerate(rhs) if key in f])
        for j in equations:
            multiples = [Multiple({m: rhs[j][m] * c}, i) for i, c in row.items() if isinstance(i, int)]
            corrections[j] += multiples
            rhs[j] = corrected(dyn, rhs[j], multiples)
    return rhs, corrections


class CandidateBuilder:
    """Builds sets of candidates of increasing size, for the right-hand sides that `about_equilibrium` returns."""

    def __init__(self, dyn: Dynamics, rhs: Sequence[Laurent]) -> None:
        self.dyn, self.rhs = dyn, rhs
        self._monomials = list(dict.fromkeys(m for f in rhs for m in f))

    @lazy
    def _sizes(self) -> list[float]:
        """A typical size for each state, which scales with the state's unit.

        A present state has its value at the equilibrium. The other sizes are fitted by least squares, so that the terms
        of each equation are as nearly equal in size as possible.
        """
        dyn, rows, logs = self.dyn, [], []
        for i, f in enumerate(self.rhs):
            for m, c in ((m, c) for m, c in f.items() if float(c)):
                rows.append(np.zeros(2 * dyn.n))
                for v, n in m:
                    rows[-1][v % dyn.n] += 0 if dyn.is_one(v) else n
                rows[-1][dyn.n + i] = -1
                logs.append(-math.log(abs(float(c))))
        sizes = np.exp(np.linalg.lstsq(np.reshape(rows, (-1, 2 * dyn.n)), logs, rcond=None)[0]).tolist()
        return [abs(float(x)) if dyn.present[i] else sizes[i] for i, x in enumerate(dyn.equilibrium)]

    def widths(self, form: LinearForm) -> list[float]:
        """The typical size of each term of a linear form."""
        return [abs(float(c)) * self._sizes[i] for i, c in form.items()]

    def of_part(self, part: LyapunovTerm) -> Candidate:
        dyn = self.dyn
        match part:
            case Volterra(i):
                terms = combined([(1, self.rhs[i]), (-1, shifted(self.rhs[i], variable(i), -1))])
            case Entropy(i):
                terms = shifted(self.rhs[i], logarithm(i))
            case LinearTerm(i):
                terms = self.rhs[i]
            case Square(form):
                terms = times(dyn.linear(form), dyn.change(form, self.rhs))
            case MemoryTerm():
                terms = change(dyn, part, self.rhs)
        return Candidate(terms, part)

    def of_decay(self, term: DecayTerm) -> Candidate:
        return Candidate(decay_polynomial(self.dyn, term), decay=term)

    def basic(self) -> list[Candidate]:
        """The smallest set, which suffices for most epidemic models.

        V has Volterra terms, linear terms and memory terms. -V' has AM-GM terms, and the squares (y - y*)^2 that
        logistic growth gives.
        """
        dyn, columns = self.dyn, list(map(self.of_part, self._single_parts()))
        columns += self._multiples(columns, further=False)
        squares = [self.of_decay(Square({i: dyn.field.one})) for i in range(dyn.n) if dyn.present[i]]
        return columns + self._decay_terms(columns) + squares

    def quadratic(self, populations: Iterable[Iterable[int]]) -> list[Candidate]:
        """A set with squares of linear forms in both V and -V', as models with waning immunity need.

        -V' has no g here. `populations` are groups of states whose sums are among the linear forms.
        """
        dyn, one = self.dyn, self.dyn.field.one
        sums = filter(self._is_balanced, (dict.fromkeys(states, one) for states in populations))
        forms = [*({i: one} for i in range(dyn.n)), *sums, *dyn.converging, *self.linear_forms()]
        if len(forms := _distinct(dyn, forms)) <= _MOST_PAIRED_FORMS:
            pairs = itertools.product(itertools.combinations(forms, 2), (1, -1))
            forms = _distinct(dyn, [*forms, *(self._paired(a, b, sign) for (a, b), sign in pairs)])
        linear = (all(dyn.is_linear(m) for m in dyn.change(form, self.rhs)) for form in forms)
        parts = [Square(form) for form, is_linear in zip(forms, linear, strict=True) if len(form) == 1 or is_linear]
        columns = [self.of_part(part) for part in (*self._single_parts(), *parts)]
        columns += self._multiples(columns, further=True)
        columns += [column for column in self._decay_terms(columns) if len(column.terms) == 1]
        return columns + [self.of_decay(Square(form)) for form in forms]

    def _is_balanced(self, form: LinearForm) -> bool:
        """Whether the terms of a linear form are of comparable size. Others make the programme ill-conditioned."""
        widths = self.widths(form)
        return max(widths, default=0) <= _MOST_UNEVEN * min(widths, default=0)

    def _paired(self, a: LinearForm, b: LinearForm, sign: int) -> LinearForm:
        """The linear form a + b or a - b, with b rescaled if the two differ greatly in size."""
        ratio = max(self.widths(a)) / max(self.widths(b))
        weight = 1 if 1 / _MOST_UNEVEN <= ratio <= _MOST_UNEVEN else Fraction(f"{ratio:.2g}")
        return combined([(1, a), (sign * weight, b)])

    def rich(self, quadratic: Sequence[Candidate]) -> list[Candidate]:
        """The largest set: the `quadratic` candidates, entropy terms, and AM-GM terms for pairs of monomials."""
        dyn = self.dyn
        columns = [column for column in quadratic if column.part]
        columns += [self.of_part(Entropy(i)) for i in range(dyn.n) if dyn.present[i] and not dyn.limiting]
        columns += self._multiples(columns, further=True)
        columns += self._decay_terms(columns) + self._am_gm_pairs(columns)
        return columns + [column for column in quadratic if isinstance(column.decay, Square)]

    def linear_forms(self) -> list[LinearForm]:
        """A basis of the linear forms whose derivatives are linear too, such as S + I, in which incidence cancels."""
        dyn = self.dyn
        rows: list[dict[Any, Scalar]] = [
            {m: c for m, c in f.items() if not dyn.is_linear(m)} | {i: dyn.field.one} for i, f in enumerate(self.rhs)
        ]

        def pivot_of(row: dict[Any, Scalar]) -> Any:
            return next((m for m, c in row.items() if isinstance(m, tuple) and float(c)), None)

        forms = echelon(rows, pivot_of)[1]
        return [form for form in forms if all(isinstance(i, int) for i in form) and dyn.shares_phi(form)]

    def _single_parts(self) -> Iterator[LyapunovTerm]:
        """A Volterra or linear term for each unsigned state, and a memory term for each product of old states."""
        dyn = self.dyn
        yield from (Volterra(i) if dyn.present[i] else LinearTerm(i) for i in range(dyn.n) if i not in dyn.signed)
        for level in range(1, dyn.n_levels):
            olds = [tuple((v, n) for v, n in m if dyn.levels(variable(v)) == {level}) for m in self._monomials]
            olds += [variable(v) for m in olds for v, _ in m if v not in dyn.divisors]
            parts = (MemoryTerm(dyn.at_level(m, 0) or m, level) for m in dict.fromkeys(olds) if m)
            yield from (part for part in parts if dyn.is_nonnegative(part.monomial))

    def _pool(self, columns: Iterable[Candidate]) -> list[Monomial]:
        """The distinct monomials in these candidates, with their logarithms removed."""
        monomials = (tuple(item for item in m if item[0] >= 0) for column in columns for m in column.terms)
        return list(dict.fromkeys([UNIT, *monomials]))

    def _multiples(self, columns: Sequence[Candidate], further: bool) -> list[Candidate]:
        """Multiples of the identities of conserved totals and of divisors that might cancel terms of `columns`.

        With `further`, more monomials are tried as multipliers.
        """
        dyn, pool, wanted = self.dyn, self._pool(columns), dict[tuple[Monomial, int], None]()
        for k in dyn.total_identities:
            members = {v for m in dyn.identities[k] for v, _ in m}
            multipliers = [product(m, variable(v), -1) for m in pool for v, n in m if v in members and n > 0]
            inverses = [variable(v, -1) for v in members if dyn.is_one(v)]
            wanted |= {(m, k): None for m in (UNIT, *inverses, *multipliers) if further or len(m) <= 1}
        for u, k in dyn.divisor_identities.items():
            members = {v for m in dyn.divisors[u] for v, _ in m}
            multipliers = [m for m in pool if dict(m).get(u, 0) < 0]
            multipliers += [product(m, variable(v), -1) for m in multipliers for v, n in m if v in members and n > 0]
            if further:
                multipliers += [product(m, variable(u), -1) for m in pool if m and all(v in members for v, _ in m)]
            wanted |= {(m, k): None for m in (UNIT, variable(u, -1), *multipliers)}
        return [Candidate(shifted(dyn.identities[k], m), multiple=Multiple({m: dyn.field.one}, k)) for m, k in wanted]

    def _decay_terms(self, columns: Sequence[Candidate]) -> list[Candidate]:
        """For each monomial m in `columns`, the term g(m) if m is 1 at the equilibrium, and otherwise m itself."""
        dyn, pool = self.dyn, [m for m in self._pool(columns) if m]
        allowed = (m for m in pool if dyn.is_nonzero(m) or dyn.is_nonnegative(m))
        return [self.of_decay(AmGmTerm(UNIT, m) if dyn.is_nonzero(m) else AmGmTerm(m, None)) for m in allowed]

    def _am_gm_pairs(self, columns: Sequence[Candidate]) -> list[Candidate]:
        """The terms k g(m/k) for pairs of monomials k and m.

        A weighted sum of these is the AM-GM inequality, which bounds k by monomials whose geometric mean it is.
        """
        dyn, pool, in_equations = self.dyn, self._pool(columns), {UNIT, *self._monomials}
        alike: dict[Monomial, list[Monomial]] = {}
        for m in filter(dyn.is_nonnegative, pool):
            alike.setdefault(tuple(item for item in m if not dyn.is_one(item[0])), []).append(m)
        pairs = ((k, m, product(m, k, -1)) for group in alike.values() for k in group if k for m in group if m != k)
        sizes = ((0 if {k, m} <= in_equations else sum(abs(n) for _, n in ratio), k, ratio) for k, m, ratio in pairs)
        chosen = sorted(entry for entry in sizes if entry[0] <= 2)[:_MOST_PAIRS]
        return [self.of_decay(AmGmTerm(k, ratio)) for _, k, ratio in chosen]


def _distinct(dyn: Dynamics, forms: Iterable[LinearForm]) -> list[LinearForm]:
    """The linear forms, without multiples of earlier ones and without those that mix a scheme's denominators."""
    found: dict[object, LinearForm] = {}
    for form in (form for form in forms if form and dyn.shares_phi(form)):
        first = float(form[min(form)])
        if first:
            found.setdefault(tuple((i, f"{float(c) / first:.11e}") for i, c in sorted(form.items())), form)
    return list(found.values())
