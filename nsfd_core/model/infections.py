"""The equations of a model's infected states, split into new infections and the rest."""

from __future__ import annotations

import collections
from collections.abc import Iterator

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import ZERO, Expr, symbols_in, total, variation
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.signs import vanishes
from nsfd_core.model.algebra.terms import Expander, Product, Terms, combine, to_expr
from nsfd_core.model.flows import Flow, right_hand_sides
from nsfd_core.model.system import System

_SUMS = ("add", "sub")


def split_infections(system: System) -> tuple[list[Expr], list[Expr]]:
    """For each infected state its new infections, and the rest of its equation."""
    if system.new_infections:
        return _listed(system)
    new, rest = _from_flows(system)
    unlisted, expand = unlisted_infections(system), Expander()
    for k, i in enumerate(system.infected):
        if i in unlisted:
            new[k] = new[k] + unlisted[i]
            rest[k] = to_expr(combine([(1, expand(system.rhs[i])), (-1, expand(new[k]))]))
    return new, rest


def infects(system: System, flow: Flow) -> bool:
    """Whether the flow leads from an uninfected state to an infected one."""
    infected = system.remembered("infected", lambda: frozenset(system.infected))
    return not infected.issuperset(flow.taken) and not infected.isdisjoint(flow.given)


def unlisted_infections(system: System) -> dict[int, Expr]:
    """By infected state, the infections of susceptibles who have no state, as 1 - x stands for them in Ross's model."""
    return system.remembered("unlisted infections", lambda: _unlisted(system))


def _unlisted(system: System) -> dict[int, Expr]:
    entered = {i for flow in system.flows if infects(system, flow) for i in flow.given}
    infected, varies, expand = {system.y[i] for i in system.infected}, variation(system.y), Expander()

    def is_room(factor: Expr, own: Expr) -> bool:
        """Whether it is what a state leaves of a whole, as in N - I - R or 1 - I/N."""
        signs = {(p.split(varies)[0], n > 0) for p, n in expand(factor).items()} if factor.op in _SUMS else set()
        return (Product({own: 1}), False) in signs and any(s and infected.isdisjoint(p.factors) for p, s in signs)

    found: dict[int, list[Expr]] = {}
    for i in (i for i in system.infected if i not in entered):
        # Beside true flows of infection, r*B*(1 - B/K) is a pathogen's own growth.
        drivers = infected - {system.y[i]} if entered else infected
        for term in _gains(system.rhs[i]):
            factors = _factors(term)
            others = [factor for factor in factors if not is_room(factor, system.y[i])]
            if len(others) < len(factors) and not drivers.isdisjoint(symbols_in(*others)):
                found.setdefault(i, []).append(term)
    if not found and entered:
        return {}

    sides = {i: expand(system.rhs[i]) for i in system.infected}
    losers = collections.defaultdict(set)
    for i, side in sides.items():
        for product in (product for product, number in side.items() if number < 0):
            losers[product].add(i)

    def is_transition(i: int, terms: Terms) -> bool:
        return any(number > 0 and losers[product] - {i} for product, number in terms.items())

    found = {i: [term for term in terms if not is_transition(i, expand(term))] for i, terms in found.items()}
    for i, side in () if entered else sides.items():
        if not found.get(i):  # the same multiplied out: a gain, and a loss that is that gain times the state
            keys = {product: product.split(varies)[0] for product in side}
            lost, own = {keys[p] for p, n in side.items() if n < 0}, Product({system.y[i]: 1})
            gains = {p: n for p, n in side.items() if n > 0 and keys[p] * own in lost and not is_transition(i, {p: n})}
            gains = {p: n for p, n in gains.items() if not infected.isdisjoint(symbols_in(*keys[p].factors))}
            crowded = {keys[p] * own for p in gains}
            losses = {p: n for p, n in side.items() if n < 0 and keys[p] in crowded}
            # With numbers for rates, b*I - g*I is one term by now, and b cannot be told from it.
            if gains and not any(p == own for p in gains):
                found[i] = [to_expr(gains | losses)]
    return {i: total(terms) for i, terms in found.items() if terms}


def _gains(side: Expr) -> list[Expr]:
    """The terms that are added in a sum as it is written."""
    found, waiting = [], [(side, True)]
    while waiting:
        node, added = waiting.pop()
        if node.op in _SUMS:
            waiting += [(node.args[1], added == (node.op == "add")), (node.args[0], added)]
        elif node.op == "neg":
            waiting.append((node.args[0], not added))
        elif added:
            found.append(node)
    return found


def _factors(term: Expr) -> list[Expr]:
    """Those above the bar."""
    found, waiting = [], [term]
    while waiting:
        node = waiting.pop()
        if node.op in ("mul", "div"):
            waiting += node.args[: 1 + (node.op == "mul")]
        else:
            found.append(node)
    return found


def _from_flows(system: System) -> tuple[list[Expr], list[Expr]]:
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
    """Pairing makes u*S*I in (1 - u)*S*I a flow from I to S. It stops with S: it is infection averted, not recovery."""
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
    """Each term goes to the equations that have just it, or else to the only one that has it and more."""
    expand = Expander()
    left = [expand(system.rhs[i]) for i in system.infected]
    new = [ZERO] * len(left)
    for term in dict.fromkeys(system.new_infections or ()):
        wanted = expand(term)
        flows = [flow for flow in system.flows if wanted and expand(flow.rate) == wanted]
        counts = [sum(flow.given.get(i, 0) for flow in flows) for i in system.infected]
        if not any(counts):
            counts = [int(all(side.get(p) == c for p, c in wanted.items())) for side in left]
        if not any(counts):
            counts = [int(_holds(side, wanted)) for side in left]
            if sum(counts) != 1:
                raise InputError(
                    f"new_infections: {quoted(to_text(term, system.names))} is not a gain of an infected state. "
                    "Write each term in full, as it stands in its flow or equation."
                )
        for k, count in enumerate(counts):
            new[k], left[k] = new[k] + count * term, combine([(1, left[k]), (-count, wanted)])
    return new, [to_expr(terms) for terms in left]


def _holds(side: Terms, part: Terms) -> bool:
    return all(side.get(product, 0) / number >= 1 for product, number in part.items())
