"""Compiling a system's equations into the programs and records of an adaptive run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler.programs import Program
from nsfd_core.expr.graph import TIME, ZERO, Expr, H, call, fold, maximum, rebuild, where
from nsfd_core.expr.signs import nonnegative, vanishes
from nsfd_core.integrate.acceptance import NOISE, perturbed
from nsfd_core.integrate.events.functions import EventFunctions
from nsfd_core.integrate.events.modes import Modes
from nsfd_core.integrate.events.poles import divisor_records
from nsfd_core.integrate.events.programs import MOST_TERMS, EventPrograms
from nsfd_core.integrate.forcing import Forcing
from nsfd_core.integrate.history import history_records
from nsfd_core.integrate.state import AdaptiveRun, Monitor, NearZero, StepControl, TimeDependence
from nsfd_core.integrate.transits import transit_records
from nsfd_core.integrate.underflow import regrowing
from nsfd_core.integrate.values import NOTHING, ValueLayout
from nsfd_core.model.memory.delays import delayed, initial_symbol
from nsfd_core.model.memory.transits import find_transits
from nsfd_core.model.system import System

_MOST_PERTURBED = 10_000  # a model with more operations gets a perturbed copy only if a rate could be negative


class AdaptiveEquations:
    """The programs of an adaptive run of one system, with up to `most_modes` sliding modes in each group.

    A Patankar method works on the flows, and not on the right-hand side. It passes `formulas_of`, and compiles the
    resulting `formulas` itself. `work` estimates the number of operations in one attempt.

    A delayed flow out of a transit state removes only what entered earlier, unless the history contradicts the initial
    values. So the code without sliding modes does not treat such a state as a source that can run empty.
    `may_need_modes` then says that a failed run should be repeated with sliding modes.
    """

    def __init__(
        self, system: System, most_modes: int, formulas_of: Callable[[Modes], list[Expr]] | None = None
    ) -> None:
        written, system = system, delayed(system)
        transits = find_transits(written) if written.lags else []
        trusted = {transit.state for transit in transits if not most_modes}
        self.may_need_modes = bool(trusted)
        sources = [i for _, i in system.piecewise.empty_source_flows if i not in trusted]
        self.system, functions = system, EventFunctions(system, sources)
        modes = self.modes = Modes(system.piecewise, functions, most_modes, formulas_of is not None)
        values = self.values = ValueLayout(system, system is not written)
        events = self.events = EventPrograms(system, values, functions, modes)
        self.formulas = formulas_of(modes) if formulas_of else []
        self.warnings, self.errors = events.warnings, list[str]()
        rhs, n = modes.rhs, len(system.y)
        if any(node.op in ("sqrt", "pow") for node in system.nodes):
            rhs = _beyond_zero(rhs, system.y)
        timed = [*(() if system.autonomous else rhs), *events.searched]
        forcing = self.forcing = Forcing(timed, system.y)
        longest_at, hidden = values.reserve(), [forcing.hidden] if forcing.hidden else []
        constants = values.hoist([*rhs, *hidden, *self.formulas], [TIME, H, *system.y], {longest_at: forcing.longest})

        forcing_at = values.reserve(len(forcing.parts))
        known = {part: ("values", k) for k, part in enumerate(forcing.parts, forcing_at)}
        self.rates = Program(dict(enumerate(rhs)), values.inputs | known)
        steady = {node for node, (source, _) in values.inputs.items() if source == "values"}
        values.lay_out(self.rates, steady)
        noisy = perturbed(rhs, steady) if len(system.nodes) < _MOST_PERTURBED or system.unknown_sign_flows else rhs
        noisy_rates = self.rates if noisy == rhs and not known else values.program(noisy, seldom=True)
        self._poles = divisor_records(
            system.piecewise, values, lambda: values.program(rhs, seldom=True) if known else self.rates
        )
        self._history = history_records(system, values, (), MOST_TERMS)
        self._transits = transit_records(written, values, transits)
        fed = {i for flow in system.unknown_sign_flows for i in flow.gains if not vanishes(flow.rate, system.y[i])}
        self._at_risk = sorted(fed - system.signed)
        self._forcing: dict[str, Any] = {
            "count": len(known), "at": forcing_at, "longest_at": longest_at, "pulses": len(hidden),
            "parts_of": values.program(forcing.parts) if known else NOTHING,
            "hidden": values.program(hidden) if hidden else NOTHING,
        }  # fmt: skip
        self._fields: dict[str, Any] = dict.fromkeys(("dydt", "dydt_new", "x", "error", "noise"), n)
        self._fields |= {"constants": constants, "rates": self.rates, "perturbed": noisy_rates}
        self.work = 300 + 200 * n + 16 * len(self.rates.nodes) + 2000 * len(events.searched)
        self.vectorisable = events.vectorisable

    def new_run(self, lanes: int) -> AdaptiveRun:
        n, at_risk = len(self.system.y), np.array(self._at_risk, np.int64)
        near_zero = NearZero(lanes, at_risk=at_risk, at_risk_count=len(at_risk), floor=n, regrows=n)
        near_zero.regrows.T[..., :n] = self.system.cached("regrowing", lambda: regrowing(self.system))
        return self.values.new_run(
            AdaptiveRun, lanes, terms=(MOST_TERMS, n), control=StepControl(lanes), monitor=Monitor(lanes),
            forcing=TimeDependence(lanes, **self._forcing), near_zero=near_zero, poles=self._poles(lanes),
            history=self._history(lanes), transits=self._transits(lanes), **self.events.new_records(), **self._fields,
        )  # fmt: skip


def _beyond_zero(rhs: Sequence[Expr], y: Sequence[Expr]) -> list[Expr]:
    """The right-hand side, with each root or fractional power of a state extended by 0 to negative values.

    A stage of a step can be negative however short the step is, although no accepted result is. A signed state can
    truly be negative, so for such a state the extension covers only the range of rounding error.
    """
    states = set(y)
    starts = (call("abs", initial_symbol(i)) for i in range(len(y)))
    lowest = ZERO if all(map(nonnegative, y)) else -NOISE * functools.reduce(maximum, starts)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        rooted = node.op == "sqrt" or node.op == "pow" and getattr(args[1].value, "denominator", 0) != 1
        if not (rooted and args[0] in states):
            return rebuild(node, args)
        if nonnegative(args[0]):
            return call(node.op, maximum(args[0], 0), *args[1:])
        stray = call("and", args[0] < 0, args[0] >= lowest)
        if node.op == "pow":  # an integer power is already defined for negative values
            stray = call("and", stray, call("floor", args[1]) < args[1])
        return call(node.op, where(stray, 0, args[0]), *args[1:])

    return fold(rhs, rule)
