"""Handles a condition such as `A > 0` that stops a flow out of A and also appears in the rates of other flows.

In a step in which A runs empty, the flow out of A runs for only a fraction of the step. Every rate that tests A is
replaced by a mean of its values with A non-empty and with A empty, weighted by that fraction. So a total that the model
conserves whether or not the condition holds is conserved by the step too.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    call,
    maximum,
    minimum,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
    where,
)
from nsfd_core.graphs import strong_components
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System
from nsfd_core.schemes.patankar import Advance, FlowTerm, advance, flow_terms, negative_rates
from nsfd_core.schemes.step import Check

_FEWEST_PASSES = 3  # Extra trial steps help where fractions depend on each other in a cycle, or through other states.


class SharedConditions:
    """A system's flows as `terms`, in whose rates a symbol stands for the fraction of a step that a source lasts.

    `fractions` has that symbol for each such source, by its number. `system` is a copy of the system that shows the
    original rates in messages.
    """

    def __init__(self, system: System) -> None:
        flows, self.fractions = system.balanced_flows, dict[int, Expr]()
        tested_by = _flows_that_test(system) if system.empty_source_flows else {}
        rates = {flow: flow.rate for flow in flows}
        for i in dict.fromkeys(i for _, i in system.empty_source_flows):
            state, tests = system.y[i], tested_by.get(system.y[i], {})
            if len({i in flow.losses for flow in tests}) == 2:
                fraction = self.fractions[i] = symbol(f"share.{i}")
                tiny = 1e-12 * total(call("abs", system.y[j]) for j in sorted({j for f in tests for j in f.change}))
                supply = total(flow.rate for flow in flows if i in flow.gains)
                filled = where(supply > 0, maximum(state, tiny + 1e-100), state)
                for flow in tests:
                    full, empty = (_with_tests_at(rates[flow], state, value) for value in (filled, ZERO))
                    rates[flow] = fraction * full + (1 - fraction) * empty
        replaced = {rate: flow.rate for flow, rate in rates.items() if rate is not flow.rate}
        self.system = system.stand_in(replaced) if replaced else system
        self.terms = flow_terms(system, [f.at_rate(rate) if rate in replaced else f for f, rate in rates.items()])

    def rate_checks(self, rates: Sequence[tuple[Flow, Expr]] | None = None) -> tuple[Check, ...]:
        """The errors for a negative rate, tested with every fraction set to 1 and again with every fraction set to 0.

        `rates` pairs each flow with a rate to test. By default these are the terms' coefficients and per-capita rates.
        """
        if rates is None:
            by_term = ((t.flow, t.per_capita.values() if t.kind == "reaction" else [t.coefficient]) for t in self.terms)
            rates = [(flow, rate) for flow, several in by_term for rate in several]
        if self.fractions:
            flows, roots = [flow for flow, _ in rates], [rate for _, rate in rates]
            cases = (substitute(roots, dict.fromkeys(self.fractions.values(), fraction)) for fraction in (ONE, ZERO))
            rates = [pair for case in cases for pair in zip(flows, case, strict=True)]
        return negative_rates(self.system, rates)

    def advance(self, start: Sequence[Expr], coefficients: Mapping[FlowTerm, Expr], phi: Sequence[Expr]) -> Advance:
        """Like `patankar.advance`, after finding each fraction from what its source could supply in a trial step."""
        found = dict.fromkeys(self.fractions.values(), ONE)

        def at(term: FlowTerm, value: Expr) -> Expr:
            sources = term.flow.losses if term.kind == "capped" else ()
            forced = {self.fractions[i]: value for i in sources if i in self.fractions}
            return substitute([coefficients[term]], found | forced)[0]

        for _ in range(self._passes()):
            full = {term: at(term, ONE) for term in coefficients}
            unmet, asked, unsupplied = advance(start, full, phi).unmet, dict[int, Expr](), dict[int, Expr]()
            for term, amount in unmet.items():
                for i in term.flow.losses.keys() & self.fractions.keys():
                    asked[i] = asked.get(i, ZERO) + term.flow.losses[i] * phi[i] * (full[term] - at(term, ZERO))
                    unsupplied[i] = unsupplied.get(i, ZERO) + term.flow.losses[i] * amount
            found |= {
                self.fractions[i]: where(asked[i] > 0, 1 - minimum(unsupplied[i] / asked[i], 1), ONE)
                for i in asked
                if asked[i] is not ZERO
            }
        return advance(start, dict(zip(coefficients, substitute(coefficients.values(), found), strict=True)), phi)

    def _passes(self) -> int:
        """The number of trial steps: the longest chain of fractions that depend on each other. Each trial fixes one."""
        place = {fraction: k for k, fraction in enumerate(self.fractions.values())}
        onward, back = ([set[int]() for _ in place] for _ in range(2))
        for flow in dict.fromkeys(term.flow for term in self.terms) if place else ():
            for read in symbols_in(flow.rate) & place.keys():
                for changed in (self.fractions[i] for i in flow.change if i in self.fractions):
                    onward[place[read]].add(place[changed])
                    back[place[changed]].add(place[read])
        depth: dict[int, int] = {}
        for block in strong_components(onward, back):
            depth |= dict.fromkeys(block, 1 + max((depth.get(j, 0) for k in block for j in back[k]), default=0))
        return max([min(len(place), _FEWEST_PASSES), *depth.values()])


def _flows_that_test(system: System) -> dict[Expr, dict[Flow, None]]:
    """For each symbol, the flows whose rates use it in a comparison."""
    found: dict[Expr, dict[Flow, None]] = {}
    for flow in system.balanced_flows if any(node.op in COMPARISONS for node in system.nodes) else ():
        for name in symbols_in(*(node for node in walk([flow.rate]) if node.op in COMPARISONS)):
            found.setdefault(name, {})[flow] = None
    return found


def _with_tests_at(rate: Expr, state: Expr, value: Expr) -> Expr:
    """The rate with `value` in place of `state` inside its comparisons, but nowhere else."""
    compared = [node for node in walk([rate]) if node.op in COMPARISONS]
    there = substitute(compared, {state: value})
    return substitute([rate], dict(zip(compared, there, strict=True)))[0]
