"""A model's equations as the programs of an adaptive run."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler.programs import Program
from nsfd_core.expr.calculus import along
from nsfd_core.expr.graph import INF, ONE, TIME, ZERO, Expr, H, call, fold, maximum, rebuild, symbol, symbols_in, where
from nsfd_core.expr.intervals import enclose
from nsfd_core.expr.signs import nonnegative, vanishes
from nsfd_core.integrate.events import start_of
from nsfd_core.integrate.forcing import Forcing
from nsfd_core.integrate.judge import NOISE, jittered
from nsfd_core.integrate.modes import Modes
from nsfd_core.integrate.state import AdaptiveRun
from nsfd_core.integrate.underflow import regrowing
from nsfd_core.integrate.values import NOTHING, Values
from nsfd_core.model.system import System

_MOST_TERMS = 7
_MOST_JITTERED = 10_000  # operations. A larger model is spared a second program, unless a rate holds a difference


class Equations:
    """`others` are what the method will make programs of, so that their constant parts are worked out once too."""

    def __init__(self, system: System, modes: Modes, tallies: int, others: Sequence[Expr] = ()) -> None:
        self.system, self.modes = system, modes
        values = self.values = Values(system, tallies)
        rhs, n, held = modes.rhs, len(system.y), list(modes.modes)
        if any(node.op in ("sqrt", "pow") for node in system.nodes):
            rhs = _beyond_zero(rhs, system.y)
        timed = [*(() if system.autonomous else rhs), *(gap.value for gap in modes.gaps)]
        forcing = self.forcing = Forcing(timed, [*system.y, *held])
        first_mode, longest_at, alert_at = values.keep(held), values.reserve(), values.reserve()
        decided = modes.settled([*held, modes.alert])
        gaps = [gap.value for gap in modes.gaps] + [gap.size for gap in modes.gaps]
        hidden = [forcing.hidden] if forcing.hidden else []
        constants = values.hoist(
            [*rhs, *decided, *gaps, *hidden, *others], [TIME, H, *system.y, *held], {longest_at: forcing.longest}
        )

        forcing_at = values.reserve(len(forcing.parts))
        known = {part: ("values", k) for k, part in enumerate(forcing.parts, forcing_at)}
        self.rates = Program(dict(enumerate(rhs)), values.inputs | known)
        steady = {node for node, (source, _) in values.inputs.items() if source == "values"}
        values.lay_out(self.rates, steady - {*held})
        shaken = rhs
        if len(system.nodes) < _MOST_JITTERED or system.unsure:
            shaken = jittered(rhs, steady)
        read = symbols_in(*gaps)
        watched = [i for i, state in enumerate(system.y) if state in read]
        exposed = sorted(
            {i for flow in system.unsure for i in flow.gains if not vanishes(flow.rate, system.y[i])} - system.signed
        )
        places = [*range(first_mode, first_mode + len(held)), alert_at]
        self._fields: dict[str, Any] = {
            "constants": constants, "rates": self.rates, "longest_at": longest_at, "alert_at": alert_at,
            "jittered": self.rates if shaken == rhs else values.program(shaken, seldom=True),
            "forced": len(known), "forcing_at": forcing_at,
            "forcing": values.program(forcing.parts) if known else NOTHING,
            "pulses": len(hidden), "hidden": values.program(hidden) if hidden else NOTHING,
            "exposed": np.array(exposed, np.int64), "exposed_count": len(exposed),
            "gaps": len(modes.gaps), "watched": np.array(watched, np.int64), "watched_count": len(watched),
            "grazed": np.array([gap.jumps * len(modes.warnings) for gap in modes.gaps], np.int64),
            "modes": values.program(dict(zip(places, decided, strict=True))) if gaps else NOTHING,
            "gap_values": values.program(gaps) if gaps else NOTHING,
            "gap_bounds": self._gap_bounds(watched) if gaps else NOTHING,
            "before": len(gaps), "after": len(gaps), "bounds": 3 * len(modes.gaps), "box": 4 * n * bool(gaps),
            "level": len(modes.gaps), "powers": _MOST_TERMS + 1, "terms": (_MOST_TERMS, n),
        }  # fmt: skip
        self._fields |= dict.fromkeys(("slope", "new_slope", "x", "error", "noise", "floor", "regrows"), n)
        self.work = 300 + 200 * n + 16 * len(self.rates.nodes) + 1000 * len(gaps)  # operations in an attempt, roughly

    def _gap_bounds(self, watched: Sequence[int]) -> Program:
        y, gaps = self.system.y, self.modes.gaps
        inputs, speeds = dict(self.values.inputs), {y[i]: symbol(f"speed.{i}") for i in watched}
        boxes = {TIME: (TIME, H)}
        for i in watched:
            ends = [symbol(f"box.{row * len(y) + i}") for row in range(4)]
            inputs |= {end: ("x", row * len(y) + i) for row, end in enumerate(ends)}
            boxes |= {y[i]: (ends[0], ends[1]), speeds[y[i]]: (ends[2], ends[3])}
        values = [gap.value if gap.searched else INF for gap in gaps]
        found = enclose([*values, *along(values, speeds | {TIME: ONE})], boxes)
        lows, highs = zip(*found, strict=True)
        return Program(dict(enumerate([*lows, *highs[len(gaps) :]])), inputs)

    def new_run(self, lanes: int) -> AdaptiveRun:
        run = self.values.new_run(AdaptiveRun, lanes, **self._fields)
        run.regrows.T[..., : run.size] = self.system.remembered("regrowing", lambda: regrowing(self.system))
        return run


def _beyond_zero(rhs: Sequence[Expr], y: Sequence[Expr]) -> list[Expr]:
    """With each root of a state 0 below 0, where a stage may stray however short the step. No result is kept there.

    A signed state may really be negative, so its root is 0 only as far below as rounding reaches.
    """
    states = set(y)
    starts = (call("abs", start_of(i)) for i in range(len(y)))
    reach = ZERO if all(map(nonnegative, y)) else -NOISE * functools.reduce(maximum, starts)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        rooted = node.op == "sqrt" or node.op == "pow" and getattr(args[1].value, "denominator", 0) != 1
        if not (rooted and args[0] in states):
            return rebuild(node, args)
        if nonnegative(args[0]):
            return call(node.op, maximum(args[0], 0), *args[1:])
        stray = call("and", args[0] < 0, args[0] >= reach)
        if node.op == "pow":  # a whole power has a value there
            stray = call("and", stray, call("floor", args[1]) < args[1])
        return call(node.op, where(stray, 0, args[0]), *args[1:])

    return fold(rhs, rule)
