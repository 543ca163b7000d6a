"""Splitting the equations of the infected states into new infections and all other terms, for R0 and Rt."""

from __future__ import annotations

import collections
from collections.abc import Iterator

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import ZERO, Expr, dependence_on, symbols_in, total
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.algebra.terms import Expander, Product, Terms, combine, to_expr
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.system import System

_SUMS = ("add", "sub")


def split_infections(system: System) -> tuple[list[Expr], list[Expr]]:
    """Two lists over the infected states: the rate of new infections, and the remainder of each right-hand side."""
    if system.new_infections:
        return _listed(system)
    new, remainder = _from_flows(system)
    unlisted, expand = unlisted_infections(system), Expander()
    for k, i in enumerate(system.infected):
        if i in unlisted:
            new[k] = new[k] + unlisted[i]
            remainder[k] = to_expr(combine([(1, expand(system.rhs[i])), (-1, expand(new[k]))]))
    return new, remainder


def infects(system: System, flow: Flow) -> bool:
    """Whether the flow leads from an uninfected state to an infected one."""
    infected = system.cached("infected", lambda: frozenset(system.infected))
    return not infected.issuperset(flow.taken) and not infected.isdisjoint(flow.given)


def unlisted_infections(system: System) -> dict[int, Expr]:
    """The rate of infection of susceptibles that have no state of their own, by the index of the infected state.

    In Ross's model x' = a*y*(1 - x) - r*x, the susceptibles are 1 - x, so no flow leads from an uninfected state.
    """
    return system.cached("unlisted infections", lambda: _unlisted(system))


def _unlisted(system: System) -> dict[int, Expr]:
    entered = {i for flow in system.flows if infects(system, flow) for i in flow.given}
    infected, varies, expand = {system.y[i] for i in system.infected}, dependence_on(system.y), Expander()

    def is_susceptible_part(factor: Expr, state: Expr) -> bool:
        """Whether the factor is a whole minus the infected `state`, as in N - I - R or 1 - I/N."""
        signs = {(p.split(varies)[0], n > 0) for p, n in expand(factor).items()} if factor.op in _SUMS else set()
        return (Product({state: 1}), False) in signs and any(s and infected.isdisjoint(p.factors) for p, s in signs)

    found: dict[int, list[Expr]] = {}
    for i in (i for i in system.infected if i not in entered):
        # If the model has flows of infection too, r*B*(1 - B/K) is the growth of a pathogen B and not an infection.
        drivers = infected - {system.y[i]} if entered else infected
        for term in _gains(system.rhs[i]):
            factors = _factors(term)
            others = [factor for factor in factors if not is_susceptible_part(factor, system.y[i])]
            if len(others) < len(factors) and not drivers.isdisjoint(symbols_in(*others)):
                found.setdefault(i, []).append(term)
    if not found and entered:
        return {}

    rhs = {i: expand(system.rhs[i]) for i in system.infected}
    losers = collections.defaultdict(set)
    for i, row in rhs.items():
        for product in (product for product, number in row.items() if number < 0):
            losers[product].add(i)

    def is_transition(i: int, terms: Terms) -> bool:
        """Whether one of the gains in `terms` is a loss of another infected state, and so is no new infection."""
        return any(number > 0 and losers[product] - {i} for product, number in terms.items())

    found = {i: [term for term in terms if not is_transition(i, expand(term))] for i, terms in found.items()}
    for i, row in () if entered else rhs.items():
        if not found.get(i):  # look for the expanded form a*y - a*y*x: a gain, and that gain times the state as a loss
            keys = {product: product.split(varies)[0] for product in row}
            lost, state = {keys[p] for p, n in row.items() if n < 0}, Product({system.y[i]: 1})
            gains = {p: n for p, n in row.items() if n > 0 and keys[p] * state in lost and not is_transition(i, {p: n})}
            gains = {p: n for p, n in gains.items() if not infected.isdisjoint(symbols_in(*keys[p].factors))}
            crowded = {keys[p] * state for p in gains}
            losses = {p: n for p, n in row.items() if n < 0 and keys[p] in crowded}
            # If b and g are numbers, b*I - g*I has merged into one term, from which b cannot be recovered.
            if gains and not any(p == state for p in gains):
                found[i] = [to_expr(gains | losses)]
    return {i: total(terms) for i, terms in found.items() if terms}


