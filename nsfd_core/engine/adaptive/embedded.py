"""The step of adaptive "mprk22" and "mprk43", from the schemes' own definitions."""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.engine.adaptive import slots
from nsfd_core.engine.adaptive.method import EACH, NO_DENSE_OUTPUT, Method, function
from nsfd_core.engine.adaptive.programs import Layout, Program
from nsfd_core.expr.graph import ZERO, Expr, call, where
from nsfd_core.schemes.step import Check, Step


def patankar(layout: Layout, step: Step, order: int) -> Method:
    """A scheme with an embedded result. Its steps end on the outputs, which so keep all its guarantees."""
    assert step.updates is not None and step.embedded is not None
    new, error, record = (int(layout.names[name]) for name in ("NEW", "ERROR", "RECORD"))
    program = {record + slots.CHECK: _first(step.errors)}
    for i, (update, embedded) in enumerate(zip(step.updates, step.embedded, strict=True)):
        program |= {new + i: update, error + i: call("abs", update - embedded)}
    attempt = ["scheme(w, ix, t, h, Y, 0)", "rates(w, ix, t + h, h, NEW, NEW_SLOPE)"]
    attempt.append(f"w[RECORD + EVALUATIONS] += {order + 1}")
    # In a very stiff step this overstates the noise in the result, so it is kept for where a step has no choice.
    spread = [EACH, "    w[NOISE + i] *= h if GAPS or h < 1e-9 * abs(t) else 0.0"]
    source = (
        function("attempt", attempt)
        + NO_DENSE_OUTPUT
        + function("spread", spread)
        + function("unsuited", ["return False"], "bool")
    )
    programs: dict[str, Program] = {"scheme": dict(zip(program, step.in_h(program.values()), strict=True))}
    return Method(source, order, work=30 * len(step.updates), evaluations=1, floor=1e-30, programs=programs)


def _first(checks: Sequence[Check]) -> Expr:
    """The number of the first check that applies, from 1, or 0."""
    number = ZERO
    for k in range(len(checks), 0, -1):
        number = where(checks[k - 1].condition, k, number)
    return number
