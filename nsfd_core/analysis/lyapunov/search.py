"""The search for a certificate, by linear programmes in floating point. Each result is checked exactly.

The weights under which the candidate terms cancel form a convex cone. One programme finds every candidate that has a
positive weight somewhere in the cone. If LaSalle's argument fails even with all of those terms, a larger set of
candidates is tried. Otherwise extreme rays of the cone are added together until the argument succeeds. On an extreme
ray the weights are unique up to scale, so they can be solved for exactly, even as formulas in the parameters.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.lyapunov.certificate import (
    Certificate,
    Decay,
    Entropy,
    FallTerm,
    Memory,
    Multiple,
    Part,
    Square,
    check,
    states_of,
)
from nsfd_core.analysis.lyapunov.columns import Column, Columns, rewritten
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, NoProof
from nsfd_core.analysis.lyapunov.lasalle import Argument, argument
from nsfd_core.analysis.lyapunov.limit_sets import Unsettled, check_positive
from nsfd_core.analysis.lyapunov.monomials import UNIT, Monomial, Sum, combined, times
from nsfd_core.analysis.lyapunov.weights import exact_weights
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, POSITIVE
from nsfd_core.expr.numeric import Array

_MOST_RICH, _MOST_PRICED = 30, 10  # states for the richer columns; and for squares of any forms
_ROUNDS, _SPARE_EDGES = 25, 12  # of new squares; and edges that are tried, beside one for each state
_ATTEMPTS, _PER_PROGRAM = 8, 20_000  # at an edge through one column; and the work that each counts for
_MOST_ITERATIONS = 20_000  # of the simplex method
_NONE_FOUND = "no Lyapunov function was found"


class Proof(NamedTuple):
    dynamics: Dynamics
    certificate: Certificate
    argument: Argument


class _Edge(NamedTuple):
    """An extreme ray of the cone: the exact weight of each column, and the multiples that `exact_weights` added."""

    weights: dict[int, Scalar]
    multiples: list[Multiple]


def find_proof(d: Dynamics, populations: Iterable[Iterable[int]], most: int | None = None) -> Proof:
    """Find a certificate, check it, and complete LaSalle's argument. Raises NoProof on failure.

    `populations` are groups of states whose sums may be squared in V. At most `max_programs` sets of candidates are
    tried.
    """
    check_positive(d)
    sides, corrections = rewritten(d)
    maker, reason = Columns(d, sides), NoProof(_NONE_FOUND)
    for program in itertools.islice(_programs(maker, populations), most):
        try:
            if not (usable := program.usable):
                continue
            argument(d, *program.terms(usable))
            edges = program.edges()
        except Unsettled as error:
            reason = NoProof(f"{_NONE_FOUND} that suffices: {error}")
            continue
        certificate = program.certificate(edges, corrections)
        check(d, certificate)
        return Proof(d, certificate, argument(d, *certificate.strict))
    raise reason


def _programs(maker: Columns, populations: Iterable[Iterable[int]]) -> Iterator[_Program]:
    """Linear programmes over ever larger sets of candidates.

    The last stage adds squares with numerical coefficients. It is skipped in a proof for all parameters, because
    coefficients that suit the sample values would not suit the others.
    """
    d = maker.d
    yield _Program(d, maker.plain())
    if d.n > _MOST_RICH:
        return
    yield _Program(d, quadratic := maker.quadratic(populations))
    yield (program := _Program(d, maker.rich(quadratic)))
    for _ in range(_ROUNDS if d.n <= _MOST_PRICED and d.field.definite else 0):
        if not (squares := list(_better_squares(maker, program.prices))):
            break
        before, program = program, _Program(d, program.columns + squares)
        if {k for k in program.usable if k < len(before.columns)} != set(before.usable):
            yield program


def _better_squares(maker: Columns, prices: dict[Monomial, float]) -> Iterator[Column]:
    """Column generation: the squares of linear forms that violate the last programme's dual solution.

    They come from the eigenvectors of the dual's quadratic form, so repeated rounds approximate a semidefinite
    programme.
    """
    d = maker.d

    def price(p: Sum) -> float:
        return sum(prices.get(m, 0.0) * float(c) for m, c in p.items())

    singles = [{i: d.field.one} for i in range(d.n)]
    for basis, in_function in ((singles, False), (maker.linear_forms(), True)):
        widths = np.array([max(maker.widths(form)) for form in basis])
        others = [d.change(form, maker.sides) if in_function else d.linear(form) for form in basis]
        matrix = np.array([[price(times(d.linear(form), other)) for other in others] for form in basis], ndmin=2)
        if len(basis) > 1:
            values, vectors = np.linalg.eigh((matrix + matrix.T) / np.outer(widths, widths))
            for vector in vectors.T[values > 1e-9 * np.abs(values).max()]:
                shares = np.round(vector / np.abs(vector).max(), 4) / widths
                form = combined(zip((Fraction(f"{x:.4g}") for x in shares / np.abs(shares).max()), basis, strict=True))
                if d.shares_phi(form):
                    yield maker.of_part(Square(form)) if in_function else maker.of_decay(Square(form))


class _Program:
    """The linear programme that finds which candidates can take part in a certificate.

    It maximises the number of columns whose weight is at least 1. To make that objective linear, each non-negative
    weight is split into a share of at most 1, which is counted, and a remainder, which is not.

    Attributes:
        usable: The columns with a positive weight somewhere in the cone; empty if none of them is a term of V.
        duals: The dual value of each monomial's row.
    """

    def __init__(self, d: Dynamics, columns: list[Column]) -> None:
        from scipy.sparse import csc_array, hstack

        self.d, self.columns = d, columns
        rows: dict[Monomial, int] = {}
        entries = [
            (rows.setdefault(m, len(rows)), k, float(c)) for k, own in enumerate(columns) for m, c in own.terms.items()
        ]
        i, j, values = np.array([entry for entry in entries if entry[2]]).reshape(-1, 3).T
        i, j = i.astype(np.int32), j.astype(np.int32)
        by_row, self._scales = _balancing(i, j, np.log(np.abs(values)), len(rows), len(columns))
        self._matrix = csc_array((values * by_row[i] * self._scales[j], (i, j)), (len(rows) or 1, len(columns)))
        self._free = np.array([column.multiple is not None for column in columns], dtype=bool)

        (signed,) = np.nonzero(~self._free)
        bounds = [(0, 1)] * len(signed) + [(None if free else 0, None) for free in self._free]
        costs = np.append(-np.ones(len(signed)), np.zeros(len(columns)))
        found = _solved(costs, hstack([self._matrix[:, signed], self._matrix]), bounds) if columns else None
        self.usable = [] if found is None else signed[found.x[: len(signed)] > 0.5].tolist()
        self.prices = {} if found is None else dict(zip(rows, (found.eqlin.marginals * by_row).tolist(), strict=False))
        if not any(columns[k].part for k in self.usable):
            self.usable = []

    def terms(self, chosen: Iterable[int]) -> tuple[list[Part], list[Decay]]:
        """The terms of V and the terms of -V' among the chosen columns."""
        columns = [self.columns[k] for k in sorted(chosen)]
        return [c.part for c in columns if c.part is not None], [c.decay for c in columns if c.decay is not None]

    def _gap(self, edges: Sequence[_Edge]) -> Unsettled | None:
        """Why LaSalle's argument fails with the terms of these rays, or None if it succeeds."""
        strict = {k for edge in edges for k, weight in edge.weights.items() if weight.sign == POSITIVE}
        try:
            argument(self.d, *self.terms(strict))
        except Unsettled as error:
            return error
        return None

    def edges(self) -> list[_Edge]:
        """A set of extreme rays that suffices for LaSalle's argument, with none to spare. Raises Inconclusive."""
        d, edges, left = self.d, list[_Edge](), set(self.usable)
        gap: Unsettled | None = Unsettled("the weights were not confirmed in exact arithmetic", range(d.n))
        for _ in range(d.n + _SPARE_EDGES):
            if gap is None or not left:
                break
            left.remove(unit := min(left, key=functools.partial(self._rank, gap.states)))
            if edge := self._edge(unit):
                edges.append(edge)
                left -= {k for k, weight in edge.weights.items() if weight.sign == POSITIVE}
                gap = self._gap(edges)
        if gap is not None:
            raise gap
        for edge in edges[-2::-1]:
            if self._gap(others := [other for other in edges if other is not edge]) is None:
                edges = others
        return edges

    def _rank(self, wanted: set[int], k: int) -> tuple[bool, int, int, int]:
        """The sort key for the column to try next: simple terms first, and terms of V before terms of -V'.

        Above all, a column is preferred if it involves one of the `wanted` states, at which the argument has stopped.
        """
        term = self.columns[k].part or self.columns[k].decay
        if isinstance(term, FallTerm | Memory):
            monomials = (term.factor, term.ratio or UNIT) if isinstance(term, FallTerm) else (term.monomial,)
            inner = [key for m in monomials for v, _ in m for key in self.d.divisors.get(v, ())]
            states = {v % self.d.n for m in (*monomials, *inner) for v, _ in m if v not in self.d.divisors}
        else:
            states = set(states_of(term))  # type: ignore[arg-type]
        return wanted.isdisjoint(states), _cost(self.columns[k]) + 2 * (self.columns[k].part is None), len(states), k

    def _edge(self, unit: int) -> _Edge | None:
        """An extreme ray on which the column `unit` has the weight 1, with terms as simple as possible; or None.

        A weight that is positive at the sample values may be negative at other values of the parameters. The column of
        such a weight is then barred, and the programme is solved again with randomly perturbed costs.
        """
        from scipy.sparse import hstack

        (free,) = np.nonzero(self._free)
        places = np.array([*self.usable, *free, *free], dtype=int)
        signs = np.where(np.arange(len(places)) < len(places) - len(free), 1, -1)
        matrix = hstack([self._matrix[:, places[signs > 0]], -self._matrix[:, free]])
        plainness = np.array([4.0 ** _cost(self.columns[k]) for k in places.tolist()])
        random, barred = np.random.default_rng(0), set[int]()
        for attempt in range(_ATTEMPTS):
            bounds = [(1, 1) if k == unit else (0, 0 if k in barred else None) for k in places.tolist()]
            costs = plainness * 10 ** random.uniform(-1, 1, len(places)) if attempt else plainness
            self.d.field.ring.budget.spend(_PER_PROGRAM + 20 * matrix.nnz)
            if (found := _solved(costs, matrix, bounds)) is None:
                if not barred:
                    return None
                barred = set()
                continue
            x = np.zeros(len(self.columns))
            np.add.at(x, places, signs * found.x)
            edge = self._exact(x, unit)
            if edge is None and attempt:
                return None
            if edge is not None:
                doubtful = [
                    k for k, weight in edge.weights.items() if not (self._free[k] or weight.sign <= NONNEGATIVE)
                ]
                if not doubtful:
                    return edge
                barred.update(doubtful if attempt < _ATTEMPTS // 2 else [random.choice(doubtful)])
        return None

    def _exact(self, x: Array, unit: int) -> _Edge | None:
        """The exact ray that uses the same columns as the floating-point solution `x`, or None."""
        for support in dict.fromkeys(tuple(np.flatnonzero(np.abs(x) > least).tolist()) for least in (1e-10, 0)):
            guesses = {k: float(x[k] * self._scales[k]) for k in support}
            with contextlib.suppress(np.linalg.LinAlgError):
                if exact := exact_weights(self.d, {k: self.columns[k].terms for k in support}, guesses, unit):
                    return _Edge(*exact)
        return None

    def certificate(self, edges: Sequence[_Edge], corrections: list[list[Multiple]]) -> Certificate:
        weights = dict(sorted(combined((1, edge.weights) for edge in edges).items()))
        terms = [(self.columns[k], weight) for k, weight in weights.items()]
        multiples = [Multiple(combined([(w, own.times)]), own.zero) for column, w in terms if (own := column.multiple)]
        return Certificate(
            {column.part: weight for column, weight in terms if column.part is not None},
            {column.decay: weight for column, weight in terms if column.decay is not None},
            corrections,
            multiples + [each for edge in edges for each in edge.multiples],
        )


def _cost(column: Column) -> int:
    """How much harder a term makes a proof to read."""
    term = column.part or column.decay
    if isinstance(term, Square):
        return 1 + (len(term.form) > 1)
    if isinstance(term, FallTerm):
        return 2 * (len(term.factor) + bool(term.ratio) > 1)
    return int(isinstance(term, Entropy | Memory))


def _balancing(i: NDArray[np.int32], j: NDArray[np.int32], logs: Array, rows: int, columns: int) -> tuple[Array, Array]:
    """Scale factors for the rows and the columns that bring the entries near 1, so that units do not matter."""
    by_row, by_column = np.zeros(rows), np.zeros(columns)
    for _ in range(30):
        by_row = -np.bincount(i, logs + by_column[j], rows) / np.maximum(np.bincount(i, None, rows), 1)
        by_column = -np.bincount(j, logs + by_row[i], columns) / np.maximum(np.bincount(j, None, columns), 1)
    return np.exp(by_row), np.exp(by_column)


def _solved(costs: Array, matrix: Any, bounds: Sequence[tuple[int | None, int | None]]) -> Any:
    """Minimise costs . x subject to matrix x = 0. The dual simplex method gives a vertex, or None if it fails."""
    from scipy.optimize import linprog

    zeros = np.zeros(matrix.shape[0])
    found = linprog(
        costs, A_eq=matrix, b_eq=zeros, bounds=bounds, method="highs-ds", options={"maxiter": _MOST_ITERATIONS}
    )
    return found if found.success else None
