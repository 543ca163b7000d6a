"""Events, which change states or parameters at given times or when a condition becomes true."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, check_keys, located, quoted
from nsfd_core.expr.graph import ZERO, Expr, const, symbols_in
from nsfd_core.expr.parser import Scope, condition_template, template
from nsfd_core.expr.strata import Index
from nsfd_core.expr.templates import check_size, free_indices, if_defined
from nsfd_core.model.calendar import Calendar, as_time
from nsfd_core.model.names import Names, constants_only
from nsfd_core.model.reading.arrays import expand_unchecked, for_each, is_single, key_template, option
from nsfd_core.model.reading.keys import size_of, table

MAX_EVENTS, _MOST_TIMES = 10_000, 100_000
_FLAGS = {"once": False, "stop": False, "at_start": True, "persistent": True, "random_ties": False}
_KEYS = ("at", "every", "until", "when", "set", "delay", "priority", "read_at", *_FLAGS)


@dataclass(frozen=True, eq=False)
class Event:
    """One event. All its new values are computed from the values before the event.

    Attributes:
        at: The first time of the event, or None if it has a condition `when`.
        every: The period at which the event repeats.
        until: The time after which it no longer repeats.
        changes: The new value of each state that it sets, by state index.
        sets: Pairs (parameter index, new value).
        also_at: Further first times, each of which repeats as `at` does.
        when: The condition. The event is triggered each time that this becomes true.
        delay: The time from the trigger to the effect.
        priority: Among simultaneous events, the one with the highest priority takes effect first.
        once: Whether it fires only once.
        stop: Whether it ends the run.
        at_start: Whether a condition that already holds at the start triggers it.
        persistent: Whether it still takes effect if its condition becomes false while it waits.
        read_at_trigger: Whether its new values are computed at the trigger, instead of at the effect.
        random_ties: Whether simultaneous events of equal priority take effect in random order.
        listed: Its position in the user's list of events. Strata can turn one listed event into several.
    """

    at: Expr | None
    every: Expr | None
    until: Expr | None
    changes: dict[int, Expr]
    sets: tuple[tuple[int, Expr], ...] = ()
    also_at: tuple[Expr, ...] = ()
    when: Expr | None = None
    delay: Expr = ZERO
    priority: Expr = ZERO
    once: bool = False
    stop: bool = False
    at_start: bool = True
    persistent: bool = True
    read_at_trigger: bool = False
    random_ties: bool = False
    listed: int | None = None

    @property
    def moments(self) -> list[Expr]:
        """The expressions that give the event's times."""
        return [part for part in (self.at, *self.also_at, self.every, self.until) if part is not None]

    @property
    def formulas(self) -> list[Expr]:
        """The event's other expressions: its new values, delay, priority and condition."""
        parts = [*self.changes.values(), *(value for _, value in self.sets), self.delay, self.priority, self.when]
        return [part for part in parts if part is not None]

    def rewritten(self, new: Mapping[Expr, Expr]) -> Event:
        """A copy with each of the `formulas` replaced by its entry in `new`."""
        return dataclasses.replace(
            self, changes={i: new[value] for i, value in self.changes.items()}, when=self.when and new[self.when],
            sets=tuple((k, new[value]) for k, value in self.sets), delay=new[self.delay], priority=new[self.priority],
        )  # fmt: skip

    @property
    def is_plain(self) -> bool:
        """Whether the event has fixed times, and no condition, delay, priority, `once`, `stop` or `random_ties`."""
        unusual = self.once or self.stop or self.random_ties
        return self.when is None and self.delay is self.priority is ZERO and not unusual


def read_events(entries: Sequence[Any], names: Names, calendar: Calendar | None) -> tuple[Event, ...]:
    """The events of a model, from the entries of its [[events]] list."""
    reason = "the times of an event depend on parameters alone. For other times, use when."
    timing = constants_only(names.scope, names.blocks["parameter"], reason) if entries else {}
    events: list[Event] = []
    for k, entry in enumerate(entries):
        with located(f"event {k + 1}"):
            events += _read(k, entry, names, timing, calendar)
            check_size(len(events), max(MAX_EVENTS, len(entries)), "events")
    changing = {names.p[k] for event in events for k, _ in event.sets}
    for event in events if changing else ():
        for name in changing & symbols_in(*event.moments):
            raise InputError(
                f"event {(event.listed or 0) + 1}: its times depend on {name}, which an event sets. "
                f'Write when = "t >= {name}" instead.'
            )
    return tuple(events)


