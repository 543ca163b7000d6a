"""Compiling a scheme's step on a system into the programs of a fixed-step run."""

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
from nsfd_core.integrate.methods.fixed import FixedStepper
from nsfd_core.integrate.methods.implicit import ImplicitStep
from nsfd_core.integrate.state import Run, Status
from nsfd_core.integrate.values import NOTHING, ValueLayout
from nsfd_core.lazy import lazy
from nsfd_core.model.memory.delays import delayed
from nsfd_core.model.system import System
from nsfd_core.schemes.delayed import CLASSICAL, POSITIVE
from nsfd_core.schemes.pivots import LARGE
from nsfd_core.schemes.reductions import reduced
from nsfd_core.schemes.step import TUNED, Check, Step, first_that_applies

CUBIC_PAST = ("rk4", "mprk43")  # a piecewise linear past would lower the order of these schemes


class FixedScheme:
    """The programs of a fixed-step run. `step` must have been built on `system.piecewise`.

    If the step has no formula for the next state, `iteration` solves its equations in Python. `past` lists the delayed
    values that the step reads. `work` estimates the number of operations in one step.
    """

    may_need_modes = False  # fixed steps never use sliding modes

    def __init__(self, system: System, step: Step, name: str = "") -> None:
        has_delays, system = bool(system.lags), delayed(system)
        self.system, self.past, n = system, system.freeze_switches(step.past), len(system.y)
        values = self.values = ValueLayout(system, bool(self.past) or has_delays)
        self.tuning, self.tuned_at = step.tuning, values.keep([TUNED] if step.tuning else [])
        self.events = EventPrograms(system, values, EventFunctions(system))
        rates = system.piecewise.rhs
        self._poles = divisor_records(system.piecewise, values, lambda: values.program(rates, seldom=True))
        on_delays = _checks_on_delays(self.past, is_file=name not in (*POSITIVE, *CLASSICAL))
        checks = (*step.errors, *_checks_on_denominators(step), *on_delays)
        self._messages = [check.message for check in checks]
        self.warnings, self.caveat = [str(check.message) for check in step.warnings], step.caveat
        cubic = name in CUBIC_PAST and PAST in values.given
        self._history = history_records(
            system, values, self.past, 3 if cubic else 1, fixed=True, flows=len(step.moved), may_dip=name != "mprk43"
        )
        self._fields: dict[str, Any] = {
            "status_at": padded(n), "results": padded(n) + 2, "between": n, "warns": len(step.warnings),
            "rates": values.program(rates) if cubic else NOTHING, "dydt": (2 * cubic, n),
        }  # fmt: skip
        self.iteration = None if step.updates else ImplicitStep(system, step, self.past)
        if self.iteration:
            status = first_that_applies(on_delays, Status.SCHEME_ERROR + len(checks) - len(on_delays))
            self._past = values.program([*self.past, status], seldom=True)
            self._fields |= {"prepare": NOTHING, "scheme": self._iterate}
            self._constants, self.work = NOTHING, 20_000
        else:
            self._compile_step(step, checks)
        self.vectorisable = self.events.vectorisable and not self.iteration

    def _compile_step(self, step: Step, checks: Sequence[Check]) -> None:
        """Make the programs of a step that has a formula for the next state.

        The step's results are the next state, a status, a warning's number, any extra statuses, and the amounts that
        delayed flows moved. What does not depend on the state or on t is computed outside the step.
        """
        system, values, n = self.system, self.values, len(self.system.y)
        conditions = (check.condition for check in checks)
        roots = [*(step.updates or ()), first_that_applies(step.warnings), *conditions, *step.moved]
        if n > LARGE and step.denominators == {PHI: H}:  # substituting h for PHI would rebuild the whole graph
            values.inputs = values.inputs | {PHI: values.inputs[H]}
        else:
            roots = step.in_h(roots)
        updates, warning, moved = roots[:n], roots[n], roots[n + 1 + len(checks) :]
        status, *extra = _statuses(list(map(Check, roots[n + 1 :], self._messages)), updates)
        end = padded(n) + 2 + len(extra) + len(moved)
        self._formulas = system.freeze_switches([*updates, status, warning, *extra, *moved])
        self._constants = values.hoist(self._formulas, [TIME, H, PHI, *system.y])
        prepare = values.hoist(self._formulas, [TIME, *system.y])
        scheme = values.step_program(dict(zip([*range(n), *range(padded(n), end)], self._formulas, strict=True)))
        scheme.most_inlined = 200  # the step has two callers, and a call would pass the state through memory
        self._fields |= {"prepare": prepare, "scheme": scheme, "extra_statuses": len(extra), "results": end}
        self.work = 20 + getattr(scheme, "operations", len(scheme.nodes)) + 300 * len(self.events.searched)

    def new_run(self, lanes: int) -> Run:
        parts = self.events.new_records() | {"history": self._history(lanes)}
        return self.values.new_run(Run, lanes, constants=self._constants, poles=self._poles(lanes), **parts)

    def new_stepper(self, lanes: int) -> FixedStepper:
        return FixedStepper(lanes, **self._fields)

    def single_step(self, y: Array, p: Sequence[float], t: float, h: float) -> tuple[Array, int]:
        """Take one step in Python, and return the next state and a `Status`, which is 0 on success.

        `p` holds the parameters of `system.piecewise`, then the value of TUNED if the scheme has one, then the values
        of `past`.
        """
        if self.iteration:
            return self.iteration.step(y, p, t, h)
        found, n = self._function([t, h, h, *y, *p]), len(self.system.y)
        further = found[n + 2 :][: self._fields["extra_statuses"]]
        return np.array(found[:n]), int(next(filter(None, [found[n], *further]), 0))

    @lazy
    def _function(self) -> Any:
        tuned = [TUNED] if self.tuning else []
        inputs = TIME, H, PHI, *self.system.y, *self.system.piecewise.p, *tuned, *self.past
        return as_function(written_out(self._formulas), inputs)

    def _iterate(self, out: Array, values: Array, x: Array, t: float, h: float) -> None:
        """An implicit step, with the signature of a compiled program."""
        n = len(self.system.y)
        p = [values[self.values.given[name][1]] for name in self.system.piecewise.p]
        self._past(past := np.zeros(len(self.past) + 1), values, x, t, h)
        out[:n], out[padded(n)] = (x[:n], past[-1]) if past[-1] else self.single_step(x[:n], [*p, *past[:-1]], t, h)

    @lazy
    def errors(self) -> list[str]:
        """The messages of all the checks that can stop a run."""
        return list(map(str, self._messages))

    def reason(self, status: int) -> str:
        """The message for a step that failed with this status."""
        if status >= Status.SCHEME_ERROR:
            return str(self._messages[status - Status.SCHEME_ERROR])
        if self.iteration:
            return "the scheme's equations have no solution that continues from this state. Try a smaller h."
        return (
            "the next step is not finite: the solution or the scheme blows up, or a rate is undefined there. "
            'Check the rates, or try a smaller h or the method "auto".'
        )


def _checks_on_denominators(step: Step) -> list[Check]:
    message = "the denominator is not above 0 at this h. Choose a denominator function that is positive."
    return [Check(phi <= 0, message) for phi, value in step.denominators.items() if value is not H]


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


def _statuses(checks: Sequence[Check], updates: Sequence[Expr]) -> list[Expr]:
    """Expressions of which the first that is not 0 is the step's status.

    A large system gets many short expressions of the same shape, which the compiler can run as a loop.
    """
    finite = where(call("abs", reduced("add", updates)) < INF, 0, Status.NOT_FINITE)  # any inf or NaN spoils the sum
    if len(updates) <= LARGE:
        return [first_that_applies(checks, Status.SCHEME_ERROR, finite)]
    return [*(first_that_applies(checks[k : k + 8], Status.SCHEME_ERROR + k) for k in range(0, len(checks), 8)), finite]
