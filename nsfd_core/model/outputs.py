"""Outputs that are computed from a run: expressions in the model's names, flow(source, target[, window]) and Rt."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, listing, located, quoted
from nsfd_core.expr.graph import TIME, ZERO, Expr, symbol, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import DATES, template
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Family, Item, Pick, Stratum
from nsfd_core.expr.templates import check_size, free_indices
from nsfd_core.model.calendar import date_marker, misread_date_error, misread_dates
from nsfd_core.model.counting import Tally, Windows, tally
from nsfd_core.model.memory.delays import with_recorded_lags
from nsfd_core.model.reading.arrays import for_each
from nsfd_core.model.reading.keys import read_key, split_key
from nsfd_core.model.system import System

RT = symbol("output.Rt")
_MOST_COUNTERS = 10_000
_NO_RT = 'Rt needs to know which states are infected. Add infected = ["E", "I"] to the model, or give --infected E,I.'


class OutputReader:
    """Parses output expressions, and collects the flows that a run must count for them.

    Each flow(source, target) becomes the symbol of a counter. `windows` maps the symbol of each flow(source, target,
    window) to its counter and the window's width. `extras` names further parameters that the expressions may use.
    """

    def __init__(self, system: System, extras: Iterable[str] = ()) -> None:
        self.system = system
        self.scope = {"Rt": RT if system.infected else _NO_RT} | system.scope | {plain(n): symbol(n) for n in extras}
        self._counters: dict[Tally, Expr] = {}
        self.windows: dict[Expr, tuple[Expr, float]] = {}

    @property
    def tallies(self) -> tuple[Tally, ...]:
        """For each counter, the flows that it counts."""
        return tuple(self._counters)

    @property
    def counters(self) -> tuple[Expr, ...]:
        """The symbol of each counter. Its value is the amount that has flowed since the previous output time."""
        return tuple(self._counters.values())

    def read(self, text: object) -> Family:
        """Parse one output.

        The result has an axis for each stratum that the text neither sums over nor fixes to a label.
        """
        found = self._read(text)
        members = found.members.ravel().tolist()
        stored = with_recorded_lags(self.system, members)
        return found if stored == members else Family.of(found.name, found.axes, stored)

    def _read(self, text: object) -> Family:
        name, brackets = split_key(text)
        if isinstance(whole := self.scope.get(plain(name.strip())), Family) and str(text).count("[") <= 1:
            indices, places = read_key(text, whole.axes)
            return Family(name, tuple(index.stratum for index in indices), whole.members.ravel()[places, ...])
        if not isinstance(text, str):
            raise InputError('give an expression as text, such as "flow(S, I)".')
        for date in misread_dates(text, self.system.calendar):
            marked = self.scope | {DATES: date_marker(self.system.calendar)}
            if self.system.is_a_time(symbol(date), template(text, marked, {"flow": lambda _: RT})):
                raise misread_date_error(date)
        written = template(text, self.scope, {"flow": self._flow})
        order = [*self.system.strata, *([self.system.space.cells] if self.system.space else [])]
        indices = sorted(free_indices(written), key=lambda index: order.index(index.stratum))
        return Family(text, tuple(index.stratum for index in indices), for_each(written, indices, self.scope))

    def _flow(self, args: list[Expr]) -> Expr:
        """The parser's handler for flow(source, target[, window]), which registers a counter for each member."""
        width = _width(args[2]) if len(args) == 3 else None
        args = args[:2] if width else args
        indices = free_indices(*args)
        free = [index for index in indices if not index.name.endswith("'")]
        ends, place = [], self.system.naming.place
        for arg in args:
            added = [index for index in free_indices(arg) if index not in free]
            members = for_each(arg, free + added, self.scope)
            ends.append(members.reshape(-1, np.prod(members.shape[len(free) :], dtype=int)).tolist())
        states = [state for end in ends for row in end for state in row]
        if len(args) != 2 or not all(s is ZERO or s in place for s in states) or len(set(states)) == 1:
            raise InputError(
                "flow takes two states, as in flow(S, I), or a state and 0 for the outside, as in flow(I, 0). "
                "A window may follow them, as in flow(S, I, 7)."
            )
        check_size(len(ends[0]) + len(self._counters), _MOST_COUNTERS, "flows to count")
        pairs = zip(*ends, strict=True)
        tallies = [tally(self.system, *({place[s] for s in row if s is not ZERO} for row in pair)) for pair in pairs]
        if not any(tallies):
            raise _nothing_flows(self.system, *(arg.value.name if arg.op == "pick" else arg for arg in args))
        counters = [self._counters.setdefault(t, symbol(f"flow.{len(self._counters)}")) if t else ZERO for t in tallies]
        counters = [self._windowed(one, width) if width and one is not ZERO else one for one in counters]
        if not free:
            return counters[0]
        name, axes = f"flow.{len(self.scope)}", tuple(index.stratum for index in free)
        self.scope[name] = Family.of(name, axes, counters)
        return Expr("pick", value=Pick(name, axes, tuple(map(Item, free))))

    def _windowed(self, counter: Expr, width: float) -> Expr:
        self.windows[name := symbol(f"{counter.value}.over.{width!r}")] = counter, width
        return name


