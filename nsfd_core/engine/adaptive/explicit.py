"""The step of "auto" where the problem is not stiff."""

from __future__ import annotations

from collections.abc import Sequence

from nsfd_core.engine.adaptive.method import EACH, Method, function, weighted
from nsfd_core.engine.adaptive.programs import Layout, Program, following
from nsfd_core.engine.adaptive.tableaux import DOP853
from nsfd_core.expr.graph import Expr, substitute
from nsfd_core.model.system import System


def dop853(layout: Layout, rhs: Sequence[Expr], system: System) -> Method:
    """Dormand and Prince's explicit method of order 8, with its dense output of order 7.

    The usual error estimate lets the dense output be wrong by a hundred times the tolerance where a state decays
    fast. So the last term of the dense output is held to the tolerance too, which also makes for steadier steps.
    """
    n = len(rhs)
    at = [layout.reserve(n) for _ in range(16)]
    at[0], at[12] = int(layout.names["SLOPE"]), int(layout.names["NEW_SLOPE"])
    terms, usual, last = [layout.reserve(n) for _ in range(7)], layout.reserve(2 * n), layout.reserve(2 * n)
    attempt: list[str] = []
    programs: dict[str, Program] = {}
    # Sines of t are worked out for all stages at once. Each stage finds its own just after its state.
    waves = [node for node in system.of_time_alone(rhs) if node.op in ("sin", "cos")][:n]
    if waves:
        nodes, table = layout.floats_from(DOP853.c), layout.reserve(16 * len(waves))
        programs["waves"] = {16 * k: wave for k, wave in enumerate(waves)}
        programs["stage"] = dict(enumerate(substitute(rhs, dict(zip(waves, following(n), strict=False)))))
        attempt += ["for s in range(16):", f"    waves(w, ix, t + w[{nodes} + s] * h, h, Y, {table} + s)"]
    for s in range(1, 16):
        state = last if s == 11 else usual
        *earlier, newest = DOP853.a[s]
        if s in (1, 12):
            total = f"{'w[NEW + i] = ' * (s == 12)}w[Y + i] + h * ({weighted(DOP853.a[s], at)})"
        else:  # all else can be ready before the newest stage is
            total = f"w[Y + i] + h * ({weighted(earlier, at)}) + h * {newest!r} * w[{at[s - 1]} + i]"
        attempt += [EACH, f"    w[{state} + i] = {total}"]
        attempt += [f"w[{state + n + k}] = w[{table + 16 * k + s}]" for k in range(len(waves))]
        attempt += [f"{'stage' if waves else 'rates'}(w, ix, t + {DOP853.c[s]!r} * h, h, {state}, {at[s]})"]
    attempt += [
        EACH,
        f"    fifth, third = abs({weighted(DOP853.error5, at)}), abs({weighted(DOP853.error3, at)})",
        f"    highest = w[{terms[6]} + i] = h * ({weighted(DOP853.dense[3], at)})",
        "    usual, dense = h * fifth * (fifth / (fifth + 0.1 * third + 1e-320)), 1e-3 * abs(highest)",
        "    w[ERROR + i] = usual if usual > dense else dense",
        "w[RECORD + EVALUATIONS] += 15",
    ]
    interpolant = [
        EACH,
        f"    change = w[{terms[0]} + i] = w[NEW + i] - w[Y + i]",
        f"    w[{terms[1]} + i] = h * w[SLOPE + i] - change",
        f"    w[{terms[2]} + i] = 2.0 * change - h * (w[SLOPE + i] + w[NEW_SLOPE + i])",
        *(f"    w[{terms[3 + k]} + i] = h * ({weighted(DOP853.dense[k], at)})" for k in range(3)),
    ]
    nested = f"w[{terms[6]} + i]"
    for k in range(5, -1, -1):
        nested = f"w[{terms[k]} + i] + {'x' if k % 2 else '(1.0 - x)'} * ({nested})"
    # The last stage and the result are both at t + h, so their difference shows the decay rate that limits h.
    unsuited = [
        "if w[HORIZON] - t < h * (400.0 + max(w[COLUMNS] - w[RECORD + DONE], 0.0) * (w[LAST] >= 0.0)):",
        "    return False",
        "decay = size = 0.0",
        EACH,
        "    weight = 1.0 / (w[RTOL] * max(w[Y + i], w[NEW + i], w[FLOOR + i]) + w[ATOL] + RESOLUTION)",
        f"    apart = (w[NEW + i] - w[{last} + i]) * weight",
        f"    decay += (w[{at[11]} + i] - w[NEW_SLOPE + i]) * weight * apart",
        "    size += apart * apart",
        # At a tight tolerance a fast decay shortens the steps well before it makes them unstable.
        "return h * decay > (0.5 if w[RTOL] < 1e-9 and w[HORIZON] - t > 1e5 * h else 3.0) * size",
    ]
    source = (
        function("attempt", attempt)
        + function("interpolant", interpolant)
        + f"@inlined\ndef between(w: Floats, i: int, x: float) -> float:\n    return w[Y + i] + x * ({nested})\n\n\n"
        + function("spread", [EACH, "    w[NOISE + i] *= h"])
        + function("unsuited", unsuited, "bool")
    )
    return Method(source, order=8, work=300 * n, evaluations=15, dense=True, programs=programs)
