"""`LinearInvariant`, and the search for the linear invariants that hold for all parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import mul

import numpy as np

from nsfd_core.expr.graph import LONG, TIME, ZERO, Expr, const, dependence_on, total
from nsfd_core.expr.numeric import Array
from nsfd_core.graphs import components, strong_components
from nsfd_core.lazy import lazy
from nsfd_core.model.algebra.terms import Product, Terms, collect, combine, to_expr
from nsfd_core.model.flows import Flow
from nsfd_core.model.invariants.dependences import Row, combination, dependences, transposed
from nsfd_core.model.invariants.simplest_basis import Weights as Weights
from nsfd_core.model.invariants.simplest_basis import simplest_basis


@dataclass(frozen=True, eq=False)
class LinearInvariant:
    """A total N = sum of weights[i]*y[i] that obeys N' = inflow - rate*N.

    The total is conserved if `inflow` and `rate` are both 0. If `level` is given, the total is constant only on the
    invariant manifold N = level, such as N = K in a logistic population. `for_all_parameters` is False for a total that
    was found at particular parameter values.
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
        """The weights as a dense array, with one entry for each state."""
        return np.array(self._floats)

    @lazy
    def _floats(self) -> list[float]:
        return [float(self.weights.get(i, 0)) for i in range(len(self.y))]

    def at(self, state: Sequence[float]) -> float:
        """The value of the total at a state."""
        return sum(map(mul, self._floats, state))

    def size(self, state: Sequence[float]) -> float:
        """The sum of the absolute values of the total's terms at a state.

        Rounding errors are measured relative to this.
        """
        return sum(map(abs, map(mul, self._floats, state)))


def weighted_sum(weights: Weights, y: Sequence[Expr]) -> Expr:
    return total(w * y[i] if w > 0 else -(-w * y[i]) for i, w in sorted(weights.items()))


def sum_text(weights: Weights, states: Sequence[str]) -> str:
    """The text of `weighted_sum`, built in linear time. Printing the expression would take quadratic time."""
    terms = (
        ("+ " if w > 0 else "- ") + (states[i] if abs(w) == 1 else f"{const(abs(w))}*{states[i]}")
        for i, w in sorted(weights.items())
    )
    text = " ".join(terms)
    return text[2:] if text[0] == "+" else "-" + text[2:]


def conserved_totals(rhs: Sequence[Terms], alike: Iterable[Sequence[int]] | None = None) -> list[Weights]:
    """The simplest basis of the weights w for which w·rhs is identically 0.

    `alike` lists classes of states that are known to have equal weights. Only such weights are then considered.
    """
    numbers: dict[Product, int] = {}
    rows = [{numbers.setdefault(product, len(numbers)): n for product, n in terms.items()} for terms in rhs]
    classes = sorted(_equal_weight_classes(rows) if alike is None else alike, key=lambda members: members[-1])
    merged = [combination(dict.fromkeys(members, 1), rows) for members in classes]
    basis = [{i: w for k, w in weights.items() for i in classes[k]} for weights in dependences(merged)]
    return simplest_basis(basis)


def each_conserves(flows: Iterable[Flow], totals: Sequence[Weights]) -> bool:
    """Whether each flow, taken alone, conserves all the `totals`."""
    weights = transposed(totals)
    others = (flow for flow in flows if not ((ends := flow.unit_transfer) and weights[ends[0]] == weights[ends[1]]))
    return not any(combination(flow.change, weights) for flow in others)


def _equal_weight_classes(rows: Sequence[Row]) -> list[tuple[int, ...]]:
    """Classes of states that have equal weights in every conserved total.

    If a term leaves one state and arrives in full in other states, the first state's weight is a mean of theirs. If
    such terms connect a population strongly, the maximum principle makes all its weights equal. This settles a grid of
    cells, where elimination would fill the rows with ever longer fractions.
    """
    if len(rows) <= LONG:
        return [(i,) for i in range(len(rows))]
    onward, back = ([set[int]() for _ in rows] for _ in range(2))
    for column in transposed(rows).values():
        sources = [i for i, number in column.items() if number.numerator < 0]
        if len(sources) == 1 and not sum(column.values()):
            for j in column:
                for a, b in [(sources[0], j), (j, sources[0])][: 1 + (len(column) == 2)]:
                    onward[a].add(b)
                    back[b].add(a)
    classes, strong = list[tuple[int, ...]](), set(map(tuple, strong_components(onward, back)))
    for joined in components(([i, *others] for i, others in enumerate(onward)), len(rows)):
        classes += [joined] if len(joined) > LONG and joined in strong else [(i,) for i in joined]
    return classes


def population_invariants(
    rhs: Sequence[Terms], y: Sequence[Expr], populations: Iterable[tuple[int, ...]]
) -> list[LinearInvariant]:
    """The plain total of each population that obeys N' = inflow - rate*N, with a constant inflow and rate."""
    varies = dependence_on([*y, TIME])
    found = []
    for states in populations:
        by_key = collect(combine((1, rhs[i]) for i in states), varies)
        inflow = by_key.pop(Product(), {})
        coefficients = [by_key.pop(Product({y[i]: 1}), {}) for i in states]
        if not by_key and all(coefficient == coefficients[0] for coefficient in coefficients):
            rate = to_expr(combine([(-1, coefficients[0])]))
            found.append(LinearInvariant(dict.fromkeys(states, Fraction(1)), y, to_expr(inflow), rate))
    return found