def _read(number: int, entry: Any, names: Names, timing: Scope, calendar: Calendar | None) -> Iterator[Event]:
    """The events for one entry of the user's list: one for each label, if the times or the condition use a stratum."""
    if not isinstance(entry, Mapping):
        raise InputError('an event is a table, with at = 5 and set = { S = "0.8*S" }.')
    given = {key: value for key, value in entry.items() if value is not None}
    _check(entry, given)

    def formula(value: Any, scope: Scope) -> Expr:
        dated = isinstance(value, date | np.datetime64)
        return const(as_time(value, calendar)) if dated else template(value, scope)

    parts: dict[str, list[Expr]] = {}
    for key in (key for key in ("at", "every", "until", "when", "delay", "priority") if key in given):
        with located(key):
            listed = list(given[key]) if key == "at" and not is_single(given[key]) else [given[key]]
            if not 1 <= len(listed) <= _MOST_TIMES:
                raise InputError(f"the list has {len(listed):,} times. Give 1 to {_MOST_TIMES:,}.")
            scope = timing if key in ("at", "every", "until") else names.scope
            parts[key] = [condition_template(v, scope) if key == "when" else formula(v, scope) for v in listed]
    outer = [i for i in free_indices(*(part for listed in parts.values() for part in listed)) if not i.stratum.cells]
    check_size(count := size_of(tuple(index.stratum for index in outer)), MAX_EVENTS, "events")
    check_size(count * len(parts.get("at", ())), 10 * _MOST_TIMES, "times")
    by_label = {}
    for key, listed in parts.items():
        with located(key):
            by_label[key] = [for_each(part, outer, names.scope).ravel() for part in listed]

    effects: list[dict[str, dict[int, Expr]]] = [{"state": {}, "parameter": {}} for _ in range(count)]
    for key, text in table(given.get("set"), "set").items():
        with located(f"set {key}"):
            kind = names.kind(key) or "state"
            indices, places = names.locate(key, kind)
            over = [*outer, *(index for index in indices if index not in outer)]
            if isinstance(text, str) and not outer:
                values = expand_unchecked(*key_template(text, indices, names.scope), names.scope)
            else:
                values = expand_unchecked(formula(text, names.scope), over, names.scope)
            targets = np.broadcast_to(_aligned(places, indices, over), values.shape).reshape(count, -1).tolist()
            for effect, row, new in zip(effects, targets, values.reshape(count, -1).tolist(), strict=True):
                effect[kind].update(zip(row, new, strict=True))
    flags: dict[str, Any] = {key: bool(given.get(key, usual)) for key, usual in _FLAGS.items()}
    for k, effect in enumerate(effects):
        with located("set"):  # checked last, since a later key may override a member whose expression is invalid
            effect = {kind: {i: if_defined(value) for i, value in new.items()} for kind, new in effect.items()}
        fields: dict[str, Any] = dict.fromkeys(("at", "every", "until")) | {key: v[0][k] for key, v in by_label.items()}
        yield Event(
            changes=effect["state"], sets=tuple(effect["parameter"].items()), listed=number,
            also_at=tuple(times[k] for times in by_label.get("at", [])[1:]),
            read_at_trigger=given.get("read_at") == "trigger", **fields, **flags,
        )  # fmt: skip


def _aligned(places: Any, indices: Sequence[Index], over: Sequence[Index]) -> Any:
    """`places`, which has an axis for each of the `indices`, reshaped to broadcast against an array over `over`."""
    moved = places.transpose(sorted(range(len(indices)), key=lambda k: over.index(indices[k])))
    return moved.reshape([len(index.stratum) if index in indices else 1 for index in over])


def _check(entry: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse an event whose keys are unknown, incomplete or contradictory."""
    check_keys(entry, _KEYS)
    if "at" in given and "when" in given:
        raise InputError('an event has "at" or "when", and not both. A condition may use t, as in "t >= 5 and I > 9".')
    if not ("when" in given or "at" in given and (given.get("set") or given.get("stop"))):
        raise InputError(
            'an event needs its time and its effect, such as at = 5 or when = "I > 9", and set = { S = "0.8*S" }.'
        )
    if "until" in given and "every" not in given:
        raise InputError('"until" ends a repeated event. Add "every", or remove "until".')
    for key in ("every",) if "when" in given else ("at_start", "persistent"):
        if key in given:
            raise InputError(f'"{key}" is for an event with "{"at" if "when" in given else "when"}". Remove it.')
    for key in _FLAGS:
        if not isinstance(given.get(key, True), bool | np.bool_):
            raise InputError(f"{key} is {quoted(given[key])}. Give true or false, without quotes.")
    option(given, "read_at", ("trigger", "effect"))