def _gains(rhs: Expr) -> list[Expr]:
    """The terms that have a plus sign in the sum `rhs`, as it is written."""
    found, stack = [], [(rhs, True)]
    while stack:
        node, added = stack.pop()
        if node.op in _SUMS:
            stack += [(node.args[1], added == (node.op == "add")), (node.args[0], added)]
        elif node.op == "neg":
            stack.append((node.args[0], not added))
        elif added:
            found.append(node)
    return found


def _factors(term: Expr) -> list[Expr]:
    """The factors of the term's numerator."""
    found, stack = [], [term]
    while stack:
        node = stack.pop()
        if node.op in ("mul", "div"):
            stack += node.args[: 1 + (node.op == "mul")]
        else:
            found.append(node)
    return found


def _from_flows(system: System) -> tuple[list[Expr], list[Expr]]:
    """As `split_infections`, taking the flows from an uninfected state to an infected one as the new infections."""
    flows = list(with_averted(system))
    infections = [flow for flow in flows if infects(system, flow)]
    others = right_hand_sides([flow for flow in flows if not infects(system, flow)], len(system.y))
    new, used_up = [ZERO] * len(system.y), [ZERO] * len(system.y)
    for flow in infections:
        for sums, counts in ((new, flow.given), (used_up, flow.taken)):
            for i, count in counts.items():
                sums[i] = sums[i] + count * flow.rate
    return [new[i] for i in system.infected], [others[i] - used_up[i] for i in system.infected]


def with_averted(system: System) -> Iterator[Flow]:
    """The system's flows, with averted infections written as negative infections.

    Pairing can turn the part u*S*I of (1 - u)*S*I into a flow from I back to S. That flow vanishes when S is 0, so it
    is a reduction of infection and not a recovery. It is given here as a flow from S to I at the rate -u*S*I.
    """
    arrows = {(flow.sources, flow.targets) for flow in system.flows if infects(system, flow)}
    for flow in system.flows:
        if system.written_flows is not None or (flow.targets, flow.sources) not in arrows:
            yield flow
            continue
        for product, number in Expander(system.y)(flow.rate).items():
            rate = product.expr(number)
            averted = all(vanishes(rate, system.y[i]) for i in flow.given)
            yield Flow(flow.targets, flow.sources, -rate) if averted else Flow(flow.sources, flow.targets, rate)


def _listed(system: System) -> tuple[list[Expr], list[Expr]]:
    """As `split_infections`, for a model that lists its `new_infections`.

    A listed term goes to the targets of the flows that have it as their rate. Failing that, it goes to the equations
    that contain exactly that term, or else to the only equation that contains a larger multiple of it.
    """
    expand = Expander()
    left = [expand(system.rhs[i]) for i in system.infected]
    new = [ZERO] * len(left)
    for term in dict.fromkeys(system.new_infections or ()):
        wanted = expand(term)
        flows = [flow for flow in system.flows if wanted and expand(flow.rate) == wanted]
        counts = [sum(flow.given.get(i, 0) for flow in flows) for i in system.infected]
        if not any(counts):
            counts = [int(all(rhs.get(p) == c for p, c in wanted.items())) for rhs in left]
        if not any(counts):
            counts = [int(all(rhs.get(p, 0) / c >= 1 for p, c in wanted.items())) for rhs in left]
            if sum(counts) != 1:
                raise InputError(
                    f"new_infections: {quoted(to_text(term, system.names))} is not a gain of an infected state. "
                    "Write each term in full, as it stands in its flow or equation."
                )
        for k, count in enumerate(counts):
            new[k], left[k] = new[k] + count * term, combine([(1, left[k]), (-count, wanted)])
    return new, [to_expr(terms) for terms in left]
