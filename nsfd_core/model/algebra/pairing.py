"""Pairing the terms of differential equations into flows, whose sum gives the same equations.

A loss -k*E in one equation and a gain k*E in another become the flow E -> I. Terms can pair only if they have the same
*key*, which is the product of their factors that contain states. The other factors are the term's coefficient.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction

from nsfd_core.expr.graph import ZERO, Expr, maximum, symbols_in, total
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.signs import nonnegative, per_capita, vanishes
from nsfd_core.model.algebra.shared_sums import expand_rhs
from nsfd_core.model.algebra.terms import UNIT, Expander, Product, Terms, all_nonnegative, collect, combine, to_expr
from nsfd_core.model.flows import Flow, Side
from nsfd_core.model.invariants.linear import Weights

_ONE = Fraction(1)
_MOST_SEARCHED = 6  # with at most this many gains, every subset of them is tried against a loss

Column = dict[int, Fraction]  # the multiple of one term in each equation, by state index


def pair_terms(rhs: Sequence[Expr], y: Sequence[Expr], conserved: Sequence[Weights]) -> tuple[Flow, ...]:
    """The flows of the equations y' = rhs.

    A loss is paired with gains that evidently cannot exceed it, or with any gains if a `conserved` total requires that.
    """
    expanded, expand = expand_rhs(rhs, y, keeps_signs=True)
    by_key: dict[Product, dict[int, Terms]] = {}
    if rewritten := _saturations(expanded, expand):
        expanded = [combine((n, rewritten.get(p, {p: _ONE})) for p, n in terms.items()) for terms in expanded]
    for i, terms in enumerate(expanded):
        for key, coefficients in collect(terms, expand.varies).items():
            by_key.setdefault(key, {})[i] = coefficients
    pairing = _Pairing(y, conserved, {i for eqs in by_key.values() for i in eqs if min(eqs[i].values()) < 0})
    for key, equations in by_key.items():
        pairing.pair(key, equations)
    pairing.net_corrections()
    return tuple(Flow(sources, targets, total(rates)) for (sources, targets, _), rates in pairing.rates.items())


def _saturations(equations: list[Terms], expand: Expander) -> dict[Product, Terms]:
    """Rewrites that keep a saturating force of infection such as 1 - exp(-I) in one piece.

    Where an equation has S - S*exp(-I), the product S*exp(-I) is mapped to S - S*(1 - exp(-I)). Otherwise the two terms
    would become two large flows that nearly cancel.
    """
    found: dict[Product, Terms] = {}
    for terms in equations:
        for product, number in terms.items():
            for factor, n in product.factors.items():
                if n != 1 or factor.op not in ("exp", "pow") or not expand.varies(factor):
                    continue
                if factor.op == "pow" and factor.args[0].op not in ("add", "sub") and expand.varies(factor.args[0]):
                    continue  # (N/K)^a tends to 0 as N does, whereas a saturating factor tends to 1
                cofactor = product * Product({factor: -1})
                if terms.get(cofactor, 0) / number <= -1:
                    small = evaluate([factor], dict.fromkeys(symbols_in(factor), 0.1))[0] < 1  # both forms are exact
                    whole = cofactor * Product({1 - factor if small else factor - 1: 1})
                    found[product] = {cofactor: _ONE, whole: -_ONE if small else _ONE}
    return found


class _Pairing:
    """Collects the flows as terms are paired.

    `rates` lists the rates along each arrow, by (sources, targets, whether the rate vanishes when a source is empty).
    `draining` has the states whose equations contain a loss.
    """

    def __init__(self, y: Sequence[Expr], conserved: Sequence[Weights], draining: set[int]) -> None:
        self.y, self.draining = y, draining
        self.in_a_total = {i for weights in conserved for i in weights}
        self.rates: dict[tuple[Side, Side, bool], list[Expr]] = {}
        self.expand = Expander()

    def add(self, source: int | None, target: int | None, rate: Expr) -> None:
        sources, targets = (() if i is None else ((i, _ONE),) for i in (source, target))
        self.join(sources, targets, rate)

    def join(self, sources: Side, targets: Side, rate: Expr) -> None:
        """Add a rate along an arrow.

        Rates that continue when a source is empty form a separate flow from those that stop.
        """
        stops = all(vanishes(rate, self.y[i]) for i, _ in sources)
        self.rates.setdefault((sources, targets, stops), []).append(rate)

    def net_corrections(self) -> None:
        """Subtract a reverse flow from the forward flow, if it is only a reduction of that flow.

        (1 - u)*S*I from S to E expands into S*I forward and u*S*I back. But u*S*I vanishes with S and not with E, so it
        is no flow out of E.
        """
        for sources, targets, stops in list(self.rates):
            forward = self.rates.get((targets, sources, True))
            if forward and sources and targets and not stops:
                back = self.rates[sources, targets, stops]
                lessening = [rate for rate in back if all(vanishes(rate, self.y[i]) for i, _ in targets)]
                forward[:] = [total(forward) - total(lessening)]
                back[:] = [rate for rate in back if rate not in lessening]
                if not back:
                    del self.rates[sources, targets, stops]

    def pair(self, key: Product, equations: dict[int, Terms]) -> None:
        """Turn all terms with one key into flows. `equations` has the key's coefficient in each equation."""
        columns: dict[Product, Column] = {}
        for i, terms in equations.items():
            mixed = min(terms.values()) < 0 < max(terms.values())
            if mixed and key != UNIT and not vanishes(key.expr(), self.y[i]):
                terms = {Product({to_expr(terms): 1}): _ONE}  # treat g*I - p*g*I in R's equation as one gain
            for coefficient, number in terms.items():
                columns.setdefault(coefficient, {})[i] = number
        columns = dict(self.oriented(key, *item) for item in columns.items())
        for coefficient, column in columns.items():
            self.pair_equal(coefficient * key, column)
        left = [(i, coefficient, n) for coefficient, column in columns.items() for i, n in column.items() if n]
        gains = [(i, coefficient.expr(n)) for i, coefficient, n in left if n > 0]
        losses: dict[int, list[Expr]] = {}
        for i, coefficient, n in left:
            if n < 0:
                losses.setdefault(i, []).append(coefficient.expr(-n))
        for i, coefficients in losses.items():
            excess = [self.pair_split(i, loss, gains, key) for loss in coefficients]
            if len(excess) > 1 and (joint := self.pair_split(i, total(excess), gains, key)) is not total(excess):
                excess = [joint]
            same_state = [gain for gain in gains if gain[0] == i]
            if same_state and not all(map(nonnegative, excess)):  # keep 1 - sin(t) as one inflow: sin(t) changes sign
                gains[gains.index(same_state[0])], excess = (i, same_state[0][1] - total(excess)), []
            for part in excess:
                self.unpaired(i, _times(part, key), gain=False)
        for i, gain in gains:
            self.unpaired(i, _times(gain, key), gain=True)

    def oriented(self, key: Product, coefficient: Product, column: Column) -> tuple[Product, Column]:
        """Flip the sign of a coefficient of unknown sign, if the term then leaves the state with which it vanishes.

        With E' = (p - 1)*k*E and A' = -(p - 1)*k*E, the flow is from E to A at the rate (1 - p)*k*E.
        """
        doubtful = min(column.values()) < 0 < max(column.values()) and not nonnegative(coefficient.expr())
        if doubtful and all((n > 0) == vanishes(key.expr(), self.y[i]) for i, n in column.items()):
            return Product({-coefficient.expr(): 1}), {i: -n for i, n in column.items()}
        return coefficient, column

    def pair_equal(self, term: Product, column: Column) -> None:
        """Pair the losses and gains of one identical term, and remove from `column` what was paired."""
        losses = {i: -n for i, n in column.items() if n < 0}
        gains = {i: n for i, n in column.items() if n > 0}
        exceeds = sum(gains.values()) > sum(losses.values())
        if losses and (len(losses) > 1 or exceeds):
            consumed = not exceeds and all(vanishes(term.expr(), self.y[i]) for i in losses)
            if consumed or not self.in_a_total.isdisjoint(losses):
                unit = min(losses.values())
                sides = (tuple((i, n / unit) for i, n in side.items()) for side in (losses, gains))
                self.join(next(sides), next(sides), term.expr(unit))
                column.clear()
                return
        # A state without any loss may be a cumulative count of cases, so other states are paired with the loss first.
        for i, j in itertools.product(losses, sorted(gains, key=lambda j: j not in self.draining)):
            if 0 < column[j] <= -column[i]:
                self.add(i, j, term.expr(column[j]))
                column[i], column[j] = column[i] + column[j], Fraction(0)

    def pair_split(self, source: int, loss: Expr, gains: list[tuple[int, Expr]], key: Product) -> Expr:
        """Pair `loss` with as many of the `gains` as evidently sum to no more than it.

        Returns what remains of the loss.
        """
        for chosen in _subsets([gain for gain in gains if gain[0] != source]):
            remainder = combine([(1, self.expand(loss)), *((-1, self.expand(gain)) for _, gain in chosen)])
            if all_nonnegative(remainder):
                for target, gain in chosen:
                    self.add(source, target, _times(gain, key))
                    gains.remove((target, gain))
                return to_expr(remainder)
        return loss

    def unpaired(self, i: int, rate: Expr, gain: bool) -> None:
        """Add a term that pairs with no other as an inflow to state i, or as an outflow from it."""
        if rate is ZERO:
            return
        share = None if nonnegative(rate) else per_capita(rate, self.y[i])
        if share is None:
            self.add(None if gain else i, i if gain else None, rate)
        else:  # (b - d)*X is an inflow if b > d and an outflow otherwise, so both flows are added
            growth = share if gain else -share
            self.add(None, i, maximum(growth, 0) * self.y[i])
            self.add(i, None, maximum(-growth, 0) * self.y[i])


def _times(coefficient: Expr, key: Product) -> Expr:
    return (Product({coefficient: 1}) * key).expr()


def _subsets(gains: list[tuple[int, Expr]]) -> Iterator[tuple[tuple[int, Expr], ...]]:
    """The subsets of `gains` to try, largest first. If there are many gains, only the whole set and single gains."""
    sizes = range(len(gains), 0, -1) if len(gains) <= _MOST_SEARCHED else (len(gains), 1)
    return itertools.chain.from_iterable(itertools.combinations(gains, size) for size in sizes)
