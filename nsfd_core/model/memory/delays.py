"""Delays as a run evaluates them: each lag(expression, delay) is rewritten in the stored past of single states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import (
    PAST,
    START,
    TIME,
    ZERO,
    Expr,
    H,
    Signed,
    const,
    fold,
    rebuild,
    substitute,
    symbol,
    symbols_in,
    walk,
    where,
)
from nsfd_core.expr.printing import to_text
from nsfd_core.model.system import System


def initial_symbol(i: int) -> Expr:
    """The symbol for the initial value of state i."""
    return symbol(f"start.{i}")


class PastQuantities:
    """Numbers the quantities whose past a run may store.

    In order, they are the states, the parameters that events set, a flag (`before_start`) that is 1 before the start
    time and 0 after it, and, from `first_flow` on, the amounts that a fixed-step scheme has moved along some flows.
    """

    def __init__(self, system: System) -> None:
        self.system, self.names = system, [*system.y, *system.p_set_by_events]
        self.number = {name: k for k, name in enumerate(self.names)}
        self.before_start, self.first_flow = len(self.names), len(self.names) + 1

    def constant_history(self, k: int) -> Expr | None:
        """The value of quantity k before the start time, or None if that value depends on t."""
        history = self.system.memory.history.get(k, initial_symbol(k)) if k < len(self.system.y) else self.names[k]
        return None if TIME in symbols_in(history) else history

    def past(self, k: int, time: Expr, delay: Expr) -> Expr:
        """The stored value of quantity k at `time` - `delay`.

        If the history depends on t, the stored value is 0 before the start time, and `value` adds the history to it.
        """
        return Expr("past", (PAST, const(k), ZERO if k == self.before_start else self.names[k], time, delay))

    def value(self, k: int, time: Expr, delay: Expr, for_output: bool) -> Expr:
        """The value of quantity k at `time` - `delay`, whether that is before or after the start time."""
        if self.constant_history(k):
            return self.past(k, time, delay)
        early, history = self.past(self.before_start, time, delay), self.system.memory.history[k]
        first = {name: self.past(self.number[name], time, delay) for name in symbols_in(history) & self.number.keys()}
        if for_output:
            return where(early > 0, substitute([history], first | {TIME: time - delay})[0], self.past(k, time, delay))
        # A comparison would need an event function. So later times read the history at the start, and multiply it by 0.
        (history,) = substitute([history], first | {TIME: START + early * (time - delay - START)})
        return self.past(k, time, delay) + early * history


def lags_to_past(
    system: System, roots: Iterable[Expr], following: Sequence[Expr] = (), for_output: bool = False
) -> list[Expr]:
    """`roots` with each lag moved down to single states and replaced by a read of their stored past.

    `following` are the symbols of a scheme's next state, whose lags count back from t + h. With `for_output`, the
    result is for computing outputs and not for stepping.
    """
    sources, known = PastQuantities(system), dict[Expr, dict[Expr, Expr]]()
    read = {name: (k, TIME) for name, k in sources.number.items()} | {x: (i, TIME + H) for i, x in enumerate(following)}

    def earlier(leaf: Expr, delay: Expr) -> Expr:
        return TIME - delay if leaf is TIME else sources.value(*read[leaf], delay, for_output) if leaf in read else leaf

    def shifted(expressions: Iterable[Expr], delay: Expr) -> list[Expr]:
        wanted, done = list(expressions), known.setdefault(delay, {})
        for lag in outermost_lags(wanted, done):
            further = ZERO if lag.args[1] in system.memory.vanished and not for_output else lag.args[1]
            done[lag] = shifted(lag.args[:1], delay + further)[0]
        return fold(wanted, lambda n, args: rebuild(n, args) if args or delay is ZERO else earlier(n, delay), done)

    return shifted(roots, ZERO)


def outermost_lags(roots: Iterable[Expr], done: Mapping[Expr, Expr]) -> list[Expr]:
    """The lags in `roots` that are not inside another lag. Nodes in `done` are skipped."""
    found, seen, queue = [], set[Expr](), list(roots)
    for node in queue:
        if node not in seen and node not in done:
            seen.add(node)
            found += [node] * (node.op == "lag")
            queue += node.args * (node.op != "lag")
    return found


def delayed(system: System) -> System:
    """The system with its lags rewritten by `lags_to_past`. Its messages still quote the lags that the user wrote."""

    def make() -> System:
        other = system.rewritten(lambda roots: lags_to_past(system, roots))
        vars(other)["recorded"] = system.recorded
        return other

    return system.cached("delayed", make) if system.lags else system


def to_record(system: System) -> dict[Expr, Expr]:
    """Compute `System.recorded`: a new symbol for each past value that the names under [let] read."""
    nodes = walk(lags_to_past(system, system.lets.values(), for_output=True))
    return {symbol(Signed(f"recorded.{k}")): node for k, node in enumerate(n for n in nodes if n.op == "past")}


def with_recorded_lags(system: System, roots: Sequence[Expr]) -> list[Expr]:
    """`roots` with each lag replaced by the symbols of past values that a run records with each output."""
    if not (lags := outermost_lags(roots, {})):
        return list(roots)
    names = {node: name for name, node in system.recorded.items()}
    for lag in lags:
        if PAST in symbols_in(*substitute(lags_to_past(system, [lag], for_output=True), names)):
            raise InputError(
                f"a run keeps no record of {quoted(to_text(lag, system.names))} for its outputs. "
                "Give that expression a name under the model's [let], and use the name in the output."
            )
    return substitute(lags_to_past(system, roots, for_output=True), names)
