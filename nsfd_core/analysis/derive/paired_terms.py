"""Equations with indices, in which each term has the weight of the flow that `pair_terms` put it into."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from nsfd_core.analysis.derive.indices import Uneven, at_stage, atoms, fresh, renamed, summed
from nsfd_core.analysis.derive.outline import Outline, Row
from nsfd_core.expr.graph import ZERO, Expr, maximum, substitute, total, walk, where
from nsfd_core.expr.signs import by_sign, nonnegative, per_head
from nsfd_core.expr.strata import Index, Item
from nsfd_core.expr.templates import free_indices
from nsfd_core.model.algebra.terms import Expander, Product
from nsfd_core.schemes.patankar import routes

_SPLIT = Expr("split")  # in place of a source: `pair_terms` splits (b - d)*X into an inflow and an outflow


class _Place(NamedTuple):
    """Of a term: in the equation of `left`, inside sums over `indices`. `whole` gives what it adds to the equation."""

    left: Expr
    ruled: dict[int, int]
    indices: list[Index]
    whole: Callable[[Expr], Expr] = lambda term: term
    added: bool = True

    def inside(self, wrap: Callable[[Expr], Expr], added: bool = True) -> _Place:
        return self._replace(whole=lambda term: self.whole(wrap(term)), added=self.added == added)


class PairedTerms:
    """A term's source is the state whose new value weights it, or ZERO for an inflow."""

    def __init__(self, outline: Outline) -> None:
        self.outline, self.expand, piece = outline, Expander(), outline.system.piecewise
        self.rates: list[list[tuple[Expr, Expr]]] = [[] for _ in piece.y]  # of each equation, with their sources
        for route in routes(piece, piece.balanced_flows[: -len(piece.transport) or None]):
            for i, count in route.flow.change.items():
                self.rates[i].append((count * route.flow.rate, total(piece.y[j] for j in route.shares)))
        self.sources, self.growth = functools.cache(self._sources), functools.cache(self._growth)

    def _sources(self, i: int) -> dict[Product, dict[Expr, bool]]:
        """For each product in the flows of state i, their sources, and whether they add it."""
        found: dict[Product, dict[Expr, bool]] = {}
        for rate, source in self.rates[i]:
            for product, number in self.expand(rate).items():
                found.setdefault(product, {})[source] = number > 0
        return found

    def rows(self, equations: Sequence[Row]) -> list[Row]:
        """Those that later ones do not override in full."""
        pairs = zip(equations, self.outline.ruling(equations), strict=True)
        return [Row(y, self._side(side, _Place(y, ruled, free_indices(y)))) for (y, side), ruled in pairs if ruled]

    def _side(self, side: Expr, place: _Place) -> Expr:
        """The names under [let] are put in only if the parts of one have different sources."""
        for form in dict.fromkeys([side, self.outline.inlined(side)]):
            with contextlib.suppress(Uneven):
                self._weighted(form, place)  # in -I[age] + sum(I), the first term learns its source from the second
                return self._weighted(form, place)
        raise Uneven

    def _weighted(self, root: Expr, place: _Place) -> Expr:
        (masked,), back = self.outline.hidden(root, whole=("sum", "where"))
        varying, result = [mask for mask, atom in back.items() if self.outline.holds_a_state(atom)], ZERO
        for product, number in Expander(varying)(masked).items():
            own = place if number > 0 else place.inside(lambda term: -term, added=False)
            term = self._term(product.expr(abs(number)), back, own)
            for mask in (f for f, n in product.factors.items() if n == 1 and f in varying and back[f].args):
                (rest,) = substitute([(product / Product({mask: 1})).expr(abs(number))], back)
                with contextlib.suppress(Uneven):
                    term = term or self._nested(rest, back[mask], own)
            if term is None:
                raise Uneven
            result = result + term if number > 0 else result - term
        return result

    def _nested(self, factor: Expr, node: Expr, place: _Place) -> Expr:
        """A factor times a choice or a sum, whose terms have sources of their own."""
        if node.op == "where":
            test, then, otherwise = node.args
            then = self._weighted(factor * then, place.inside(lambda term: where(test, term, 0)))
            return where(
                test, then, self._weighted(factor * otherwise, place.inside(lambda term: where(test, 0, term)))
            )
        index = fresh(node.value, place.indices)
        inner = renamed(node.args[0], {node.value: Item(index)})
        return summed(self._weighted(factor * inner, place._replace(indices=[*place.indices, index])), [index])

    def _term(self, masked: Expr, back: dict[Expr, Expr], place: _Place) -> Expr | None:
        """The term with its weight; None if its parts must be weighted one by one."""
        outline, own, (term,) = self.outline, place.left, substitute([masked], back)
        states = [mask for mask in atoms(masked) if outline.is_state(back[mask])]
        shares = {back[y]: substitute([s], back)[0] for y in states if nonnegative(y) and (s := per_head(masked, y))}
        possible = [*sorted(shares, key=lambda y: y is not own), ZERO]
        source = self._source(term, possible + [_SPLIT] * (own in shares and not nonnegative(masked)), place)
        if source is not _SPLIT:
            return term if source is ZERO else source and shares[source] * at_stage(source, "next")
        if any(outline.holds_a_state(back[f]) for f in atoms(masked) if not (f in states or nonnegative(f))):
            return None  # X*g, with g = 1 - X/K, is multiplied out before it is split
        first, second = (own, at_stage(own, "next"))[:: 1 if place.added else -1]
        growth = self.growth(shares[own])
        return maximum(growth, 0) * first - maximum(-growth, 0) * second

    def _growth(self, share: Expr) -> Expr:
        """One that jumps inside a cell gets a name, since its mean is taken before its sign."""
        if self.outline.jumps(share):
            self.outline.lets.append(self.outline.define("growth", share))
            return self.outline.lets[-1].left
        return share

    def _source(self, term: Expr, possible: list[Expr], place: _Place) -> Expr | None:
        """Read from as many of the expanded equations as it takes to leave one of the `possible` sources."""
        outline, states = self.outline, [y for y in possible if y is not _SPLIT]
        size = len(outline.places(place.left))
        columns = [outline.expanded(part, place.indices).reshape(size, -1) for part in (place.whole(term), *states)]
        branches = (arg for node in walk([outline.inlined(term)]) if node.op == "where" for arg in node.args[1:])
        alike, seen, found, split = not any(map(outline.holds_a_state, branches)), [], set[int](), False
        for i, k in place.ruled.items():
            for written, *members in zip(*(column[k] for column in columns), strict=True):
                if isinstance(written, Expr) and written is not ZERO:
                    (member,), meant = outline.system.held([written]), dict(zip(states, members, strict=True))
                    evident = ZERO in (by_sign(member) or ())
                    if holding := self._holding(i, member, evident):
                        suitable = [y for y in states if all(meant[y] in sources for sources in holding)]
                        possible = [y for y in possible if y in suitable or y is _SPLIT and suitable and evident]
                        found.add(i)
                    split |= not (holding or evident)
                    seen.append((i, member, meant))
            if not possible or alike and len(possible) == 1 < len(found):  # in one alone, a part may cancel by chance
                break
        if not possible:
            return None
        source = possible[-1 if split else 0]
        for i, member, meant in seen if found and source in states else ():
            for product in self.expand(member):  # for any term that cancels a part of this one
                self.sources(i).setdefault(product, {meant[source]: True})
        return source

    def _holding(self, i: int, member: Expr, evident: bool) -> list[Collection[Expr]]:
        """The sources of the flows that hold each product of a term. There are none if it cancels, or was split."""
        known, y = self.sources(i), self.outline.system.y[i]
        if not evident and (share := per_head(member, y)) and known.keys() & self.expand(maximum(share, 0) * y):
            return []
        pairs = ((known[product], number > 0) for product, number in self.expand(member).items() if product in known)
        return [[y for y, adds in sources.items() if adds == added] or sources for sources, added in pairs]
