"""The layout of `Run.values`, and the compilation of expressions into programs that read it."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from nsfd_core.compiler.programs import Input, Program
from nsfd_core.compiler.records import padded
from nsfd_core.expr.graph import PAST, START, TIME, Expr, H, symbol, symbols_in
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.expr.routines import Routine, steady_parts
from nsfd_core.integrate.events.stops import after_event
from nsfd_core.integrate.state import PARAMETERS, RTOL, Run
from nsfd_core.model.memory.delays import initial_symbol
from nsfd_core.model.system import System

R = TypeVar("R", bound=Run)

TOLERANCE = symbol("step.rtol")
NOTHING = Program({}, {})
_FEWEST_COMMON = 2000  # with this many constants, a SIMD batch beats single runs only if its lanes share them


class ValueLayout:
    """Assigns an index in `Run.values` to each number that programs read.

    The parameters, the initial values and the switches come first. `inputs` maps each expression that has been assigned
    so far to its array and index. `given` is the part of `inputs` that no program has to compute.
    """

    def __init__(self, system: System, with_past: bool) -> None:
        self.size, self._parameters = PARAMETERS, system.p
        self._copies: list[int] = []
        self.common: set[int] = set()
        self.inputs: dict[Expr, Input] = {TIME: ("t", 0), H: ("h", 0), TOLERANCE: ("values", RTOL)}
        self.inputs |= {state: ("x", i) for i, state in enumerate(system.y)}
        count, n = len(system.p), len(system.y)
        self.keep([*system.p, *map(initial_symbol, range(n)), *system.piecewise.p[count:]])
        origins, settable_at = [PARAMETERS + k for k in system.event_parameters], self.size
        self.keep([system.p[k] for k in system.event_parameters])
        if with_past:
            self.keep([PAST, START, symbol("run.zero")])
        self.given, self.signed = self.inputs, sorted(system.signed)
        jump = self.program(after_event(system), seldom=True) if system.events else NOTHING
        self._fields: dict[str, Any] = {
            "size": n, "starts": PARAMETERS + count, "switches": len(system.switches), "events": len(system.events),
            "counters": system.counters, "jump": jump, "y": n, "new": padded(n) + len(origins), "set_at": padded(n),
            "settable": len(origins), "settable_at": settable_at, "origins": np.array(origins, np.int64),
            "shown": n - system.hidden, "rows": n - system.hidden + len(system.further_rows),
            "signed": len(self.signed), "may_be_negative": n,
        }  # fmt: skip

    def reserve(self, count: int = 1) -> int:
        """Reserve `count` entries, and return the index of the first."""
        self.size += count
        return self.size - count

    def keep(self, nodes: Sequence[Expr]) -> int:
        """Reserve an entry for each node, from which later programs read it. Return the index of the first."""
        first = self.reserve(len(nodes))
        self.inputs = self.inputs | {node: ("values", k) for k, node in enumerate(nodes, first)}
        return first

    def hoist(self, roots: Iterable[Expr], varying: Iterable[Expr], also: Mapping[int, Expr] | None = None) -> Program:
        """Move the subexpressions of `roots` that depend on nothing in `varying` out of the later programs.

        Return the program that computes those subexpressions. It computes each expression in `also` too, and stores it
        at the index that is its key.
        """
        inputs, moving = self.inputs, [PAST, *varying]
        parts = [node for node in steady_parts(list(roots), moving, inputs) if node.args and node not in inputs]
        outputs = dict(enumerate(exact_zeros(parts, self._parameters), self.keep(parts))) | dict(also or {})
        return Program(outputs, inputs) if outputs else NOTHING

    def lay_out(self, program: Program, steady: Container[Expr]) -> None:
        """Arrange for the constants that the program's loops read to be copied into the order in which they are read.

        `steady` holds those constants. If each lane of a SIMD batch had its own copy of a large matrix, the copies
        would not fit in the processor's cache. The lanes therefore share one copy, provided that nothing in a run
        changes it. `common` then holds the indices of the values on which all members must agree.
        """
        columns, self.size = program.scattered(steady), padded(self.size)
        if sum(map(len, columns)) >= _FEWEST_COMMON:
            read = symbols_in(*(leaf for leaves in columns for leaf in leaves))
            places = {self.inputs[name][1] for name in read}
            if places and max(places) < self._fields["starts"]:
                self.common, program.common_at = places, self.size
                self._fields["common_at"] = self.size
        for leaves in columns:
            program.laid_out[leaves] = first = self.reserve(padded(len(leaves)))
            self._copies += [pair for k, leaf in enumerate(leaves, first) for pair in (self.inputs[leaf][1], k)]

    def program(self, outputs: Sequence[Expr] | Mapping[int, Expr], seldom: bool = False) -> Program:
        return Program(outputs if isinstance(outputs, Mapping) else dict(enumerate(outputs)), self.inputs, 0, seldom)

    def step_program(self, outputs: Mapping[int, Expr]) -> Program:
        """Like `program`, for outputs that may contain routines such as a linear solve."""
        whole = self.program(outputs)
        if not any(isinstance(node.op, Routine) for node in whole.nodes):
            return whole
        from nsfd_core.integrate.methods.routines import in_stages

        return in_stages(whole, self.reserve)

    def new_run(self, kind: type[R], lanes: int, **fields: Any) -> R:
        fields |= {"copied": len(self._copies) // 2, "copies": np.array(self._copies, np.int64)}
        run = kind(lanes, values=self.size, **self._fields, **fields)
        run.may_be_negative[self.signed] = 1.0
        return run
