"""Equations as papers print them, split into flows whose sum is the same equations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction

from nsfd_core.expr.graph import ZERO, Expr, maximum, symbols_in, total
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.signs import nonnegative, per_head, vanishes
from nsfd_core.model.algebra.shared_sums import expand_sides
from nsfd_core.model.algebra.terms import UNIT, Expander, Product, Terms, all_nonnegative, combine, to_expr
from nsfd_core.model.flows import Flow, Side
from nsfd_core.model.invariants.linear import Weights

_ONE = Fraction(1)
_MOST_SEARCHED = 6  # up to this many gains, every subset is tried against a loss

Column = dict[int, Fraction]  # how much of one term each equation has


def pair_terms(rhs: Sequence[Expr], y: Sequence[Expr], conserved: Sequence[Weights]) -> tuple[Flow, ...]:
    """Terms pair where the gains cannot exceed the loss, or where a conserved total needs them to."""
    sides, expand = expand_sides(rhs, y, keeps_signs=True)
    by_key: dict[Product, dict[int, Terms]] = {}
    if rewritten := _saturations(sides, expand):
        sides = [combine((n, rewritten.get(p, {p: _ONE})) for p, n in side.items()) for side in sides]
    for i, side in enumerate(sides):
        for product, number in side.items():
            key, coefficient = product.split(expand.varies)
            by_key.setdefault(key, {}).setdefault(i, {})[coefficient] = number
    pairing = _Pairing(y, conserved, {i for eqs in by_key.values() for i in eqs if min(eqs[i].values()) < 0})
    for key, equations in by_key.items():
        pairing.pair(key, equations)
    pairing.net_corrections()
    return tuple(Flow(sources, targets, total(rates)) for (sources, targets, _), rates in pairing.rates.items())


def _saturations(sides: list[Terms], expand: Expander) -> dict[Product, Terms]:
    """Where a side has S - S*exp(-I), S*exp(-I) as S - S*(1 - exp(-I)). Else two large flows would nearly cancel."""
    found: dict[Product, Terms] = {}
    for terms in sides:
        for product, number in terms.items():
            for factor, n in product.factors.items():
                if n != 1 or factor.op not in ("exp", "pow") or not expand.varies(factor):
                    continue
                if factor.op == "pow" and factor.args[0].op not in ("add", "sub") and expand.varies(factor.args[0]):
                    continue  # a power such as (N/K)^a is 0 with its state, not 1
                rest = product * Product({factor: -1})
                if terms.get(rest, 0) / number <= -1:
                    small = evaluate([factor], dict.fromkeys(symbols_in(factor), 0.1))[0] < 1  # only picks the form
                    whole = rest * Product({1 - factor if small else factor - 1: 1})
                    found[product] = {rest: _ONE, whole: -_ONE if small else _ONE}
    return found


class _Pairing:
    """Collects the flows. Terms can pair only if they share a `key`: their factors that hold states."""

    def __init__(self, y: Sequence[Expr], conserved: Sequence[Weights], draining: set[int]) -> None:
        self.y, self.draining = y, draining
        self.in_a_total = {i for weights in conserved for i in weights}
        self.rates: dict[tuple[Side, Side, bool], list[Expr]] = {}
        self.expand = Expander()

    def add(self, source: int | None, target: int | None, rate: Expr) -> None:
        sources, targets = (() if i is None else ((i, _ONE),) for i in (source, target))
        self.join(sources, targets, rate)

    def join(self, sources: Side, targets: Side, rate: Expr) -> None:
        """Rates along one arrow make one flow, but those that outlast their source are kept apart."""
        stops = all(vanishes(rate, self.y[i]) for i, _ in sources)
        self.rates.setdefault((sources, targets, stops), []).append(rate)

    def net_corrections(self) -> None:
        """In (1 - u)*S*I from S to E, u*S*I is no flow back: it stops with S, not with E. It lessens the flow."""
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
        columns: dict[Product, Column] = {}
        for i, terms in equations.items():
            mixed = min(terms.values()) < 0 < max(terms.values())
            if mixed and key != UNIT and not vanishes(key.expr(), self.y[i]):
                terms = {Product({to_expr(terms): 1}): _ONE}  # g*I - p*g*I in R's equation is one gain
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
            rests = [self.pair_split(i, loss, gains, key) for loss in coefficients]
            if len(rests) > 1 and (rest := self.pair_split(i, total(rests), gains, key)) is not total(rests):
                rests = [rest]
            own = [gain for gain in gains if gain[0] == i]
            if own and not all(map(nonnegative, rests)):  # 1 - sin(t) is one inflow: sin(t) alone is no outflow
                gains[gains.index(own[0])], rests = (i, own[0][1] - total(rests)), []
            for rest in rests:
                self.unpaired(i, _times(rest, key), gain=False)
        for i, gain in gains:
            self.unpaired(i, _times(gain, key), gain=True)

    def oriented(self, key: Product, coefficient: Product, column: Column) -> tuple[Product, Column]:
        """(p - 1)*k*E leaves E and enters A, whatever its written sign: it stops with E, not with A."""
        doubtful = min(column.values()) < 0 < max(column.values()) and not nonnegative(coefficient.expr())
        if doubtful and all((n > 0) == vanishes(key.expr(), self.y[i]) for i, n in column.items()):
            return Product({-coefficient.expr(): 1}), {i: -n for i, n in column.items()}
        return coefficient, column

    def pair_equal(self, term: Product, column: Column) -> None:
        """Pair one term among the equations that have it, and take what was paired out of `column`."""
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
        # A state that nothing ever leaves may only be counting, so it is served last.
        for i, j in itertools.product(losses, sorted(gains, key=lambda j: j not in self.draining)):
            if 0 < column[j] <= -column[i]:
                self.add(i, j, term.expr(column[j]))
                column[i], column[j] = column[i] + column[j], Fraction(0)

    def pair_split(self, source: int, loss: Expr, gains: list[tuple[int, Expr]], key: Product) -> Expr:
        """Pair `loss` with the most `gains` that it evidently covers, and return the rest of it."""
        for chosen in _subsets([gain for gain in gains if gain[0] != source]):
            rest = combine([(1, self.expand(loss)), *((-1, self.expand(gain)) for _, gain in chosen)])
            if all_nonnegative(rest):
                for target, gain in chosen:
                    self.add(source, target, _times(gain, key))
                    gains.remove((target, gain))
                return to_expr(rest)
        return loss

    def unpaired(self, i: int, rate: Expr, gain: bool) -> None:
        if rate is ZERO:
            return
        share = None if nonnegative(rate) else per_head(rate, self.y[i])
        if share is None:
            self.add(None if gain else i, i if gain else None, rate)
        else:  # (b - d)*X is an inflow or an outflow, as the values have it
            growth = share if gain else -share
            self.add(None, i, maximum(growth, 0) * self.y[i])
            self.add(i, None, maximum(-growth, 0) * self.y[i])


def _times(coefficient: Expr, key: Product) -> Expr:
    return (Product({coefficient: 1}) * key).expr()


def _subsets(gains: list[tuple[int, Expr]]) -> Iterator[tuple[tuple[int, Expr], ...]]:
    sizes = range(len(gains), 0, -1) if len(gains) <= _MOST_SEARCHED else (len(gains), 1)
    return itertools.chain.from_iterable(itertools.combinations(gains, size) for size in sizes)
