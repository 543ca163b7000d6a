"""One method on one system, assembled into a kernel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from nsfd_core.engine.adaptive import slots
from nsfd_core.engine.adaptive.loops import part
from nsfd_core.engine.adaptive.method import Method
from nsfd_core.engine.adaptive.modes import TOLERANCE, Modes, along
from nsfd_core.engine.adaptive.programs import Layout, Program, Programs, following
from nsfd_core.engine.adaptive.underflow import seeds
from nsfd_core.engine.kernel import Kernel
from nsfd_core.expr.graph import Expr
from nsfd_core.expr.numeric import Array
from nsfd_core.model.system import System

_DRIVER = ("judge", "control", "outputs", "driver")
_DRIVER_WORK = 400
_NO_CROSSING = """@inlined
def first_crossing(w: Floats, ix: Ints, t: float, h: float, fine: float) -> float:
    return math.inf


"""

_kernel = functools.lru_cache(maxsize=64)(Kernel)  # so that a model that is built afresh finds its compiled code


class Machine:
    """`blank` is a workspace for it. All machines of a system lay out the first `shared` floats alike."""

    def __init__(self, system: System, modes: Modes, longest: Expr, build: Callable[[Layout], Method]) -> None:
        n, gaps = len(system.y), modes.gaps
        layout = Layout(slots.P + len(system.p))
        layout.names |= {"N": n, "GAPS": len(gaps)}
        self.y = layout.reserve(n, "Y")
        for name in ("SLOPE", "FLOOR"):
            layout.reserve(n, name)
        self.record = layout.reserve(slots.RECORD_SIZE, "RECORD")
        self.shared = len(layout.floats)
        for name in ("NEW", "NEW_SLOPE", "ERROR", "NOISE", "X"):
            layout.reserve(n, name)
        for name in ("GAP", "NEW_GAP"):
            layout.reserve(3 * len(gaps), name)
        held = {mode: layout.reserve(1) for mode in modes.modes}
        layout.table(map(int, system.remembered("seeds", lambda: seeds(system))), "SEEDS")
        method = build(layout)
        layout.names |= {"ORDER": method.order, "DENSE": method.dense, "FLOOR_SHARE": method.floor}

        speeds = following(n)
        slopes = along([gap for gap, _ in gaps], dict(zip(system.y, speeds, strict=True))) if gaps else []
        survey = {k: mode for mode, k in held.items()} | {self.record + slots.ALERT: modes.alert}
        programs: dict[str, Program] = {
            "constants": {self.record + slots.LONGEST: longest},
            "rates": dict(enumerate(modes.rhs)),
            "survey": dict(zip(survey, modes.settled([*survey.values()]), strict=True)),
            "gaps": dict(enumerate(x for (g, size), slope in zip(gaps, slopes, strict=True) for x in (g, slope, size))),
            **method.programs,
        }
        fixed = {parameter: slots.P + k for k, parameter in enumerate(system.p)} | {TOLERANCE: slots.RTOL}
        self._programs = Programs(layout, programs, [*system.y, *speeds], fixed, held)
        self._tape = self._programs.tape() if self._programs.long else None
        self._head = layout.constants()
        self._tail = method.source + (part("crossing") if gaps else _NO_CROSSING) + "".join(map(part, _DRIVER))
        sizes = self._programs.sizes
        self.work = _DRIVER_WORK + method.work + method.evaluations * sizes["rates"] + sum(sizes.values())
        self.blank, self.ix = np.array([layout.floats]), np.array(layout.ints, dtype=np.int64)
        self.kernel = _kernel(self._head + (self._tape or self._programs.source()) + self._tail)

    @cached_property
    def _plain(self) -> Kernel:
        """Python runs straight-line source of any length, and much faster than a tape."""
        return Kernel(self._head + self._programs.source() + self._tail) if self._tape else self.kernel

    def interpret(self, rows: Array, times: Array, out: Array, stops: Array, attempts: int) -> int:
        """What the compiled `run` does, on Python floats; redone in IEEE arithmetic where those raise."""
        values: Any = rows.tolist()
        try:
            status = self._plain.python.run(
                values, self.ix.tolist(), times.data, [row.data for row in out], stops.data, attempts
            )
            rows[...] = values
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                status = self._plain.ieee.run(rows, self.ix, times, out, stops, attempts)
        return status
