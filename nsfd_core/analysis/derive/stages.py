"""The equations of the scheme nsfd in a form for reading.

`patankar.advance` computes the same values, but rearranges the formulas so that rounding cannot make them negative.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.analysis.derive.indices import at_stage
from nsfd_core.expr.graph import ZERO, Expr, minimum, symbol, symbols_in, where
from nsfd_core.expr.signs import nonnegative
from nsfd_core.model.system import System
from nsfd_core.schemes.derived import state_denominators
from nsfd_core.schemes.patankar import FlowTerm, flow_terms, least_allowed, net_rates
from nsfd_core.schemes.step import denominator_symbols


class Stages:
    """The equations of one step, in three parts.

    First, `before` defines the weights. Second, (solved - y)/phi = `differences` is a linear system for `solved`.
    Third, `after` leads from `solved` to the `next` state. Without capped flows, `solved` is `next` and `after` is
    empty. With them, `fed` is the state after reactions and inflows, and `solved` is the intermediate state `mid`.

    `paired` is whether the flows come from pairing terms, and are not the ones that the model lists. The weights are
    called w for reactions, u for capped flows, and v for the remainders of capped flows.
    """

    indexed = False

    def __init__(self, system: System, given: Expr | None = None) -> None:
        named = state_denominators(system) if given is None else denominator_symbols([given] * len(system.y))
        self.y, (self.phi, self.denominators) = system.y, named
        self.paired = system.written_flows is None or system.balanced_flows is not system.flows
        self._derive(flow_terms(system, system.balanced_flows))

    def _derive(self, every: Sequence[FlowTerm]) -> None:
        self.next, self.fed, self.mid = (tuple(at_stage(y, stage) for y in self.y) for stage in ("next", "fed", "mid"))
        self.reactions, self.capped = ([r for r in every if r.kind == kind] for kind in ("reaction", "capped"))
        self.solved = self.mid if self.capped else self.next
        self.weights: dict[Expr, tuple[str, str]] = {}  # The letter and the subscript of each weight.
        self.before: dict[Expr, Expr] = {}
        self.after: dict[Expr, Expr] = {}

        rates = {term: term.flow.rate for term in every if term.kind == "inflow"}
        loss_rates = self._losses({term: term.per_capita for term in self.reactions})
        allowed = {i: 1 / (1 + self.phi[i] * rate) for i, rate in loss_rates.items()}
        for term, weight in self._weigh("w", self.reactions, allowed, self.before).items():
            rates[term] = weight * term.flow.rate

        asked = {term: term.flow.rate for term in self.capped}
        supplied = self._net(rates)
        for i in sorted(self._asked(asked)):
            self.before[self.fed[i]] = self.y[i] + self.phi[i] * supplied[i]
        first = self._weigh("u", self.capped, self._supplied_fraction(self.fed, asked), self.before)
        rates |= {term: first[term] * rate for term, rate in asked.items()}
        rates |= {term: self._weighted(term) for term in every if term.kind == "transfer"}
        self.differences = self._net({term: rates[term] for term in every})

        if self.capped:
            remainders = {term: (1 - first[term]) * rate for term, rate in asked.items()}
            second = self._weigh("v", self.capped, self._supplied_fraction(self.mid, remainders), self.after)
            late = self._net({term: second[term] * rate for term, rate in remainders.items()})
            for following, y, phi, rhs in zip(self.next, self.mid, self.phi, late, strict=True):
                self.after[following] = y + phi * rhs

    def _net(self, rates: Mapping[FlowTerm, Expr]) -> Sequence[Expr]:
        return net_rates(rates, len(self.y))

    def _weighted(self, transfer: FlowTerm) -> Expr:
        return transfer.weighted(self.solved)

    def _losses(self, rates: Mapping[FlowTerm, Mapping[int, Expr]]) -> dict[int, Expr]:
        """The total loss of each state, given a rate for each source of each term."""
        drawn: dict[int, Expr] = {}
        for term, by_source in rates.items():
            for i, rate in by_source.items():
                drawn[i] = drawn.get(i, ZERO) + term.flow.losses[i] * rate
        return drawn

    def _asked(self, rates: Mapping[FlowTerm, Expr]) -> dict[int, Expr]:
        """The total loss of each state, given one rate for each term."""
        return self._losses({term: dict.fromkeys(term.flow.losses, rate) for term, rate in rates.items()})

    def _supplied_fraction(self, held: Sequence[Expr], rates: Mapping[FlowTerm, Expr]) -> dict[int, Expr]:
        """The fraction of the demand on each source that it can supply from the amount that it has `held`.

        The short form min(1, held/demand) is used only where the demand cannot be negative or absent for some label.
        """
        asked = {i: self.phi[i] * rate for i, rate in self._asked(rates).items() if rate is not ZERO}
        if self.indexed or not all(map(nonnegative, symbols_in(*asked.values()))):
            return {i: where(amount > held[i], held[i] / amount, 1) for i, amount in asked.items()}
        return {i: minimum(1, held[i] / amount) for i, amount in asked.items()}

    def _weigh(
        self, letter: str, chosen: Sequence[FlowTerm], allowed: Mapping[int, Expr], definitions: dict[Expr, Expr]
    ) -> dict[FlowTerm, Expr]:
        """Give each `chosen` term a symbol for its weight, and add the symbol's formula to `definitions`."""
        weights = {}
        for number, term in enumerate(chosen, 1):
            weight = weights[term] = symbol(f"{letter}.{number}")
            self.weights[weight] = letter, str(number)
            definitions[weight] = least_allowed(allowed, term)
        return weights
