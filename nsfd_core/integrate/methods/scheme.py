"""A scheme on a system as the programs of a run with fixed steps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nsfd_core.compiler.records import padded
from nsfd_core.errors import quoted
from nsfd_core.expr.graph import INF, PAST, PHI, TIME, Expr, H, call, where
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.expr.routines import written_out
from nsfd_core.integrate.events.functions import EventFunctions
from nsfd_core.integrate.events.poles import divisor_records
from nsfd_core.integrate.events.programs import EventPrograms
from nsfd_core.integrate.history import history_records
from nsfd_core.integrate.methods.fixed import Fixed
from nsfd_core.integrate.methods.implicit import Iteration
from nsfd_core.integrate.state import NOT_FINITE, SCHEME_ERROR, Run
from nsfd_core.integrate.values import NOTHING, Values
from nsfd_core.lazy import lazy
from nsfd_core.model.memory.delays import delayed
from nsfd_core.model.system import System
from nsfd_core.schemes.delayed import CLASSICAL, POSITIVE
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.reductions import reduced
from nsfd_core.schemes.step import TUNED, Check, Step, first_that_applies

CUBIC_PAST = ("rk4", "mprk43")  # whose order a straight line between the steps would lower


class FixedScheme:
    """`step` is one of `system.piecewise`. One whose equations must be iterated runs in Python."""

    may_overdraw = False  # see `Equations`

    def __init__(self, system: System, step: Step, tallies: int = 0, name: str = "") -> None:
        written, system = system, delayed(system)
        self.past = system.held(step.past)  # what it reads of that, in the order in which `once` takes it
        self.system, n = system, len(system.y)
        self.values = Values(system, tallies, bool(self.past or written.lags))
        self.tuning, self.tuned = step.tuning, self.values.keep([TUNED] if step.tuning else [])  # and its place
        self.events = EventPrograms(system, self.values, EventFunctions(system))
        rates = system.piecewise.rhs
        self._poles = divisor_records(system.piecewise, self.values, lambda: self.values.program(rates, seldom=True))
        checks = step.errors + tuple(
            Check(phi <= 0, "the denominator is not above 0 at this h. Choose a denominator function that is positive.")
            for phi, value in step.denominators.items()
            if value is not H
        )
        checks += (on_past := _checks_on_delays(self.past, is_file=name not in (*POSITIVE, *CLASSICAL)))
        self._messages = [check.message for check in checks]
        self.warnings, self.caveat = [str(check.message) for check in step.warnings], step.caveat
        refused = SCHEME_ERROR + len(step.errors)
        self.iteration = None if step.updates else Iteration(system, step, self.past, NOT_FINITE, refused)
        cubic = name in CUBIC_PAST and PAST in self.values.given
        self._history = history_records(
            system,
            self.values,
            self.past,
            3 if cubic else 1,
            fixed=True,
            flows=len(step.moved),
            may_dip=name != "mprk43",
        )
        on_delays = first_that_applies(checks[len(checks) - len(on_past) :], SCHEME_ERROR + len(checks) - len(on_past))
        self._past = self.values.program([*self.past, on_delays], seldom=True) if self.iteration else NOTHING
        self._fields: dict[str, Any] = {"verdict": padded(n), "results": padded(n) + 2, "between": n}
        self._fields |= {"warns": len(step.warnings), "prepare": NOTHING, "scheme": self._iterate}
        self._fields |= {"rates": self.values.program(rates) if cubic else NOTHING, "slopes": (2 * cubic, n)}
        self._constants, self.work = NOTHING, 20_000
        if step.updates is not None:
            roots = [*step.updates, first_that_applies(step.warnings), *(check.condition for check in checks)]
            roots += step.moved
            if n > LARGE and step.denominators == {PHI: H}:  # putting h in would build the whole graph again
                self.values.inputs = self.values.inputs | {PHI: self.values.inputs[H]}
            else:
                roots = step.in_h(roots)
            moved = roots[n + 1 + len(checks) :]
            status, *further = _verdicts(list(map(Check, roots[n + 1 :], self._messages)), roots[:n])
            self._fields |= {"further": len(further), "results": padded(n) + 2 + len(further) + len(moved)}
            roots = [*roots[:n], status, roots[n], *further, *moved]
            self._formulas = system.held(roots)
            self._constants = self.values.hoist(self._formulas, [TIME, H, PHI, *system.y])
            self._fields["prepare"] = self.values.hoist(self._formulas, [TIME, *system.y])
            places = [*range(n), *range(padded(n), self._fields["results"])]
            scheme = self._fields["scheme"] = self.values.step_program(dict(zip(places, self._formulas, strict=True)))
            scheme.most_inlined = 200  # it has two callers, and a call takes the state through memory
            self.work = 20 + getattr(scheme, "operations", len(scheme.nodes)) + 300 * len(self.events.searched)
        self.packable = self.events.packable and not self.iteration

    def new_run(self, lanes: int) -> Run:
        parts = self.events.new_records() | {"history": self._history(lanes)}
        return self.values.new_run(Run, lanes, constants=self._constants, poles=self._poles(lanes), **parts)

    def new_stepper(self, lanes: int) -> Fixed:
        return Fixed(lanes, **self._fields)

    def once(self, y: Array, p: Sequence[float], t: float, h: float) -> tuple[Array, int]:
        """One step in Python, with the parameters of `system.piecewise`, then any TUNED, then the `past`.

        Gives the next state and a status.
        """
        if self.iteration:
            return self.iteration.step(y, p, t, h)
        found, n = self._function([t, h, h, *y, *p]), len(self.system.y)
        further = found[n + 2 :][: self._fields["further"]]
        return np.array(found[:n]), int(next(filter(None, [found[n], *further]), 0))

    @lazy
    def _function(self) -> Any:
        tuned = [TUNED] if self.tuning else []
        return as_function(
            written_out(self._formulas), (TIME, H, PHI, *self.system.y, *self.system.piecewise.p, *tuned, *self.past)
        )

    def _iterate(self, out: Array, values: Array, x: Array, t: float, h: float) -> None:
        n = len(self.system.y)
        p = [values[self.values.given[name][1]] for name in self.system.piecewise.p]
        self._past(past := np.zeros(len(self.past) + 1), values, x, t, h)
        out[:n], out[padded(n)] = (x[:n], past[-1]) if past[-1] else self.once(x[:n], [*p, *past[:-1]], t, h)

    @lazy
    def errors(self) -> list[str]:
        return list(map(str, self._messages))

    def reason(self, status: int) -> str:
        if status >= SCHEME_ERROR:
            return str(self._messages[status - SCHEME_ERROR])
        if self.iteration:
            return "the scheme's equations have no solution that continues from this state. Try a smaller h."
        return (
            "the next step is not finite: the solution or the scheme blows up, or a rate is undefined there. "
            'Check the rates, or try a smaller h or the method "auto".'
        )


def _checks_on_delays(past: Sequence[Expr], is_file: bool) -> tuple[Check, ...]:
    checks = {}
    for node in (node for node in past if node.args):
        delay = node.args[-1]
        checks[delay < 0] = f"the delay {quoted(delay)} is negative. Give a delay of 0 or more."
        if is_file and node.op == "past" and node.args[3] is not TIME:
            checks[delay < (1 - 1e-9) * H] = (
                f"h is longer than the delay {quoted(delay)}, so a delayed value of the next state is not known yet. "
                "Use an h of at most that delay, or take the lag of the present state."
            )
    return tuple(itertools.starmap(Check, checks.items()))


def _verdicts(checks: Sequence[Check], updates: Sequence[Expr]) -> list[Expr]:
    """The first of these that is not 0 is the status. Those of a large system are short and alike, for a loop."""
    finite = where(call("abs", reduced("add", updates)) < INF, 0, NOT_FINITE)  # one value that is not spoils the sum
    if len(updates) <= LARGE:
        return [first_that_applies(checks, SCHEME_ERROR, finite)]
    return [*(first_that_applies(checks[k : k + 8], SCHEME_ERROR + k) for k in range(0, len(checks), 8)), finite]
