"""A system's events as the programs and tables of an Agenda."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.integrate.agenda import MOST_FIRED, MOST_WAITING, Agenda
from nsfd_core.integrate.meetings import at_thresholds, read_conditions
from nsfd_core.integrate.timeline import timing
from nsfd_core.integrate.values import Values
from nsfd_core.model.system import System


def agenda_of(system: System, values: Values, adaptive: bool) -> Callable[[], Agenda]:
    """Its programs read nothing that is worked out later in a step, so they can run before the first."""
    events, n = system.events, len(system.y)
    near = at_thresholds(system) if adaptive else {}
    memory = [symbol(f"before.{j}") for j in range(3 * len(system.equalities) + len(near))]
    inputs = values.given | {name: ("values", k) for k, name in enumerate(memory, values.reserve(len(memory)))}
    conditions = read_conditions(system, memory, near)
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
        "equalities": len(system.equalities), "inequalities": len(near), "before_at": values.size - len(memory),
        "traits": np.array([sum(flag << bit for bit, flag in enumerate(own)) for own in flags], np.int64),
        "firsts": np.array([0, *itertools.accumulate(map(len, targets))], np.int64),
        "targets": np.array([*itertools.chain(*targets)], np.int64),
    }  # fmt: skip
    return lambda: Agenda(queue=np.empty(MOST_WAITING * width), log=np.empty(2 * MOST_FIRED), **fields)
