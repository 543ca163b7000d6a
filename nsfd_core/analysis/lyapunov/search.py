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

from nsfd_core.analysis.lyapunov.candidates import Candidate, CandidateBuilder, about_equilibrium
from nsfd_core.analysis.lyapunov.certificate import (
    AmGmTerm,
    Certificate,
    DecayTerm,
    Entropy,
    LyapunovTerm,
    MemoryTerm,
    Multiple,
    Square,
    check,
    states_of,
)
from nsfd_core.analysis.lyapunov.dynamics import Dynamics, NoProof
from nsfd_core.analysis.lyapunov.lasalle import Argument, argument
from nsfd_core.analysis.lyapunov.limit_sets import Inconclusive, check_positive
from nsfd_core.analysis.lyapunov.monomials import UNIT, Laurent, Monomial, times
from nsfd_core.analysis.lyapunov.sparse import combined
from nsfd_core.analysis.lyapunov.weights import exact_weights
from nsfd_core.analysis.proof.field import Scalar
from nsfd_core.analysis.proof.inequalities import NONNEGATIVE, POSITIVE
from nsfd_core.expr.numeric import Array

_MOST_RICH, _MOST_GENERATED = 30, 10  # the most states for the larger sets of candidates, and for column generation
_ROUNDS, _SPARE_RAYS = 25, 12  # rounds of column generation; rays to try in addition to one for each state
_ATTEMPTS, _PER_PROGRAM = 8, 20_000  # tries at a ray through one column; the budget that each try uses
_MOST_ITERATIONS = 20_000  # the limit on simplex iterations for one linear programme
_NONE_FOUND = "no Lyapunov function was found"


class LyapunovProof(NamedTuple):
    dynamics: Dynamics
    certificate: Certificate
    argument: Argument


class _Ray(NamedTuple):
    """An extreme ray of the cone: the exact weight of each column, and the multiples that `exact_weights` added."""

    weights: dict[int, Scalar]
    multiples: list[Multiple]


def find_proof(dyn: Dynamics, populations: Iterable[Iterable[int]], max_programs: int | None = None) -> LyapunovProof:
    """Find a certificate, check it, and complete LaSalle's argument. Raises NoProof on failure.

    `populations` are groups of states whose sums may be squared in V. At most `max_programs` sets of candidates are
    tried.
    """
    check_positive(dyn)
    rhs, corrections = about_equilibrium(dyn)
    builder, reason = CandidateBuilder(dyn, rhs), NoProof(_NONE_FOUND)
    for program in itertools.islice(_programs(builder, populations), max_programs):
        try:
            if not (usable := program.usable):
                continue
            argument(dyn, *program.terms(usable))
            rays = program.rays()
        except Inconclusive as error:
            reason = NoProof(f"{_NONE_FOUND} that suffices: {error}")
            continue
        certificate = program.certificate(rays, corrections)
        check(dyn, certificate)
        return LyapunovProof(dyn, certificate, argument(dyn, *certificate.strict))
    raise reason


def _programs(builder: CandidateBuilder, populations: Iterable[Iterable[int]]) -> Iterator[_Program]:
    """Linear programmes over ever larger sets of candidates.

    The last stage adds squares with numerical coefficients. It is skipped in a proof for all parameters, because
    coefficients that suit the sample values would not suit the others.
    """
    dyn = builder.dyn
    yield _Program(dyn, builder.basic())
    if dyn.n > _MOST_RICH:
        return
    yield _Program(dyn, quadratic := builder.quadratic(populations))
    yield (program := _Program(dyn, builder.rich(quadratic)))
    for _ in range(_ROUNDS if dyn.n <= _MOST_GENERATED and dyn.field.definite else 0):
        if not (squares := list(_better_squares(builder, program.duals))):
            break
        before, program = program, _Program(dyn, program.columns + squares)
        if {k for k in program.usable if k < len(before.columns)} != set(before.usable):
            yield program


def _better_squares(builder: CandidateBuilder, duals: dict[Monomial, float]) -> Iterator[Candidate]:
    """Column generation: the squares of linear forms that violate the last programme's dual solution.

    They come from the eigenvectors of the dual's quadratic form, so repeated rounds approximate a semidefinite
    programme.
    """
    dyn = builder.dyn

    def dual_value(p: Laurent) -> float:
        return sum(duals.get(m, 0.0) * float(c) for m, c in p.items())

    singles = [{i: dyn.field.one} for i in range(dyn.n)]
    for basis, in_function in ((singles, False), (builder.linear_forms(), True)):
        widths = np.array([max(builder.widths(form)) for form in basis])
        others = [dyn.change(form, builder.rhs) if in_function else dyn.linear(form) for form in basis]
        matrix = np.array([[dual_value(times(dyn.linear(form), other)) for other in others] for form in basis], ndmin=2)
        if len(basis) > 1:
            values, vectors = np.linalg.eigh((matrix + matrix.T) / np.outer(widths, widths))
            for vector in vectors.T[values > 1e-9 * np.abs(values).max()]:
                shares = np.round(vector / np.abs(vector).max(), 4) / widths
                form = combined(zip((Fraction(f"{x:.4g}") for x in shares / np.abs(shares).max()), basis, strict=True))
                if dyn.shares_phi(form):
                    yield builder.of_part(Square(form)) if in_function else builder.of_decay(Square(form))


