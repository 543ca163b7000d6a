"""Which new value weights each term of an equation with indices, found by comparing with the expanded scheme."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

from nsfd_core.analysis.derive.indices import Uneven, atoms, summed
from nsfd_core.analysis.derive.outline import Outline, Row, agree
from nsfd_core.expr.graph import ZERO, Expr, maximum, substitute, total, where
from nsfd_core.expr.numeric import Array
from nsfd_core.model.terms import Expander

_MOST_TRIED, _MOST_WITHIN = 20_000, 32


class Weighting:
    """`following` gives the new value of a state."""

    def __init__(self, outline: Outline, following: Callable[[Expr], Expr]) -> None:
        self.outline, self.following = outline, following

    def weighted(self, row: Row, chosen: list[int], wanted: Array) -> Expr:
        """The right side of `row`, weighted so that its `chosen` members have the `wanted` samples."""
        outline = self.outline
        for form in dict.fromkeys([row.right, outline.inlined(row.right)]):
            choices = self._choices(form, row.left)
            members = {term: outline.members(term, row.left) for own in choices for term in own}
            samples = {term: outline.sampled(own[k] for k in chosen) for term, own in members.items()}
            for terms in itertools.islice(itertools.product(*choices), _MOST_TRIED):
                if agree(sum((samples[term][:1] for term in terms), 0 * wanted[:1]), wanted[:1]) and agree(
                    sum((samples[term] for term in terms), 0 * wanted), wanted
                ):
                    return total(terms)
        raise Uneven

    def _choices(self, root: Expr, own: Expr) -> list[list[Expr]]:
        """For each term, the forms that it may take."""
        (masked,), back = self.outline.hidden(root)
        varying = [mask for mask, atom in back.items() if atom.op == "sum" or self.outline.is_state(atom)]
        found = []
        for product, number in Expander(varying)(masked).items():
            forms = dict.fromkeys(self._forms(substitute([product.expr(abs(number))], back)[0], own))
            found.append([form if number > 0 else -form for form in forms])
        return found

    def _forms(self, term: Expr, own: Expr) -> Iterator[Expr]:
        outline = self.outline
        states = sorted(filter(outline.is_state, atoms(term)), key=lambda state: state is not own)
        shares = {state: outline.per_head(term, state) for state in states if not outline.is_signed(state)}
        for state, share in shares.items():
            if share is not None:
                yield self._guarded(share, self.following(state))
        yield term
        for inner in (atom for atom in atoms(term) if atom.op == "sum"):
            for terms in itertools.islice(itertools.product(*self._choices(inner.args[0], own)), _MOST_WITHIN):
                others = {atom: atom for atom in atoms(term)}
                yield substitute([term], others | {inner: summed(total(terms), [inner.value])})[0]
        if (share := shares.get(own)) is not None:  # (b - d)*X is an inflow or an outflow, as the values have it
            for gain, loss in itertools.permutations((own, self.following(own))):
                yield maximum(share, 0) * gain - maximum(-share, 0) * loss

    def _guarded(self, share: Expr, new: Expr) -> Expr:
        """Their product, with `new` under any condition that keeps it within its stratum."""
        if share.op == "where" and ZERO in share.args[1:]:
            return where(share.args[0], *(self._guarded(branch, new) for branch in share.args[1:]))
        if share.op == "mul" and any(arg.op == "where" for arg in share.args):
            a, b = sorted(share.args, key=lambda arg: arg.op == "where")
            return a * self._guarded(b, new)
        return share * new
