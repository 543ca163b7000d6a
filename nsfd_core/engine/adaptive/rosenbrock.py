"""The step of "auto" where the problem is stiff."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from nsfd_core.engine.adaptive.loops import part
from nsfd_core.engine.adaptive.method import EACH, NO_DENSE_OUTPUT, Method, function, weighted
from nsfd_core.engine.adaptive.programs import Layout
from nsfd_core.engine.adaptive.sparsity import elimination, linearised
from nsfd_core.engine.adaptive.tableaux import RODAS5P
from nsfd_core.engine.codegen import Writer, block
from nsfd_core.engine.kernel import Kernel
from nsfd_core.expr.graph import Expr, symbol
from nsfd_core.model.system import System

_LONGEST_UNROLLED = 1000


def rodas5p(layout: Layout, rhs: Sequence[Expr], system: System) -> Method:
    """Steinebach's L-stable Rosenbrock method of order 5. Its steps end on the outputs."""
    y = system.y
    rows = linearised(rhs, y)
    size = len(rows)
    order, pattern = elimination([row.keys() - {size} for row in rows])
    starts = [0, *itertools.accumulate(map(len, pattern))]
    layout.names |= {"UNKNOWNS": size, "ENTRIES": starts[-1]}
    layout.table(order, "ELIMINATED")
    layout.table(starts, "STARTS")
    layout.table((starts[r] + row.index(r) for r, row in enumerate(pattern)), "PIVOTS")
    layout.table(itertools.chain(*pattern), "COLUMN")
    factors, in_time = layout.reserve(starts[-1], "FACTORS"), layout.reserve(size)
    layout.reserve(size, "ROW")
    layout.reserve(1, "SHIFT")
    layout.reserve(size, "DIAGONAL")
    totals = system.conserved
    layout.table([0, *itertools.accumulate(map(len, totals))], "TOTAL_STARTS")
    layout.table(itertools.chain(*totals), "MEMBERS")
    weights = [float(weight) for total in totals for weight in total.values()]
    layout.names |= {"TOTALS": len(totals), "WEIGHTS": layout.floats_from(weights)}
    at = [layout.reserve(size) for _ in RODAS5P.c]
    linearise = {in_time + i: row[size] for i, row in enumerate(rows) if size in row}
    timed = bool(linearise)
    for r, i in enumerate(order):
        linearise |= {
            factors + starts[r] + e: -rows[i][order[k]] for e, k in enumerate(pattern[r]) if order[k] in rows[i]
        }

    attempt = ["pace = 1.0 / h", f"w[SHIFT] = pace * {1 / RODAS5P.gamma!r}", "set_up(w, ix, t)", "factorise(w, ix, 0)"]
    for s, k in enumerate(at):
        drift = f"{RODAS5P.d[s]!r} * h * w[{in_time} + i]" if timed and RODAS5P.d[s] else "0.0"
        right = "w[SLOPE + i]"
        if s:
            attempt += [EACH, f"    w[X + i] = w[Y + i] + ({weighted(RODAS5P.a[s], at)})"]
            attempt += [f"rates(w, ix, t + {RODAS5P.c[s]!r} * h, h, X, {k})"]
            right = f"w[{k} + i] + pace * ({weighted(RODAS5P.coupling[s], at)})"
        attempt += [EACH, f"    w[{k} + i] = {right}" + f" + {drift}" * (drift != "0.0")]
        attempt += ["for i in range(N, UNKNOWNS):", f"    w[{k} + i] = {drift}"] * (size > len(y))
        attempt += [f"substitute(w, ix, {k})"]
    attempt += [
        EACH,
        f"    w[NEW + i], w[ERROR + i] = w[X + i] + w[{at[-1]} + i], abs(w[{at[-1]} + i])",
        *([f"refine(w, ix, {at[0]})"] if totals else []),
        "rates(w, ix, t + h, h, NEW, NEW_SLOPE)",
        "w[RECORD + EVALUATIONS] += 8",
        "w[RECORD + STIFF_STEPS] += 1",
    ]
    spread = [
        "for i in range(UNKNOWNS):",
        f"    w[{at[0]} + i] = w[NOISE + i] if i < N else 0.0",
        f"substitute(w, ix, {at[0]})",
        EACH,
        f"    w[NOISE + i] = 10.0 * w[{at[0]} + i]",
    ]
    beyond = [sum(k > r for k in row) for r, row in enumerate(pattern)]
    algebra = 16 * starts[-1] + 4 * sum(beyond[k] for r, row in enumerate(pattern) for k in row if k < r)
    source = (
        part("stiff")
        + (part("sparse") if algebra > _LONGEST_UNROLLED else _unrolled(layout))
        + part("refine")
        + function("attempt", attempt)
        + NO_DENSE_OUTPUT
        + function("spread", spread)
    )
    work = 200 * len(y) + 3 * algebra
    return Method(source, order=5, work=work, evaluations=8, programs={"linearise": linearise})


def _unrolled(layout: Layout) -> str:
    """The functions of `loops.sparse` without their loops, found by running them on expressions."""
    loops = Kernel(layout.constants() + part("sparse")).python
    at, row, size = len(layout.floats), int(layout.names["ROW"]), int(layout.names["UNKNOWNS"])
    places = [*(f"w[{k}]" for k in range(at)), *(f"w[at + {k}]" for k in range(size))]
    source = ""
    for name in ("factorise", "substitute"):
        before = [symbol(place) for place in places]
        w = before.copy()
        getattr(loops, name)(w, layout.ints, at)
        changed = [k for k in range(len(w)) if w[k] is not before[k] and not row <= k < row + size]
        writer = Writer(dict(zip(before, places, strict=True)))
        values = writer.write(w[k] for k in changed)
        lines = [*writer.lines, f"{', '.join(places[k] for k in changed)} = {', '.join(values)}"]
        source += f"@inlined\ndef {name}(w: Floats, ix: Ints, at: int) -> None:\n{block(lines, 1)}\n\n\n"
    return source