class _Program:
    """The linear programme that finds which candidates can take part in a certificate.

    It maximises the number of columns whose weight is at least 1. To make that objective linear, each non-negative
    weight is split into a share of at most 1, which is counted, and a remainder, which is not.

    Attributes:
        usable: The columns with a positive weight somewhere in the cone; empty if none of them is a term of V.
        duals: The dual value of each monomial's row.
    """

    def __init__(self, dyn: Dynamics, columns: list[Candidate]) -> None:
        from scipy.sparse import csc_array, hstack

        self.dyn, self.columns = dyn, columns
        rows: dict[Monomial, int] = {}
        terms = ((m, k, c) for k, column in enumerate(columns) for m, c in column.terms.items())
        entries = [(rows.setdefault(m, len(rows)), k, float(c)) for m, k, c in terms]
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
        self.duals = {} if found is None else dict(zip(rows, (found.eqlin.marginals * by_row).tolist(), strict=False))
        if not any(columns[k].part for k in self.usable):
            self.usable = []

    def terms(self, chosen: Iterable[int]) -> tuple[list[LyapunovTerm], list[DecayTerm]]:
        """The terms of V and the terms of -V' among the chosen columns."""
        columns = [self.columns[k] for k in sorted(chosen)]
        return [c.part for c in columns if c.part is not None], [c.decay for c in columns if c.decay is not None]

    def _obstacle(self, rays: Sequence[_Ray]) -> Inconclusive | None:
        """Why LaSalle's argument fails with the terms of these rays, or None if it succeeds."""
        strict = {k for ray in rays for k, weight in ray.weights.items() if weight.sign == POSITIVE}
        try:
            argument(self.dyn, *self.terms(strict))
        except Inconclusive as error:
            return error
        return None

    def rays(self) -> list[_Ray]:
        """A set of extreme rays that suffices for LaSalle's argument, with none to spare. Raises Inconclusive."""
        dyn, rays, left = self.dyn, list[_Ray](), set(self.usable)
        obstacle: Inconclusive | None = Inconclusive("its exact coefficients were not found", range(dyn.n))
        for _ in range(dyn.n + _SPARE_RAYS):
            if obstacle is None or not left:
                break
            left.remove(unit := min(left, key=functools.partial(self._rank, obstacle.states)))
            if ray := self._ray(unit):
                rays.append(ray)
                left -= {k for k, weight in ray.weights.items() if weight.sign == POSITIVE}
                obstacle = self._obstacle(rays)
        if obstacle is not None:
            raise obstacle
        for ray in rays[-2::-1]:
            if self._obstacle(others := [other for other in rays if other is not ray]) is None:
                rays = others
        return rays

    def _rank(self, wanted: set[int], k: int) -> tuple[bool, int, int, int]:
        """The sort key for the column to try next: simple terms first, and terms of V before terms of -V'.

        Above all, a column is preferred if it involves one of the `wanted` states, at which the argument has stopped.
        """
        dyn, term = self.dyn, self.columns[k].part or self.columns[k].decay
        if isinstance(term, AmGmTerm | MemoryTerm):
            monomials = (term.factor, term.ratio or UNIT) if isinstance(term, AmGmTerm) else (term.monomial,)
            inner = [key for m in monomials for v, _ in m for key in dyn.divisors.get(v, ())]
            states = {v % dyn.n for m in (*monomials, *inner) for v, _ in m if v not in dyn.divisors}
        else:
            states = set(states_of(term))  # type: ignore[arg-type]
        return wanted.isdisjoint(states), _cost(self.columns[k]) + 2 * (self.columns[k].part is None), len(states), k

    def _ray(self, unit: int) -> _Ray | None:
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
            self.dyn.field.ring.budget.spend(_PER_PROGRAM + 20 * matrix.nnz)
            if (found := _solved(costs, matrix, bounds)) is None:
                if not barred:
                    return None
                barred = set()
                continue
            x = np.zeros(len(self.columns))
            np.add.at(x, places, signs * found.x)
            ray = self._exact(x, unit)
            if ray is None and attempt:
                return None
            if ray is not None:
                doubtful = [k for k, weight in ray.weights.items() if not (self._free[k] or weight.sign <= NONNEGATIVE)]
                if not doubtful:
                    return ray
                barred.update(doubtful if attempt < _ATTEMPTS // 2 else [random.choice(doubtful)])
        return None

    def _exact(self, x: Array, unit: int) -> _Ray | None:
        """The exact ray that uses the same columns as the floating-point solution `x`, or None."""
        for support in dict.fromkeys(tuple(np.flatnonzero(np.abs(x) > least).tolist()) for least in (1e-10, 0)):
            guesses = {k: float(x[k] * self._scales[k]) for k in support}
            with contextlib.suppress(np.linalg.LinAlgError):
                if exact := exact_weights(self.dyn, {k: self.columns[k].terms for k in support}, guesses, unit):
                    return _Ray(*exact)
        return None

    def certificate(self, rays: Sequence[_Ray], corrections: list[list[Multiple]]) -> Certificate:
        weights = dict(sorted(combined((1, ray.weights) for ray in rays).items()))
        terms = [(self.columns[k], weight) for k, weight in weights.items()]
        multiples = [Multiple(combined([(w, m.multiplier)]), m.identity) for col, w in terms if (m := col.multiple)]
        return Certificate(
            {column.part: weight for column, weight in terms if column.part is not None},
            {column.decay: weight for column, weight in terms if column.decay is not None},
            corrections,
            multiples + [each for ray in rays for each in ray.multiples],
        )


def _cost(column: Candidate) -> int:
    """How much harder a term makes a proof to read."""
    term = column.part or column.decay
    if isinstance(term, Square):
        return 1 + (len(term.form) > 1)
    if isinstance(term, AmGmTerm):
        return 2 * (len(term.factor) + bool(term.ratio) > 1)
    return int(isinstance(term, Entropy | MemoryTerm))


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

    zeros, options = np.zeros(matrix.shape[0]), {"maxiter": _MOST_ITERATIONS}
    found = linprog(costs, A_eq=matrix, b_eq=zeros, bounds=bounds, method="highs-ds", options=options)
    return found if found.success else None
