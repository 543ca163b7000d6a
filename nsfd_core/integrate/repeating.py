"""One small batch, run again and again with other values. Setting it up takes twice as long as running it."""

from __future__ import annotations

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.events.schedule import plan
from nsfd_core.integrate.integrator import Integrator, Span
from nsfd_core.integrate.state import PARAMETERS
from nsfd_core.integrate.workspace import Workspace


class RepeatedBatch:
    """For an adaptive method, on a system whose breakpoints depend on no parameter. It gives `run_many`'s bits."""

    def __init__(
        self, integrator: Integrator, method: Method, shape: tuple[int, ...], span: Span, times: Array, lanes: int
    ) -> None:
        system = integrator.machinery.system
        self.table, self.out = np.empty(shape), np.empty((shape[0], integrator.rows, len(times)))
        self.space, self.notes = Workspace(integrator.machinery, lanes), np.zeros(shape[0], np.int64)
        blank = np.zeros(len(system.p + system.y))
        self.space.set_up(method, blank, span, np.array(times, float), self.out, plan(system, blank, *span).stops)
        self.space.seat(np.arange(shape[0]), PARAMETERS + np.arange(shape[1]), self.table, self.notes)

    def run(self, inputs: Array, attempts: float) -> Array | None:
        """None if a member fails or has a caveat, which `run_many` can explain. It is then of no further use."""
        self.table[...] = inputs
        return None if self.space.drive(attempts) or np.count_nonzero(self.notes) else self.out.copy()
