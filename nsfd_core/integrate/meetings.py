"""The events' conditions as an Agenda reads them, given that a crossing is located a hair late."""

from __future__ import annotations

from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    H,
    call,
    fold,
    is_stair,
    minimum,
    rebuild,
    symbols_in,
    variation,
    walk,
    where,
)
from nsfd_core.expr.rounding import exact_zeros, magnitude
from nsfd_core.expr.signs import nonnegative
from nsfd_core.integrate.modes import SLIDING
from nsfd_core.model.system import System

_HAIR = 1e-13  # of the terms of a gap


def read_conditions(system: System, memory: list[Expr], near: dict[Expr, Expr]) -> list[Expr]:
    """H is the agenda's reading, and `memory` what it keeps of each equality, and then of each inequality in `near`.

    An equality holds where its sides have just crossed, and for as long as they then stay as they are. That is a hair
    past each other. If an event turns the state back, its way back over that hair is no new meeting: so there the gap
    is remembered by the side that it is heading for.
    """
    count, gaps = len(system.equalities), system.held(a - b for a, b in (node.args for node in system.equalities))
    written = set(walk(event.when for event in system.events if event.when))
    at_stop, otherwise, leaving, meetings, headings = {}, {}, {}, [], []
    for j, (node, gap, slope) in enumerate(zip(system.equalities, gaps, _slopes(system, gaps), strict=True)):
        (before, met, left), distance = memory[j : 3 * count : count], call("abs", gap)
        has_met = call("eq", met, met)
        returning = call("and", has_met, before * slope > 0)
        passed = call("and", before * gap < 0, call("not", returning))
        for proof in _without_a_jump(system, node, gap, before):
            passed = call("and", passed, proof)
        timed = node in system.holding  # t % 0.1 is 0 to within the rounding of t
        touched = distance < _HAIR * (magnitude(gap) + call("abs", TIME) * int(timed))
        if timed:
            otherwise[node], at_stop[node] = passed, call("or", passed, touched)
        else:
            stays = call("and", call("and", call("eq", gap, met), left <= 0), call("or", H >= 0, call("eq", slope, 0)))
            at_stop[node] = otherwise[node] = call("or", passed, stays)
            if node in written:
                at_stop[node] = call("or", otherwise[node], call("and", touched, call("not", has_met)))
            hair = call("abs", met) + _HAIR * magnitude(gap) + 1e-12 * call("abs", TIME * slope)
            leaving[node] = call("and", returning, distance <= hair)
        holds = where(H > 0, where(at_stop[node], 1, 0), where(otherwise[node], 1, 0))
        meetings.append(ZERO if timed else where(holds > 0, 1, where(leaving[node], -1, 0)))
        headings.append(where(slope > 0, distance, where(slope < 0, -distance, gap)))
    level = {node: call("and", near[node], was <= 0) for node, was in zip(near, memory[3 * count :], strict=True)}
    strict = system.held(node if node.op == "lt" else node.args[1] < node.args[0] for node in near)
    beyond = [where(own, where(level[node], 0, 1), 0) for node, own in zip(near, strict, strict=True)]

    def read(also: dict[Expr, Expr], known: dict[Expr, Expr]) -> list[Expr]:
        def rule(node: Expr, args: list[Expr]) -> Expr:
            own = known.get(node) or rebuild(node, args)
            if node in level:
                return call("or", own, level[node]) if node.op == "le" else call("and", own, call("not", level[node]))
            own = call("and", own, call("not", leaving[node])) if node in leaving else own
            return call("or", own, also[node]) if node in also else own

        return fold(system.conditions, rule)

    pairs = zip(read(at_stop, {}), read(otherwise, system.holding), strict=True)
    truths = [where(H > 0, where(now, 1, 0), where(ahead, 1, 0)) for now, ahead in pairs]
    return exact_zeros([*truths, *gaps, *meetings, *headings, *beyond], system.p)


def _slopes(system: System, gaps: list[Expr]) -> list[Expr]:
    inside = symbols_in(*gaps)
    speeds = {y: rate for y, rate in zip(system.y, system.piecewise.rhs, strict=True) if y in inside}
    return along(gaps, speeds | {TIME: ONE})


def at_thresholds(system: System) -> dict[Expr, Expr]:
    """For each inequality that a switch of the rates could hold a state on, whether it may be so held now.

    Such a state is left a hair past the threshold, or drifts as it slides along it. It gets beyond only by moving on.
    """
    compared = [node for node in walk(system.conditions) if node.op in ("lt", "le")]
    switched = symbols_in(*(node for node in system.nodes if node.op in COMPARISONS)) & set(system.y)
    compared = list(filter(variation(switched), compared))
    excesses = system.held(node.args[node.op == "lt"] - node.args[node.op == "le"] for node in compared)
    return {
        node: excess < where(slope > 0, 0, where(slope < 0, 2 * SLIDING, _HAIR)) * magnitude(excess)
        for node, excess, slope in zip(compared, excesses, _slopes(system, excesses), strict=True)
    }


def _without_a_jump(system: System, equality: Expr, gap: Expr, before: Expr) -> list[Expr]:
    """What must hold for a change of the gap's sign to be a meeting, rather than a jump or a pole."""
    moves = variation([TIME, *system.y])
    moving = list(filter(moves, walk(equality.args)))
    divisors = [node.args[1] for node in moving if node.op == "div" and moves(node.args[1])]
    divisors += [call("cos", node.args[0]) for node in moving if node.op == "tan"]
    divisors += [node.args[0] for node in moving if node.op == "pow" and not nonnegative(node.args[1])]
    proofs = [call("abs", own) > 1e-9 * (ONE if own.op == "cos" else magnitude(own)) for own in system.held(divisors)]
    if divisors or any(node.op in ("where", "mod") or is_stair(node) for node in moving):
        near = 1e-6 * (call("abs", before) + magnitude(gap))
        # However large the sides are, a whole number's jump of 1 is no meeting.
        proofs.append(call("abs", gap) <= (minimum(near, 0.25) if equality.args[1].op == "floor" else near))
    return proofs
