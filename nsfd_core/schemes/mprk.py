"""The modified Patankar–Runge–Kutta schemes of Kopecz and Meister, extended to inflows and outflows.

Both are positive for every h, and preserve every total that transfers between states conserve. A reaction is split into
transfers, and an inflow is not weighted. So a total that a reaction conserves, or an invariant manifold such as N = K,
is preserved only to the scheme's order.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from nsfd_core.expr.graph import ONE, PHI, ZERO, Expr, Operand, total, wrap
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System
from nsfd_core.schemes.conditions import SharedConditions
from nsfd_core.schemes.patankar import Advance, FlowTerm, Transfers, advance, explicit_transport
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.step import Step, at_stages
from nsfd_core.schemes.weighted import WeightedTransfers, ratio


class _StageRates(NamedTuple):
    """A stage's `state` and what is evaluated there.

    `rates` are the arguments of `WeightedTransfers` on a large model. `coefficients` has one entry for each other term.
    """

    state: Sequence[Expr]
    rates: list[Expr]
    coefficients: list[Expr]


def mprk22(system: System) -> Step:
    """MPRK22(1), of order 2 and positive for every h.

    It is Heun's method, with each flow out of a state X multiplied by X+/X1. Here X+ is the new value, and X1 is the
    value that a first-order Patankar step predicts.
    """
    build = _StepBuilder(system, 2)
    first = build.at(0, system.y)
    predicted = build.combine([(1, first)], system.y)
    second = build.at(1, predicted.state)
    return build.step(build.combine([(0.5, first), (0.5, second)], predicted.after_transfers), embedded=predicted)


def mprk43(system: System) -> Step:
    """MPRK43I(1, 1/2), of order 3 and positive for every h.

    It has the three stages of Shu and Osher's method. In the final update each flow out of a state X is multiplied by
    X+/sigma, where X+ is the new value and sigma is the result of MPRK22(1).
    """
    build = _StepBuilder(system, 3)
    first = build.at(0, system.y)
    predicted = build.combine([(1, first)], system.y)
    second = build.at(1, predicted.state)
    third = build.at(0.5, build.combine([(0.25, first), (0.25, second)], predicted.after_transfers).state)
    sigma = build.combine([(0.5, first), (0.5, second)], predicted.after_transfers)
    sixth = Fraction(1, 6)
    result = build.combine([(sixth, first), (sixth, second), (4 * sixth, third)], sigma.after_transfers)
    return build.step(result, embedded=sigma)


class _StepBuilder:
    """Builds the stages of a step, and collects the rates that must be checked for their sign.

    On a large model the routine `weighted` handles all transfers, and `terms` holds only the other flows.
    """

    def __init__(self, system: System, count: int) -> None:
        self.system, self.conditions = system, SharedConditions(system)
        self.terms = [x for t in self.conditions.terms for x in (_as_transfers(t) if t.kind == "reaction" else [t])]
        self.checked: dict[Expr, Flow] = {}  # Each coefficient that must not be negative, and the flow its error names.
        for term in (term for term in self.terms if not term.flow.only_signed):
            self.checked.setdefault(term.coefficient, term.flow)
        self.stage_rates: list[tuple[Flow, Expr]] = []
        self.weighted, rates = None, list[Expr]()
        if len(system.y) > LARGE and not self.conditions.fractions:
            coefficients = {term: term.coefficient for term in self.terms if term.kind == "transfer"}
            self.weighted, rates = WeightedTransfers.of(Transfers.of(coefficients, [ZERO] * len(system.y)), count)
            self.terms = [term for term in self.terms if term not in coefficients]
        self._rates_at = at_stages(system, [*rates, *(term.coefficient for term in self.terms), *self.checked])

    def at(self, fraction: float, state: Sequence[Expr]) -> _StageRates:
        """Evaluate the rates at `state`, and at that `fraction` of the step in time."""
        found, first = self._rates_at(state, fraction), self.weighted.rates if self.weighted else 0
        last = first + len(self.terms)
        self.stage_rates += zip(self.checked.values(), found[last:], strict=True)
        return _StageRates(state, found[:first], found[first:last])

    def combine(self, stages: Sequence[tuple[Operand, _StageRates]], reference: Sequence[Expr]) -> Advance:
        """A Patankar step with the weighted mean of the stages' rates.

        Each transfer is multiplied by its source's new value, divided by that source's value in `reference`.
        """
        ratios = functools.cache(lambda i: [ONE if i is None else ratio(s.state[i], reference[i]) for _, s in stages])
        weights, means, phi = [wrap(weight) for weight, _ in stages], {}, [PHI] * len(reference)

        @functools.cache
        def mean(source: int | None, *coefficients: Expr) -> Expr:
            return total(w * c * r for w, c, r in zip(weights, coefficients, ratios(source), strict=True))

        for term, *coefficients in zip(self.terms, *(stage.coefficients for _, stage in stages), strict=True):
            means[term] = mean(min(term.per_capita) if term.kind == "transfer" else None, *coefficients)
        if not self.weighted:
            return self.conditions.advance(self.system.y, means, phi)
        given = [[weight * PHI, *stage.state, *stage.rates] for weight, stage in stages]
        return advance(self.system.y, means, phi, functools.partial(self.weighted.step, reference, given))

    def step(self, result: Advance, embedded: Advance) -> Step:
        errors = self.conditions.rate_checks(self.stage_rates)
        warnings = (*result.warnings(self.conditions.system), *explicit_transport(self.system))
        return Step(tuple(result.state), embedded=tuple(embedded.state), errors=errors, warnings=warnings)


def _as_transfers(reaction: FlowTerm) -> Iterator[FlowTerm]:
    """Split a reaction into one transfer for each reactant, which supplies products up to the amount that it loses.

    Any products that remain become an inflow.
    """
    rate, wanted, signed = reaction.flow.rate, dict(reaction.flow.gains), reaction.flow.signed
    for i, lost in reaction.flow.losses.items():
        left, targets = lost, []
        for j, count in wanted.items():
            if given := count if j in signed else min(left, count):
                targets.append((j, given))
                left, wanted[j] = left if j in signed else left - given, count - given
        yield FlowTerm(Flow(((i, lost),), tuple(targets), rate, signed), "transfer", {i: reaction.per_capita[i]})
    if surplus := tuple((j, count) for j, count in wanted.items() if count):
        yield FlowTerm(Flow((), surplus, rate), "inflow", {})
