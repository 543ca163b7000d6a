"""A system's events as the programs and tables of an Agenda."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import TIME, ZERO, Expr, H, call, fold, minimum, rebuild, symbol, where
from nsfd_core.expr.rounding import exact_zeros, magnitude
from nsfd_core.integrate.agenda import MOST_FIRED, MOST_WAITING, Agenda
from nsfd_core.integrate.timeline import timing
from nsfd_core.integrate.values import Values
from nsfd_core.model.system import System


def agenda_of(system: System, values: Values) -> Callable[[], Agenda]:
    """Its programs read nothing that is worked out later in a step, so they can run before the first."""
    events, n = system.events, len(system.y)
    befores = [symbol(f"before.{j}") for j in range(len(system.equalities))]
    inputs = values.given | {name: ("values", k) for k, name in enumerate(befores, values.reserve(len(befores)))}
    conditions = _conditions(system, befores)
    details = exact_zeros([*(event.delay for event in events), *(event.priority for event in events)], system.p)
    place = {k: padded(n) + j for j, k in enumerate(system.settable)}
    targets = [[*event.changes, *(place[k] for k, _ in event.sets)] for event in events]
    moving = set(timing(system) if system.replans else ())
    flags = [
        (
            e.once,
            e.stop,
            e.at_start,
            e.persistent,
            e.read_at_trigger,
            e.random_ties,
            not moving.isdisjoint(dict(e.sets)),
        )
        for e in events
    ]
    width = 2 + max(len(own) * event.read_at_trigger for own, event in zip(targets, events, strict=True))
    fields: dict[str, Any] = {
        "conditions": Program(dict(enumerate(conditions)), inputs), "now": len(conditions),
        "details": Program(dict(enumerate(details)), inputs, seldom=True), "numbers": len(details),
        "events": len(events), "was": len(events), "spent": len(events), "width": width,
        "equalities": len(befores), "before_at": values.size - len(befores),
        "traits": np.array([sum(flag << bit for bit, flag in enumerate(own)) for own in flags], np.int64),
        "firsts": np.array([0, *itertools.accumulate(map(len, targets))], np.int64),
        "targets": np.array([*itertools.chain(*targets)], np.int64),
    }  # fmt: skip
    return lambda: Agenda(queue=np.empty(MOST_WAITING * width), log=np.empty(2 * MOST_FIRED), **fields)


def _conditions(system: System, befores: list[Expr]) -> list[Expr]:
    """An equality of things that move holds only for an instant, so it counts as true where it has just been passed."""
    gaps = system.held(a - b for a, b in (node.args for node in system.equalities))
    passed, touched = {}, {}
    for node, gap, before in zip(system.equalities, gaps, befores, strict=True):
        size, distance = magnitude(gap), call("abs", gap)
        near = 1e-6 * (call("abs", before) + size)
        if node.args[1].op == "floor":  # however large the sides are, its jump of 1 is no meeting
            near = minimum(near, 0.25)
        passed[node] = call("and", before * gap < 0, distance <= near)
        touched[node] = call("or", passed[node], distance <= 1e-13 * (size + _clock(system, node)))

    def read(also: dict[Expr, Expr], known: dict[Expr, Expr]) -> list[Expr]:
        def rule(node: Expr, args: list[Expr]) -> Expr:
            own = known.get(node) or rebuild(node, args)
            return call("or", own, also[node]) if node in also else own

        return fold(system.conditions, rule)

    pairs = zip(read(touched, {}), read(passed, system.holding), strict=True)
    truths = [where(H > 0, where(now, 1, 0), where(ahead, 1, 0)) for now, ahead in pairs]
    return exact_zeros([*truths, *gaps], system.p)


def _clock(system: System, equality: Expr) -> Expr:
    """The size of t, if it is all that moves there: t % 0.1 is 0 to within the rounding of t."""
    return call("abs", TIME) if equality in system.holding else ZERO
