"""A Step made runnable: many steps of one size, or one step each from many states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsfd_core.engine.codegen import Writer, block, numbered, unpack
from nsfd_core.engine.implicit import ImplicitLoops
from nsfd_core.engine.kernel import Kernel
from nsfd_core.expr.graph import TIME, Expr, H
from nsfd_core.expr.numeric import Array
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Check, Scheme, Step

# Every loop below reports a status: 0, NOT_FINITE, or 2 + the number of an error Check.
NOT_FINITE = 1

_LOOPS = '''
@jit("UniTuple(int64, 4)(float64[::1], float64[::1], float64, float64, int64, int64[::1], float64[:, ::1], int64)")
def march(y, p, t0, h, k, marks, out, column):
    """From step k on, storing the state in the next column on reaching each mark; the last mark only stops."""
{before}
    status = warned = 0
    stored = len(marks) - 1
    for m in range(len(marks)):
        mark = marks[m]
        while k < mark:
            t = t0 + k * h
{step}
            k += 1
        if status or m == stored:
            stored = m
            break
{store}
{leave}
    return k, stored, status, warned


@jit("UniTuple(int64, 3)(float64[:, ::1], float64[::1], float64[::1], float64[::1])")
def each(states, p, times, sizes):
    """One step from each row of states, in place, up to the first that fails."""
    marks, nowhere, warned = np.ones(1, np.int64), np.empty((0, 0)), 0
    for m in range(len(times)):
        _, _, status, warning = march(states[m], p, times[m], sizes[m], 0, marks, nowhere, 0)
        warned = warned or warning
        if status:
            return m, status, warned
    return len(times), 0, warned
'''


class Stepper:
    """The loops `march` and `each` of one scheme on one system. They take `system.piecewise`'s parameters."""

    def __init__(self, system: System, step: Step) -> None:
        self.step = step
        self.errors = step.errors + tuple(
            Check(phi <= 0, "the denominator is not above 0. Choose one that is, for this h.")
            for phi, value in step.denominators.items()
            if value is not H
        )
        self.kernel = None if step.updates is None else Kernel(self._source(system, step.updates))
        self.implicit = ImplicitLoops(system, step, NOT_FINITE) if step.updates is None else None
        self.size = self.kernel.size - _LOOPS.count("\n") if self.kernel else 10_000

    @staticmethod
    def of(system: System, scheme: Scheme, denominator: str | None = None) -> Stepper:
        return Stepper.of_step(system, scheme.step(system.piecewise, denominator))

    @staticmethod
    def of_step(system: System, step: Step) -> Stepper:
        """`step` is one of `system.piecewise`."""
        return system.remembered(("stepper", step), lambda: Stepper(system, step))

    def loops(self, steps: float) -> tuple[Any, int]:
        """What holds the loops for a job of that many steps, and how many steps to ask of it at a time."""
        if self.kernel is None:
            return self.implicit, 1000
        if self.kernel.worth_compiling(steps * self.size):
            return self.kernel.compiled, max(1, 50_000_000 // self.size)
        return _Interpreted(self.kernel), max(1, 50_000 // self.size)

    def reason(self, status: int) -> str:
        if status != NOT_FINITE:
            return self.errors[status - 2].message
        if self.implicit:
            return "the scheme's equations have no solution that continues from this state. Try a smaller h."
        return (
            "the next step is not finite: the solution or the scheme blows up, or a rate is undefined there. "
            'Check the rates, or try a smaller h or the method "auto".'
        )

    def _source(self, system: System, updates: Sequence[Expr]) -> str:
        y, p = system.y, system.piecewise.p
        writer = Writer(numbered(y, "y") | numbered(p, "p") | {TIME: "t", H: "h"}, varying=(TIME, *y))

        def write(roots: Sequence[Expr]) -> list[str]:
            return writer.write(system.held(self.step.in_h(roots)))

        new = write(updates)
        errors, warnings = (write([c.condition for c in checks]) for checks in (self.errors, self.step.warnings))
        step = list(writer.lines)
        for number, condition in enumerate(errors):
            step += [f"if {condition}:", f"    status = {number + 2}", "    break"]
        for first in range(0, len(new), 50):  # a longer sum is too deep for Python's compiler
            added = " + ".join(new[first : first + 50])  # one value that is not finite spoils the sum
            step += [f"if not abs({added}) < math.inf:", f"    status = {NOT_FINITE}", "    break"]
        for number, condition in enumerate(warnings, 1):
            step += [f"if {condition} and not warned:", f"    warned = {number}"]
        step += [f"n{i} = {value}" for i, value in enumerate(new)] + [f"y{i} = n{i}" for i in range(len(y))]
        return _LOOPS.format(
            before=block([*unpack("y", len(y)), *unpack("p", len(p)), *writer.before], 1),
            step=block(step, 3),
            store=block([f"out[{i}, column + m] = y{i}" for i in range(len(y))], 2),
            leave=block([f"y[{i}] = y{i}" for i in range(len(y))], 1),
        )


class _Interpreted:
    """The same loops on Python floats, redone in IEEE arithmetic where those raise."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def march(self, y: Array, p: Array, t0: float, h: float, k: int, marks: Any, out: Array, column: int) -> Any:
        return self._either("march", y, [p, t0, h, k, marks], out, column)

    def each(self, states: Array, p: Array, times: Array, sizes: Array) -> Any:
        return self._either("each", states, [p, times, sizes])

    def _either(self, name: str, changed: Array, read: list[Any], *rest: Any) -> Any:
        run: Callable[..., Any] = getattr(self.kernel.python, name)
        try:
            values = changed.tolist()
            result = run(values, *(np.asarray(item).tolist() for item in read), *rest)
            changed[...] = values
            return result
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return getattr(self.kernel.ieee, name)(changed, *(np.asarray(item)[()] for item in read), *rest)
