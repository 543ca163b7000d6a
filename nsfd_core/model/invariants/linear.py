"""The linear totals that a model's equations conserve, and those that obey a linear equation of their own."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import mul

import numpy as np

from nsfd_core.expr.graph import LONG, TIME, ZERO, Expr, const, total, variation
from nsfd_core.expr.numeric import Array
from nsfd_core.graphs import reachable
from nsfd_core.lazy import lazy
from nsfd_core.model.algebra.terms import Product, Terms, combine, to_expr
from nsfd_core.model.flows import Flow
from nsfd_core.model.invariants.dependences import Row, add_to, dependences
from nsfd_core.model.invariants.plain_sums import Weights as Weights
from nsfd_core.model.invariants.plain_sums import plainest


@dataclass(frozen=True, eq=False)
class LinearInvariant:
    """A total N, the sum of the states `y` with those `weights`, that obeys N' = inflow - rate*N.

    It is conserved if both coefficients are 0. With a `level`, that is claimed only on the invariant manifold
    N = level, such as N = K in a logistic population.
    """

    weights: Weights
    y: Sequence[Expr]
    inflow: Expr = ZERO
    rate: Expr = ZERO
    level: Expr | None = None
    for_all_parameters: bool = True

    @property
    def conserved(self) -> bool:
        return self.inflow is ZERO and self.rate is ZERO

    @property
    def total(self) -> Expr:
        return weighted_sum(self.weights, self.y)

    @property
    def derivative(self) -> Expr:
        return self.inflow - self.rate * self.total

    @lazy
    def row(self) -> Array:
        """The weight of every state."""
        return np.array(self._floats)

    @lazy
    def _floats(self) -> list[float]:
        return [float(self.weights.get(i, 0)) for i in range(len(self.y))]

    def at(self, state: Sequence[float]) -> float:
        return sum(map(mul, self._floats, state))

    def size(self, state: Sequence[float]) -> float:
        """The sum of its terms' absolute values, against which rounding is measured."""
        return sum(map(abs, map(mul, self._floats, state)))


def weighted_sum(weights: Weights, y: Sequence[Expr]) -> Expr:
    return total(w * y[i] if w > 0 else -(-w * y[i]) for i, w in sorted(weights.items()))


def sum_text(weights: Weights, states: Sequence[str]) -> str:
    """The text of `weighted_sum`, in time that does not grow with the square of its length."""
    terms = (
        ("+ " if w > 0 else "- ") + (states[i] if abs(w) == 1 else f"{const(abs(w))}*{states[i]}")
        for i, w in sorted(weights.items())
    )
    text = " ".join(terms)
    return text[2:] if text[0] == "+" else "-" + text[2:]


def conserved_totals(rhs: Sequence[Terms], alike: Iterable[Sequence[int]] | None = None) -> list[Weights]:
    """A basis of the w with w·rhs = 0 identically, in its plainest form; among those that weigh each class `alike`."""
    numbers: dict[Product, int] = {}
    rows = [{numbers.setdefault(product, len(numbers)): n for product, n in terms.items()} for terms in rhs]
    classes = _alike(rows) if alike is None else sorted(alike, key=lambda members: members[-1])
    merged: list[Row] = [{} for _ in classes]
    for row, members in zip(merged, classes, strict=True):
        for i in members:
            add_to(row, rows[i])
    basis = [{i: w for k, w in weights.items() for i in classes[k]} for weights in dependences(merged)]
    return plainest(basis)


def each_keeps(flows: Iterable[Flow], totals: Sequence[Weights]) -> bool:
    """Whether every flow keeps every total by itself."""
    weights: dict[int, Row] = collections.defaultdict(dict)
    for k, own in enumerate(totals):
        for i, w in own.items():
            weights[i][k] = w
    for flow in flows:
        if not ((ends := flow.unit_transfer) and weights[ends[0]] == weights[ends[1]]):
            changed: Row = {}
            for i, count in flow.change.items():
                add_to(changed, weights[i], count)
            if changed:
                return False
    return True


def _alike(rows: Sequence[Row]) -> list[list[int]]:
    """The states in classes that every total weighs alike, as far as the graph of the flows shows; by last member.

    A term that leaves one state and arrives in full in others makes the weight of the first a mean of theirs. Where
    such terms lead from each state of a population to every other, the largest weight is shared by all. That settles
    a grid of cells, on which elimination would fill the rows with ever longer fractions.
    """
    if len(rows) <= LONG:
        return [[i] for i in range(len(rows))]
    columns: dict[int, Row] = {}
    for i, row in enumerate(rows):
        for term, number in row.items():
            columns.setdefault(term, {})[i] = number
    onward: list[list[int]] = [[] for _ in rows]
    back: list[list[int]] = [[] for _ in rows]
    for column in columns.values():
        sources = [i for i, number in column.items() if number.numerator < 0]
        if len(sources) == 1 and not sum(column.values()):
            for j in column:
                for a, b in [(sources[0], j), (j, sources[0])][: 1 + (len(column) == 2)]:
                    onward[a].append(b)
                    back[b].append(a)
    classes, placed = [], set[int]()
    for i in range(len(rows)):
        if i not in placed:
            joined = reachable([i], lambda j: onward[j] + back[j])
            placed |= joined
            connected = len(joined) > LONG and all(reachable([i], way.__getitem__) == joined for way in (onward, back))
            classes += [sorted(joined)] if connected else [[j] for j in joined]
    return sorted(classes, key=lambda members: members[-1])


def population_invariants(
    rhs: Sequence[Terms], y: Sequence[Expr], populations: Iterable[tuple[int, ...]]
) -> list[LinearInvariant]:
    """The total of each population that obeys N' = inflow - rate*N, with both coefficients constant."""
    moves = variation([*y, TIME])
    found = []
    for states in populations:
        by_key: dict[Product, Terms] = {}
        for product, number in combine((1, rhs[i]) for i in states).items():
            key, coefficient = product.split(moves)
            by_key.setdefault(key, {})[coefficient] = number
        inflow = by_key.pop(Product(), {})
        slopes = [by_key.pop(Product({y[i]: 1}), {}) for i in states]
        if not by_key and all(slope == slopes[0] for slope in slopes):
            rate = to_expr(combine([(-1, slopes[0])]))
            found.append(LinearInvariant(dict.fromkeys(states, Fraction(1)), y, to_expr(inflow), rate))
    return found