def _width(window: Expr) -> float:
    fixed = all(node.op == "const" or node.args for node in walk([window]))
    if not (fixed and 0 < (width := float(evaluate([window], {})[0])) < np.inf):
        raise InputError("the window of a flow is a number above 0, in the model's unit of time, as in flow(S, I, 7).")
    return width


def _nothing_flows(system: System, source: object, target: object) -> InputError:
    arrows = listing(dict.fromkeys(flow.arrow(system.states) for flow in system.flows[:200]))
    found = "" if system.written_flows else " These were found in its equations; write it as flows to choose them."
    return InputError(f"nothing flows from {source} to {target}. The model's flows are: {arrows}.{found}")


class Outputs:
    """The parsed `outputs` argument of `solve` and `sweep`. `named` has the expressions of each output, by its name."""

    # See `OutputReader` for `windows`. This default serves pickles of earlier releases, which lack the attribute.
    windows: Mapping[Expr, tuple[Expr, float]] = {}

    def __init__(self, system: System, texts: Any) -> None:
        if isinstance(texts, list | tuple | str):
            texts = {text: text for text in ([texts] if isinstance(texts, str) else map(str, texts))}
        if not isinstance(texts, Mapping):
            raise InputError('outputs maps names to expressions, such as {"cases": "flow(S, I)"}.')
        reader, self.named = OutputReader(system), dict[str, Family]()
        for key, text in texts.items():
            name, brackets = (str(key).strip(), "") if key == text else split_key(key)
            with located(f"output {quoted(name if key == text else f'{key}={text}')}"):
                found = reader.read(text)
                if key != text and not plain(name).isidentifier():
                    raise InputError(f"{quoted(name)} is not a name. Use a letter, then letters, digits or _.")
                if key != text and (plain(name) in system.scope or name == "date" and system.calendar):
                    raise InputError("the model already has that name. Choose another.")
                self.named[name] = Family(name, *_as_keyed(found, brackets))
        self.tallies, self.counters, self.windows = reader.tallies, reader.counters, reader.windows

    def windows_at(self, times: Array, start: float) -> Windows:
        return Windows(times, {width for _, width in self.windows.values()}, start)

    def summed(self, windows: Windows, rows: Array, states: int) -> Array:
        """Reduce the `rows` of a run on `windows.grid` to the requested times, and append a row for each window.

        The rows are the states, the counters, and the system's `further_rows`. `states` is the number of states.
        """
        counted = {name: rows[..., k, :] for k, name in enumerate(self.counters, states)}
        sums = np.stack([windows.over(counted[name], width) for name, width in self.windows.values()], axis=-2)
        rows = np.concatenate([rows[..., windows.places], sums], axis=-2)
        for k, amounts in enumerate(counted.values(), states):
            rows[..., k, :] = windows.over(amounts, None)
        return rows


def _as_keyed(found: Family, brackets: str) -> tuple[tuple[Stratum, ...], Any]:
    """An output's axes and members, in the order of the strata in its key's `brackets`, such as [patch, age]."""
    wanted = [part.strip() for part in brackets[1:-1].split(",")] if brackets else []
    have = [plain(stratum.name) for stratum in found.axes]
    if wanted and sorted(wanted) not in (sorted(have), sorted(set(have) - {"x"})):
        raise InputError(f"its expression runs over {listing(have) or 'no stratum'}. Put just that in the brackets.")
    order = sorted(range(len(have)), key=lambda k: (wanted + have).index(have[k]))
    return tuple(found.axes[k] for k in order), found.members.transpose(order)


def evaluate_outputs(system: System, roots: Sequence[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    """Evaluate output expressions.

    `values` has t, the states, the parameters and the counters, as arrays that broadcast.
    """
    constants = [name for name in values if name is not TIME and name.value in system.naming.members["parameter"]]
    roots = exact_zeros(with_recorded_lags(system, roots), constants)
    if RT in walk(roots):
        from nsfd_core.model.reproduction import effective_number

        values = {**values, RT: effective_number(system, values)}
    return evaluate(roots, values)
