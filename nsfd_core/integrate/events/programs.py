"""Compiling a system's event functions and events into the records `LockedSigns` and `EventQueue`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import Record, padded
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import ONE, PAST, TIME, ZERO, Expr, H, call, dependence_on, minimum, symbol, symbols_in, where
from nsfd_core.expr.intervals import enclose
from nsfd_core.expr.rounding import exact_zeros, magnitudes
from nsfd_core.integrate.events import records
from nsfd_core.integrate.events.functions import EventFunctions
from nsfd_core.integrate.events.modes import Modes, entry
from nsfd_core.integrate.events.queue import MOST_FIRED, MOST_PENDING
from nsfd_core.integrate.events.records import EventTrait
from nsfd_core.integrate.events.schedule import breakpoint_parameters
from nsfd_core.integrate.values import TOLERANCE, ValueLayout
from nsfd_core.model.system import System

MOST_TERMS = 7  # the most coefficients that any method's interpolant has
_GRAZED = (
    "a condition changed while its two sides stayed equal to within the tolerance, so the solver's error may have "
    "decided when it changed, or whether it did. Move the threshold away from the value that the solution approaches, "
    "or compare with a run at a smaller rtol."
)


class EventPrograms:
    """The programs and tables for a system's event functions and events.

    Fixed steps pass no `modes`, and then only the triggers have event functions. The programs read no precomputed
    constant, so they are valid straight after an event has set a parameter.
    """

    def __init__(
        self, system: System, values: ValueLayout, functions: EventFunctions, modes: Modes | None = None
    ) -> None:
        self.system, self.functions, self._inputs = system, functions, dict(values.given)
        self.warnings = [*modes.warnings, _GRAZED] if modes and functions.all else []
        self.searched: list[Expr] = []  # the event functions for whose roots each step is searched
        self._signs = self._sign_fields(values, modes) if functions.all else None
        needed = self._signs or system.replans or not all(event.is_plain for event in system.events)
        self._queue = self._queue_fields() if needed else None
        self.vectorisable = not needed

    def new_records(self) -> dict[str, Record]:
        found: dict[str, Record] = {"signs": records.LockedSigns(**self._signs)} if self._signs else {}
        if self._queue:
            entries, log = np.empty(MOST_PENDING * self._queue["width"]), np.empty(2 * MOST_FIRED)
            found["queue"] = records.EventQueue(entries=entries, log=log, **self._queue)
        return found

    def _keep(self, values: ValueLayout, names: Iterable[Expr]) -> int:
        first = values.keep(symbols := list(names))
        self._inputs |= {name: ("values", k) for k, name in enumerate(symbols, first)}
        return first

    def _program(self, outputs: Sequence[Expr], seldom: bool = True, places: Iterable[int] | None = None) -> Program:
        placed = zip(itertools.count() if places is None else places, exact_zeros(outputs, self.system.p), strict=False)
        return Program(dict(placed), dict(self._inputs), seldom=seldom)

    def _sign_fields(self, values: ValueLayout, modes: Modes | None) -> dict[str, Any]:
        system, functions, n = self.system, self.functions.all, len(self.system.y)
        inward, rhs = (modes.inward, modes.rhs) if modes else ([], system.piecewise.rhs)
        count, everything = len(functions), [*(function.value for function in functions), *inward]
        read = symbols_in(*everything)
        states_read = [i for i, state in enumerate(system.y) if state in read]
        speeds, speed_sizes = ([symbol(f"{name}.{i}") for i in states_read] for name in ("speed", "speed_size"))
        signs = [*(f.sign for f in functions), *(entry("push", k) for k in range(len(inward)))]
        fields: dict[str, Any] = {
            "signs_at": self._keep(values, signs),
            "mode_at": self._keep(values, (entry(t, j) for t in ("mode", "above", "below") for j in range(count))),
            "leader_at": self._keep(values, (entry("leader", k) for k in range(len(inward) // 2))),
            "nearest_at": self._keep(values, self.functions.nearest.values()),
            "velocity_at": self._keep(values, [*speeds, *speed_sizes]),
        }
        moving = {system.y[i]: speed for i, speed in zip(states_read, speeds, strict=True) if rhs[i] is not ZERO}
        dgdt = along(everything[:count], moving | {TIME: H})
        traits = [*self._traits(dgdt, moving), *[records.SEARCHED] * len(inward)]
        nearest = [call("floor", x + 0.5) for x in self.functions.nearest]
        sizes = _finite(magnitudes(everything))
        first_mode, last_mode, taken = np.zeros(count, np.int64), np.zeros(count, np.int64), 0
        for group in modes.groups if modes else ():
            numbers, taken = [function.number for function in group.members], taken + group.modes
            first_mode[numbers], last_mode[numbers] = taken - group.modes, taken
        for function in modes.need_more_modes if modes else ():
            traits[function.number] += records.MORE_MODES
        searched = [g if trait & records.SEARCHED else ZERO for g, trait in zip(everything, traits, strict=True)]
        self.searched = [value for value in searched[:count] if value is not ZERO]
        dgdt_sizes = _finite(magnitudes(dgdt, dict(zip(speeds, speed_sizes, strict=True))))
        projected = modes.projected if modes else {}
        fields |= dict.fromkeys(("last_root", "longest", "farthest", "close_roots"), count)
        fields |= dict.fromkeys(("arrival", "arrival_sign", "band", "at_zero", "was_reset", "heading"), count)
        fields |= dict.fromkeys(("offset", "drift", "flat", "sought"), len(everything))
        fields |= dict.fromkeys(("before", "after"), 2 * len(everything) + 1 + len(nearest))
        return fields | {
            "count": count, "listed": len(everything), "modes": len(inward) // 2, "grazed": len(self.warnings),
            "traits": np.array(traits, np.int64), "searched": sum(trait & records.SEARCHED for trait in traits),
            "touching": sum(bool(trait & records.CAN_TOUCH) for trait in traits),
            "first_mode": first_mode, "last_mode": last_mode, "nearest_count": len(nearest),
            "nested": int(bool(nearest) or any(f.sign in symbols_in(*everything[:count]) for f in functions)),
            "sources": np.searchsorted(states_read, list(self.functions.sources)).astype(np.int64),
            "source_count": len(self.functions.sources),
            "inputs": np.array(states_read, np.int64), "input_count": len(states_read),
            "values_of": self._program([*everything, *sizes, modes.alert if modes else ZERO, *nearest], False),
            "dgdt_of": self._program([*dgdt, *dgdt_sizes]),
            "bounds_of": self._bounds(searched if modes else [], states_read),
            "velocity_of": self._velocity([rhs[i] for i in states_read], modes),
            "project": self._program(list(projected.values()), places=projected),
            "dgdt": 2 * count, "dgdt_end": 2 * count, "earlier": count, "velocity": 2 * len(states_read) + count,
            "direction": 2 * len(states_read), "position": len(states_read), "bounds": 4 * len(everything),
            "point": n, "later": padded(n) + len(system.event_parameters), "box": 4 * n, "powers": MOST_TERMS + 1,
        }  # fmt: skip

    def _traits(self, dgdt: Sequence[Expr], moving: dict[Expr, Expr]) -> list[int]:
        system, in_triggers = self.system, set(self.functions.read_by(self.functions.triggers))
        curved = dependence_on([TIME, *moving])
        unplanned_parameters = [] if system.replans else [system.p[k] for k in system.event_parameters]
        unscheduled = dependence_on([PAST, *system.y, *unplanned_parameters])
        traits = []
        for function, derivative in zip(self.functions.all, dgdt, strict=True):
            can_touch = function in in_triggers and function.jumps and curved(derivative)
            searched = derivative is not ZERO and (unscheduled(function.written) or can_touch or function.is_factor)
            traits.append(
                records.SEARCHED * searched
                + records.CAN_TOUCH * can_touch
                + records.JUMPS * function.jumps
                + records.TIMED * (not function.states)
            )
        return traits

    def _velocity(self, rates: Sequence[Expr], modes: Modes | None) -> Program:
        sliding, drifts = modes.sliding if modes else {}, []
        for function in self.functions.all:
            drift = ZERO
            for i in sorted(function.states & sliding.keys()):
                drift = where(sliding[i], minimum(10 * TOLERANCE, 1e-2), drift)
            drifts.append(drift)
        return self._program([*rates, *_finite(magnitudes(rates)), *drifts])

    def _bounds(self, values: Sequence[Expr], states_read: Sequence[int]) -> Program:
        """The program `bounds_of`, which bounds the `values` and their derivatives by interval arithmetic."""
        y, inputs, boxes = self.system.y, dict[Expr, Input](), {TIME: (TIME, H)}
        speeds = {y[i]: symbol(f"box.speed{i}") for i in states_read}
        for i in states_read:
            ends = [symbol(f"box.{row * len(y) + i}") for row in range(4)]
            inputs |= {end: ("x", row * len(y) + i) for row, end in enumerate(ends)}
            boxes |= {y[i]: (ends[0], ends[1]), speeds[y[i]]: (ends[2], ends[3])}
        values = exact_zeros(values, self.system.p)
        found = enclose(values, boxes), enclose(along(values, speeds | {TIME: ONE}), boxes)
        outputs = [box[end] for enclosures in found for end in (0, 1) for box in enclosures]
        return Program(dict(enumerate(outputs)), self._inputs | inputs)

    def _queue_fields(self) -> dict[str, Any]:
        system, events = self.system, self.system.events
        place = {k: padded(len(system.y)) + j for j, k in enumerate(system.event_parameters)}
        targets = [[*event.changes, *(place[k] for k, _ in event.sets)] for event in events]
        moving = set(breakpoint_parameters(system) if system.replans else ())
        traits = [
            EventTrait.ONCE * event.once
            + EventTrait.STOP * event.stop
            + EventTrait.AT_START * event.at_start
            + EventTrait.PERSISTENT * event.persistent
            + EventTrait.READ_AT_TRIGGER * event.read_at_trigger
            + EventTrait.RANDOM_TIES * event.random_ties
            + EventTrait.MOVES_STOPS * (not moving.isdisjoint(dict(event.sets)))
            for event in events
        ]
        read = [len(places) for places, event in zip(targets, events, strict=True) if event.read_at_trigger]
        return dict.fromkeys(("events", "is_true", "true_after", "was_true", "used_up"), len(events)) | {
            "has_triggers": int(any(event.when for event in events)), "details": 2 * len(events),
            "triggers_of": self._program([where(trigger, 1, 0) for trigger in self.functions.triggers]),
            "details_of": self._program([*(event.delay for event in events), *(event.priority for event in events)]),
            "traits": np.array(traits, np.int64), "width": 2 + max(read, default=0),
            "firsts": np.array([0, *itertools.accumulate(map(len, targets))], np.int64),
            "targets": np.array([*itertools.chain(*targets)], np.int64),
        }  # fmt: skip


def _finite(sizes: Iterable[Expr]) -> list[Expr]:
    """The magnitudes, each replaced by 0 where it overflows or is NaN."""
    return [size if size.op == "const" else where(size < 1e300, size, 0) for size in sizes]
