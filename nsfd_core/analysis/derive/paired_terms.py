"""The difference equations of nsfd for a model that is given as equations with indices.

The expanded model pairs the terms of its equations into flows (`pair_terms`). This module finds, for each term as it
was written, the source of the flow that it became, and weights the term by that source's new value.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from nsfd_core.analysis.derive.indexed_model import Equation, IndexedModel
from nsfd_core.analysis.derive.indices import NoIndexedForm, at_stage, atoms, renamed, summed, unused_index
from nsfd_core.expr.graph import ZERO, Expr, maximum, substitute, total, walk, where
from nsfd_core.expr.signs import by_sign, nonnegative, per_capita
from nsfd_core.expr.strata import Index, Item
from nsfd_core.expr.templates import free_indices
from nsfd_core.model.algebra.terms import Expander, Product
from nsfd_core.schemes.patankar import flow_terms

_SPLIT = Expr("split")  # Stands for the source of a term like (b - d)*X, which becomes an inflow and an outflow.


class _Position(NamedTuple):
    """Where a term stands: in the equation of `left`, inside sums over `indices`.

    `effective` has the states to which that equation applies. `whole` turns the term into its contribution to the
    equation, with the signs and conditions around it. `added` is False if the term is subtracted.
    """

    left: Expr
    effective: dict[int, int]
    indices: list[Index]
    whole: Callable[[Expr], Expr] = lambda term: term
    added: bool = True

    def inside(self, wrap: Callable[[Expr], Expr], added: bool = True) -> _Position:
        return self._replace(whole=lambda term: self.whole(wrap(term)), added=self.added == added)


class PairedTerms:
    """Weights the terms. A term's source is the state whose new value multiplies it, or ZERO for an inflow."""

    def __init__(self, model: IndexedModel) -> None:
        self.model, self.expand, piece = model, Expander(), model.system.piecewise
        self.rates: list[list[tuple[Expr, Expr]]] = [[] for _ in piece.y]  # The (rate, source) pairs of each equation.
        for term in flow_terms(piece, piece.balanced_flows[: -len(piece.transport) or None]):
            for i, count in term.flow.change.items():
                self.rates[i].append((count * term.flow.rate, total(piece.y[j] for j in term.per_capita)))
        self.sources, self.growth = functools.cache(self._sources), functools.cache(self._growth)

    def _sources(self, i: int) -> dict[Product, dict[Expr, bool]]:
        """For each product in the flows that change state i: each flow's source, and whether the product is added."""
        found: dict[Product, dict[Expr, bool]] = {}
        for rate, source in self.rates[i]:
            for product, number in self.expand(rate).items():
                found.setdefault(product, {})[source] = number > 0
        return found

    def rows(self, equations: Sequence[Equation]) -> list[Equation]:
        """The weighted equations, leaving out any equation that later ones override completely."""
        pairs = [pair for pair in zip(equations, self.model.effective(equations), strict=True) if pair[1]]
        return [Equation(y, self._equation(rhs, _Position(y, states, free_indices(y)))) for (y, rhs), states in pairs]

    def _equation(self, rhs: Expr, place: _Position) -> Expr:
        """Weight a right-hand side. [let] names are expanded only if that fails with the names left in."""
        for form in dict.fromkeys([rhs, self.model.inlined(rhs)]):
            with contextlib.suppress(NoIndexedForm):
                self._weighted(form, place)  # A first pass finds the source of -I[age] in -I[age] + sum(I).
                return self._weighted(form, place)
        raise NoIndexedForm

    def _weighted(self, root: Expr, place: _Position) -> Expr:
        """Multiply `root` out into terms, and weight each term."""
        (masked,), back = self.model.masked_atoms(root, whole=("sum", "where"))
        varying, result = [mask for mask, atom in back.items() if self.model.depends_on_states(atom)], ZERO
        for product, number in Expander(varying)(masked).items():
            here = place if number > 0 else place.inside(lambda term: -term, added=False)
            term = self._term(product.expr(abs(number)), back, here)
            for mask in (f for f, n in product.factors.items() if n == 1 and f in varying and back[f].args):
                (factor,) = substitute([(product / Product({mask: 1})).expr(abs(number))], back)
                with contextlib.suppress(NoIndexedForm):
                    term = term or self._nested(factor, back[mask], here)
            if term is None:
                raise NoIndexedForm
            result = result + term if number > 0 else result - term
        return result

    def _nested(self, factor: Expr, node: Expr, place: _Position) -> Expr:
        """Weight `factor` times a conditional or a sum, whose inner terms may have different sources."""
        if node.op == "where":
            test, then, otherwise = node.args
            then = self._weighted(factor * then, place.inside(lambda term: where(test, term, 0)))
            otherwise = self._weighted(factor * otherwise, place.inside(lambda term: where(test, 0, term)))
            return where(test, then, otherwise)
        index = unused_index(node.value, place.indices)
        inner = renamed(node.args[0], {node.value: Item(index)})
        return summed(self._weighted(factor * inner, place._replace(indices=[*place.indices, index])), [index])

    def _term(self, masked: Expr, back: dict[Expr, Expr], place: _Position) -> Expr | None:
        """The term with its weight, or None if it has no single source and its parts must be weighted separately."""
        model, left, (term,) = self.model, place.left, substitute([masked], back)
        states = [mask for mask in atoms(masked) if model.is_state(back[mask])]
        factors = {y: per_capita(masked, y) for y in states if nonnegative(y)}
        per_unit = {back[y]: substitute([factor], back)[0] for y, factor in factors.items() if factor}
        possible = [*sorted(per_unit, key=lambda y: y is not left), ZERO]
        source = self._source(term, possible + [_SPLIT] * (left in per_unit and not nonnegative(masked)), place)
        if source is not _SPLIT:
            return term if source is ZERO else source and per_unit[source] * at_stage(source, "next")
        if any(model.depends_on_states(back[f]) for f in atoms(masked) if not (f in states or nonnegative(f))):
            return None  # A term X*g with g = 1 - X/K must be multiplied out before it is split by sign.
        first, second = (left, at_stage(left, "next"))[:: 1 if place.added else -1]
        growth = self.growth(per_unit[left])
        return maximum(growth, 0) * first - maximum(-growth, 0) * second

    def _growth(self, rate: Expr) -> Expr:
        """Give a name to a growth rate that jumps inside a cell, since it is averaged before it is split by sign."""
        if self.model.jumps(rate):
            self.model.lets.append(self.model.define("growth", rate))
            return self.model.lets[-1].left
        return rate

    def _source(self, term: Expr, possible: list[Expr], place: _Position) -> Expr | None:
        """Find the term's source among the `possible` ones, or None if no single source fits all its members.

        The expanded equations are read one by one until a single candidate remains. At least two are read, because in
        one equation a part of the term may cancel by chance.
        """
        model, states = self.model, [y for y in possible if y is not _SPLIT]
        size = len(model.places(place.left))
        columns = [model.expanded(part, place.indices).reshape(size, -1) for part in (place.whole(term), *states)]
        branches = (arg for node in walk([model.inlined(term)]) if node.op == "where" for arg in node.args[1:])
        alike, seen, found, split = not any(map(model.depends_on_states, branches)), [], set[int](), False
        for i, k in place.effective.items():
            for written, *members in zip(*(column[k] for column in columns), strict=True):
                if isinstance(written, Expr) and written is not ZERO:
                    (member,) = model.system.freeze_switches([written])
                    member_of = dict(zip(states, members, strict=True))
                    known_sign = ZERO in (by_sign(member) or ())
                    if holders := self._sources_of(i, member, known_sign):
                        suitable = [y for y in states if all(member_of[y] in sources for sources in holders)]
                        possible = [y for y in possible if y in suitable or y is _SPLIT and suitable and known_sign]
                        found.add(i)
                    split |= not (holders or known_sign)
                    seen.append((i, member, member_of))
            if not possible or alike and len(possible) == 1 < len(found):
                break
        if not possible:
            return None
        source = possible[-1 if split else 0]
        for i, member, member_of in seen if found and source in states else ():
            for product in self.expand(member):  # Record the source, for any term that cancels a part of this one.
                self.sources(i).setdefault(product, {member_of[source]: True})
        return source

    def _sources_of(self, i: int, member: Expr, known_sign: bool) -> list[Collection[Expr]]:
        """For each product in one member of a term, the sources of the flows of state i that contain the product.

        The list is empty if the term cancels against another, or was split by sign into an inflow and an outflow.
        """
        known, y = self.sources(i), self.model.system.y[i]
        if not known_sign and (rate := per_capita(member, y)) and known.keys() & self.expand(maximum(rate, 0) * y):
            return []
        pairs = ((known[product], number > 0) for product, number in self.expand(member).items() if product in known)
        return [[y for y, adds in sources.items() if adds == added] or sources for sources, added in pairs]
