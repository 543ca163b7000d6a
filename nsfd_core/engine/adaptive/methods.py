"""The source of each method's step. See `loops.generated` for what the functions do."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from nsfd_core.engine.adaptive import slots
from nsfd_core.engine.adaptive.loops import part
from nsfd_core.engine.adaptive.programs import Layout, Program, following
from nsfd_core.engine.adaptive.sparsity import elimination, linearised
from nsfd_core.engine.adaptive.tableaux import DOP853, RODAS5P
from nsfd_core.engine.codegen import Writer, block
from nsfd_core.engine.kernel import Kernel
from nsfd_core.model.expr import ZERO, Expr, call, substitute, symbol, where
from nsfd_core.model.system import System
from nsfd_core.schemes.step import Check, Step

_LONGEST_UNROLLED = 600
_EACH = "for i in range(N):"
_NO_DENSE_OUTPUT = """@inlined
def interpolant(w: Floats, ix: Ints, t: float, h: float) -> None:
    pass


@inlined
def between(w: Floats, i: int, x: float) -> float:
    return 0.0


"""


@dataclass(frozen=True)
class Method:
    source: str
    order: int  # the power of h in the error estimate
    work: float  # the rough number of operations in an attempt, apart from its programs'
    evaluations: int  # of the rates in an attempt
    dense: bool = False
    floor: float = 1e-100  # rising from 0 through each power of ten costs steps, and many at a low order
    programs: dict[str, Program] = field(default_factory=dict)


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
            total = f"{'w[NEW + i] = ' * (s == 12)}w[Y + i] + h * ({_sum(DOP853.a[s], at)})"
        else:  # all else can be ready before the newest stage is
            total = f"w[Y + i] + h * ({_sum(earlier, at)}) + h * {newest!r} * w[{at[s - 1]} + i]"
        attempt += [_EACH, f"    w[{state} + i] = {total}"]
        attempt += [f"w[{state + n + k}] = w[{table + 16 * k + s}]" for k in range(len(waves))]
        attempt += [f"{'stage' if waves else 'rates'}(w, ix, t + {DOP853.c[s]!r} * h, h, {state}, {at[s]})"]
    attempt += [
        _EACH,
        f"    fifth, third = abs({_sum(DOP853.error5, at)}), abs({_sum(DOP853.error3, at)})",
        f"    highest = w[{terms[6]} + i] = h * ({_sum(DOP853.dense[3], at)})",
        "    usual, dense = h * fifth * (fifth / (fifth + 0.1 * third + 1e-320)), 1e-3 * abs(highest)",
        "    w[ERROR + i] = usual if usual > dense else dense",
        "w[RECORD + EVALUATIONS] += 15",
    ]
    interpolant = [
        _EACH,
        f"    change = w[{terms[0]} + i] = w[NEW + i] - w[Y + i]",
        f"    w[{terms[1]} + i] = h * w[SLOPE + i] - change",
        f"    w[{terms[2]} + i] = 2.0 * change - h * (w[SLOPE + i] + w[NEW_SLOPE + i])",
        *(f"    w[{terms[3 + k]} + i] = h * ({_sum(DOP853.dense[k], at)})" for k in range(3)),
    ]
    nested = f"w[{terms[6]} + i]"
    for k in range(5, -1, -1):
        nested = f"w[{terms[k]} + i] + {'x' if k % 2 else '(1.0 - x)'} * ({nested})"
    # The last stage and the result are both at t + h, so their difference shows the decay rate that limits h.
    unsuited = [
        "if w[HORIZON] - t < h * (400.0 + max(w[COLUMNS] - w[RECORD + DONE], 0.0) * (w[LAST] >= 0.0)):",
        "    return False",
        "decay = size = 0.0",
        _EACH,
        "    weight = 1.0 / (w[RTOL] * max(w[Y + i], w[NEW + i], w[FLOOR + i]) + w[ATOL] + RESOLUTION)",
        f"    apart = (w[NEW + i] - w[{last} + i]) * weight",
        f"    decay += (w[{at[11]} + i] - w[NEW_SLOPE + i]) * weight * apart",
        "    size += apart * apart",
        "return h * decay > 3.0 * size",
    ]
    source = (
        _function("attempt", attempt)
        + _function("interpolant", interpolant)
        + f"@inlined\ndef between(w: Floats, i: int, x: float) -> float:\n    return w[Y + i] + x * ({nested})\n\n\n"
        + _function("spread", [_EACH, "    w[NOISE + i] *= h"])
        + _function("unsuited", unsuited, "bool")
    )
    return Method(source, order=8, work=300 * n, evaluations=15, dense=True, programs=programs)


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
            attempt += [_EACH, f"    w[X + i] = w[Y + i] + ({_sum(RODAS5P.a[s], at)})"]
            attempt += [f"rates(w, ix, t + {RODAS5P.c[s]!r} * h, h, X, {k})"]
            right = f"w[{k} + i] + pace * ({_sum(RODAS5P.coupling[s], at)})"
        attempt += [_EACH, f"    w[{k} + i] = {right}" + f" + {drift}" * (drift != "0.0")]
        attempt += ["for i in range(N, UNKNOWNS):", f"    w[{k} + i] = {drift}"] * (size > len(y))
        attempt += [f"substitute(w, ix, {k})"]
    attempt += [
        _EACH,
        f"    w[NEW + i], w[ERROR + i] = w[X + i] + w[{at[-1]} + i], abs(w[{at[-1]} + i])",
        "rates(w, ix, t + h, h, NEW, NEW_SLOPE)",
        "w[RECORD + EVALUATIONS] += 8",
        "w[RECORD + STIFF_STEPS] += 1",
    ]
    spread = [
        "for i in range(UNKNOWNS):",
        f"    w[{at[0]} + i] = w[NOISE + i] if i < N else 0.0",
        f"substitute(w, ix, {at[0]})",
        _EACH,
        f"    w[NOISE + i] = 10.0 * w[{at[0]} + i]",
    ]
    algebra = 4 * sum(len(row) ** 2 for row in pattern)
    source = (
        part("stiff")
        + (part("sparse") if algebra > _LONGEST_UNROLLED else _unrolled(layout))
        + _function("attempt", attempt)
        + _NO_DENSE_OUTPUT
        + _function("spread", spread)
    )
    work = 200 * len(y) + 60 * starts[-1] + algebra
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
    spread = [_EACH, "    w[NOISE + i] *= h if GAPS or h < 1e-9 * abs(t) else 0.0"]
    source = (
        _function("attempt", attempt)
        + _NO_DENSE_OUTPUT
        + _function("spread", spread)
        + _function("unsuited", ["return False"], "bool")
    )
    programs: dict[str, Program] = {"scheme": dict(zip(program, step.in_h(program.values()), strict=True))}
    return Method(source, order, work=30 * len(step.updates), evaluations=1, floor=1e-30, programs=programs)


def _first(checks: Sequence[Check]) -> Expr:
    """The number of the first check that applies, from 1, or 0."""
    number = ZERO
    for k in range(len(checks), 0, -1):
        number = where(checks[k - 1].condition, k, number)
    return number


def _sum(weights: Sequence[float], at: Sequence[int]) -> str:
    return " + ".join(f"{float(weight)!r} * w[{k} + i]" for weight, k in zip(weights, at, strict=False) if weight)


def _function(name: str, lines: Sequence[str], result: str = "None") -> str:
    return f"@inlined\ndef {name}(w: Floats, ix: Ints, t: float, h: float) -> {result}:\n{block(lines, 1)}\n\n\n"
