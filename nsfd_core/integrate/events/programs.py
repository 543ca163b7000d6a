"""A system's event functions and events as the programs and tables of a run."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import Record, padded
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import ONE, PAST, TIME, ZERO, Expr, H, call, minimum, symbol, symbols_in, variation, where
from nsfd_core.expr.intervals import enclose
from nsfd_core.expr.rounding import exact_zeros, magnitudes
from nsfd_core.integrate.events import records
from nsfd_core.integrate.events.functions import EventFunctions
from nsfd_core.integrate.events.modes import Modes, entry
from nsfd_core.integrate.events.queue import MOST_FIRED, MOST_WAITING
from nsfd_core.integrate.events.schedule import timing
from nsfd_core.integrate.values import TOLERANCE, Values
from nsfd_core.model.system import System

MOST_TERMS = 7  # of an interpolant
_GRAZED = (
    "a condition changed while its two sides stayed equal to within the tolerance, so the solver's error may have "
    "decided when it changed, or whether it did. Move the threshold away from the value that the solution approaches, "
    "or compare with a run at a smaller rtol."
)


class EventPrograms:
    """Without `modes`, as for fixed steps, only the triggers have event functions.

    The programs read nothing that is worked out later in a step, so they can run straight after an event.
    """

    def __init__(self, system: System, values: Values, functions: EventFunctions, modes: Modes | None = None) -> None:
        self.system, self.functions, self._inputs = system, functions, dict(values.given)
        self.warnings = [*modes.warnings, _GRAZED] if modes and functions.all else []
        self.searched: list[Expr] = []  # the functions whose roots a step may hold
        self._signs = self._sign_fields(values, modes) if functions.all else None
        needed = self._signs or system.replans or not all(event.is_plain for event in system.events)
        self._queue = self._queue_fields() if needed else None
        self.packable = not needed

    def new_records(self) -> dict[str, Record]:
        found: dict[str, Record] = {"signs": records.LockedSigns(**self._signs)} if self._signs else {}
        if self._queue:
            entries, log = np.empty(MOST_WAITING * self._queue["width"]), np.empty(2 * MOST_FIRED)
            found["queue"] = records.EventQueue(entries=entries, log=log, **self._queue)
        return found

    def _keep(self, values: Values, names: Iterable[Expr]) -> int:
        first = values.keep(own := list(names))
        self._inputs |= {name: ("values", k) for k, name in enumerate(own, first)}
        return first

    def _program(self, outputs: Sequence[Expr], seldom: bool = True, places: Iterable[int] | None = None) -> Program:
        placed = zip(itertools.count() if places is None else places, exact_zeros(outputs, self.system.p), strict=False)
        return Program(dict(placed), dict(self._inputs), seldom=seldom)

    def _sign_fields(self, values: Values, modes: Modes | None) -> dict[str, Any]:
        system, functions, n = self.system, self.functions.all, len(self.system.y)
        pushes, rhs = (modes.pushes, modes.rhs) if modes else ([], system.piecewise.rhs)
        count, everything = len(functions), [*(function.value for function in functions), *pushes]
        read = symbols_in(*everything)
        watched = [i for i, state in enumerate(system.y) if state in read]
        speeds, speed_sizes = ([symbol(f"{name}.{i}") for i in watched] for name in ("speed", "speed_size"))
        fields: dict[str, Any] = {
            "signs_at": self._keep(
                values, [*(f.sign for f in functions), *(entry("push", k) for k in range(len(pushes)))]
            ),
            "mode_at": self._keep(values, (entry(t, j) for t in ("mode", "above", "below") for j in range(count))),
            "leader_at": self._keep(values, (entry("leader", k) for k in range(len(pushes) // 2))),
            "nearest_at": self._keep(values, self.functions.nearest.values()),
            "velocity_at": self._keep(values, [*speeds, *speed_sizes]),
        }
        moving = {system.y[i]: speed for i, speed in zip(watched, speeds, strict=True) if rhs[i] is not ZERO}
        slopes = along(everything[:count], moving | {TIME: H})
        traits = [*self._traits(slopes, moving), *[records.SEARCHED] * len(pushes)]
        nearest = [call("floor", x + 0.5) for x in self.functions.nearest]
        sizes = _finite(magnitudes(everything))
        first_mode, last_mode, taken = np.zeros(count, np.int64), np.zeros(count, np.int64), 0
        for group in modes.groups if modes else ():
            numbers, taken = [function.number for function in group.members], taken + group.modes
            first_mode[numbers], last_mode[numbers] = taken - group.modes, taken
        for function in modes.short_of_room if modes else ():
            traits[function.number] += records.SHORT_OF_ROOM
        searched = [
            value if trait & records.SEARCHED else ZERO for value, trait in zip(everything, traits, strict=True)
        ]
        self.searched = [value for value in searched[:count] if value is not ZERO]
        slope_sizes = _finite(magnitudes(slopes, dict(zip(speeds, speed_sizes, strict=True))))
        projected = modes.projected if modes else {}
        fields |= dict.fromkeys(("last_root", "crowded", "arrival", "kept", "reach", "at_zero", "heading"), count)
        fields |= dict.fromkeys(("longest", "farthest", "put_back"), count)
        fields |= dict.fromkeys(("offset", "drift", "level", "sought"), len(everything))
        fields |= dict.fromkeys(("before", "after"), 2 * len(everything) + 1 + len(nearest))
        return fields | {
            "count": count, "listed": len(everything), "modes": len(pushes) // 2, "grazed": len(self.warnings),
            "traits": np.array(traits, np.int64), "searched": sum(trait & records.SEARCHED for trait in traits),
            "touching": sum(bool(trait & records.CAN_TOUCH) for trait in traits),
            "first_mode": first_mode, "last_mode": last_mode, "nearest_count": len(nearest),
            "nested": int(bool(nearest) or any(f.sign in symbols_in(*everything[:count]) for f in functions)),
            "sources": np.searchsorted(watched, list(self.functions.sources)).astype(np.int64),
            "source_count": len(self.functions.sources),
            "watched": np.array(watched, np.int64), "watched_count": len(watched),
            "values_of": self._program([*everything, *sizes, modes.alert if modes else ZERO, *nearest], False),
            "slopes_of": self._program([*slopes, *slope_sizes]),
            "bounds_of": self._bounds(searched if modes else [], watched),
            "velocity_of": self._velocity([rhs[i] for i in watched], modes),
            "project": self._program(list(projected.values()), places=projected),
            "slopes": 2 * count, "end_slopes": 2 * count, "earlier": count, "velocity": 2 * len(watched) + count,
            "direction": 2 * len(watched), "position": len(watched), "bounds": 4 * len(everything),
            "point": n, "later": padded(n) + len(system.settable), "box": 4 * n, "powers": MOST_TERMS + 1,
        }  # fmt: skip

    def _traits(self, slopes: Sequence[Expr], moving: dict[Expr, Expr]) -> list[int]:
        system, in_triggers = self.system, set(self.functions.read_by(self.functions.triggers))
        curved = variation([TIME, *moving])
        unscheduled = variation([PAST, *system.y, *(system.p[k] for k in system.settable if not system.replans)])
        traits = []
        for function, slope in zip(self.functions.all, slopes, strict=True):
            can_touch = function in in_triggers and function.jumps and curved(slope)
            searched = slope is not ZERO and (unscheduled(function.written) or can_touch or function.is_factor)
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

    def _bounds(self, values: Sequence[Expr], watched: Sequence[int]) -> Program:
        y, inputs, boxes = self.system.y, dict[Expr, Input](), {TIME: (TIME, H)}
        speeds = {y[i]: symbol(f"box.speed{i}") for i in watched}
        for i in watched:
            ends = [symbol(f"box.{row * len(y) + i}") for row in range(4)]
            inputs |= {end: ("x", row * len(y) + i) for row, end in enumerate(ends)}
            boxes |= {y[i]: (ends[0], ends[1]), speeds[y[i]]: (ends[2], ends[3])}
        values = exact_zeros(values, self.system.p)
        found = enclose(values, boxes), enclose(along(values, speeds | {TIME: ONE}), boxes)
        outputs = [box[end] for own in found for end in (0, 1) for box in own]
        return Program(dict(enumerate(outputs)), self._inputs | inputs)

    def _queue_fields(self) -> dict[str, Any]:
        system, events = self.system, self.system.events
        place = {k: padded(len(system.y)) + j for j, k in enumerate(system.settable)}
        targets = [[*event.changes, *(place[k] for k, _ in event.sets)] for event in events]
        moving = set(timing(system) if system.replans else ())
        traits = [
            records.ONCE * event.once
            + records.STOP * event.stop
            + records.AT_START * event.at_start
            + records.PERSISTENT * event.persistent
            + records.READ_AT_TRIGGER * event.read_at_trigger
            + records.RANDOM_TIES * event.random_ties
            + records.MOVES_STOPS * (not moving.isdisjoint(dict(event.sets)))
            for event in events
        ]
        read = [len(own) for own, event in zip(targets, events, strict=True) if event.read_at_trigger]
        return dict.fromkeys(("events", "holds", "holds_past", "held", "spent"), len(events)) | {
            "has_triggers": int(any(event.when for event in events)), "details": 2 * len(events),
            "triggers_of": self._program([where(trigger, 1, 0) for trigger in self.functions.triggers]),
            "details_of": self._program([*(event.delay for event in events), *(event.priority for event in events)]),
            "traits": np.array(traits, np.int64), "width": 2 + max(read, default=0),
            "firsts": np.array([0, *itertools.accumulate(map(len, targets))], np.int64),
            "targets": np.array([*itertools.chain(*targets)], np.int64),
        }  # fmt: skip


def _finite(sizes: Iterable[Expr]) -> list[Expr]:
    return [size if size.op == "const" else where(size < 1e300, size, 0) for size in sizes]
