"""A small ensemble that is set up once and run many times with new values, as a fit does.

Setting up a small ensemble takes twice as long as running it.
"""

from __future__ import annotations

import numpy as np

from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.choice import Method
from nsfd_core.integrate.events.schedule import plan
from nsfd_core.integrate.integrator import Integrator, Span
from nsfd_core.integrate.state import PARAMETERS
from nsfd_core.integrate.workspace import Workspace


class RepeatedBatch:
    """A faster `Integrator.run_many` with identical results, for a fixed number of members.

    It needs an adaptive method, and a system whose breakpoints depend on no parameter.
    """

    def __init__(
        self, integrator: Integrator, method: Method, shape: tuple[int, ...], span: Span, times: Array, lanes: int
    ) -> None:
        system = integrator.compiled.system
        self.table, self.out = np.empty(shape), np.empty((shape[0], integrator.rows, len(times)))
        self.space, self.codes = Workspace(integrator.compiled, lanes), np.zeros(shape[0], np.int64)
        blank = np.zeros(len(system.p + system.y))
        self.space.set_up(method, blank, span, np.array(times, float), self.out, plan(system, blank, *span).stops)
        self.space.load_members(np.arange(shape[0]), PARAMETERS + np.arange(shape[1]), self.table, self.codes)

    def run(self, inputs: Array, attempts: float) -> Array | None:
        """The outputs for `inputs`, which has a row of parameters and initial values for each member.

        The result is None if a member fails or has a warning. The caller must then discard this object, and can get the
        reason from `run_many`.
        """
        self.table[...] = inputs
        return None if self.space.drive(attempts) or np.count_nonzero(self.codes) else self.out.copy()
