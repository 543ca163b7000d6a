"""The experiments of Section 4: Table 2 and Figures 5 to 8."""

from __future__ import annotations

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw

from baselines.reference import reference
from nsfd_core import Model, load_model, solve
from nsfd_core.expr.numeric import Array
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.machine import best_seconds
from reproduce.frame.numbers import rounds_to
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report
from reproduce.frame.spread import spread
from reproduce.frame.tables import Table

STEP, UNTIL = 2.0, 200.0
ENDEMIC = load_model("mm-sir")
SUBCRITICAL = ENDEMIC.replace({"mu": 0.2, "gamma": 0.1})
SETS = {"R0 > 1": ENDEMIC, "R0 < 1": SUBCRITICAL}
SCHEMES = {"chapwanya-42": "scheme (42)", "chapwanya-51": "scheme (51)"}
START = "the start (300, 500, 200)"

_ILLUSTRATE = "Figures 5, 6, 7 and 8 illustrate Theorem 5"
_TIMES, _GRID = np.arange(0, UNTIL + 1, 20), np.arange(0, UNTIL + 1, STEP)  # the rows of Table 2, and every step
_COLUMNS = [(label, scheme) for label in SETS for scheme in SCHEMES]
_TABLE_2 = [
    ["500", "500", "500", "500"],
    ["293.8048", "298.1990", "27.4599", "20.6642"],
    ["217.8604", "225.2046", "2.1706", "1.2624"],
    ["186.1466", "196.2524", "0.1785", "0.0627"],
    ["172.8557", "185.7154", "0.0147", "0.0006"],
    ["167.9855", "183.3749", "0.0012", "0.0000"],
    ["166.9604", "184.3909", "0.0001", "0.0000"],
    ["167.5036", "186.3452", "0.0000", "0.0000"],
    ["168.4890", "188.1366", "0.0000", "0.0000"],
    ["169.4146", "189.4034", "0.0000", "0.0000"],
    ["170.1108", "190.1506", "0.0000", "0.0000"],
]
_INPUTS = {(0, 0), (0, 1), (0, 2), (0, 3), (1, 0)}  # the row of t = 0, and the cell from which we infer S0


def start(report: Report) -> None:
    """Add the table that shows how we found the initial values of Table 2, which the paper does not give.

    The table's first row gives I0. If the population starts at K, one more cell determines S0.
    """
    I0, cell = float(_TABLE_2[0][0]), float(_TABLE_2[1][0])
    others = ENDEMIC.parameters["K"] - I0

    def initial(S0: float) -> dict[str, float]:
        return {"S": S0, "I": I0, "R": others - S0}

    def residual(S0: float) -> float:
        return solve(ENDEMIC, (0, _TIMES[1]), "chapwanya-42", h=STEP, initial=initial(S0))["I"][-1] - cell

    fitted = brentq(residual, 0, others)
    candidates = [round(fitted) + offset for offset in (-1, 0, 1)]
    rows = [[S0, residual(S0) + cell, _reproduced(_infected(initial(S0)))] for S0 in candidates]
    report.table(
        "start",
        f"How we found the start. Table 2 gives I0 = {I0:g}, and we take S0 + I0 + R0 = K. Its first computed cell, "
        f"{cell}, is then met by S0 = {fitted:.7g}. The other cells test that value.",
        ["S0", "I(20) by scheme (42), R0 > 1", f"other numbers of Table 2 met, of {np.size(_TABLE_2) - len(_INPUTS)}"],
        rows,
        digits=7,
    )


def table_2(report: Report) -> None:
    computed = _infected()
    overflowed, overflow = _with_overflow(SUBCRITICAL)

    def cause(i: int, j: int) -> dict[str, str]:
        printed = _TABLE_2[i][j]
        only_with_overflow = rounds_to(overflowed[i], printed) and not rounds_to(computed[i, j], printed)
        if _COLUMNS[j] == ("R0 < 1", "chapwanya-51") and only_with_overflow:
            return {
                "note": f"The printed values are reproduced if x·exp(x) overflows, as it does from t = {overflow:g}, "
                "and the infection term is then dropped. Both are guesses of ours."
            }
        return {}

    report.printed_table(
        2,
        "The number of infected, I_k, by the two SIR schemes at Δt = 2. The paper gives no start, so we "
        "[found one](#the-sir-model) from the cells marked as inputs.",
        "t",
        [f"{t:g}" for t in _TIMES],
        [f"I by {SCHEMES[scheme]}, {label}" for label, scheme in _COLUMNS],
        _TABLE_2,
        computed,
        assuming=START,
        options=cause,
        inputs=_INPUTS,
        quote="Table of Ik solution for large k",
    )
    remark = "We had to infer the initial values. An overflow would explain the other three numbers."
    report.feature(2, "the values of I_k", remark)
    report.table(
        "overflow",
        "The last column of Table 2 again. Scheme (51) takes W(x·exp(x)) with x = bS/(1 + bI + bR), and x nears 1000 "
        f"as the disease fades. Typed as printed, x·exp(x) overflows in double precision from t = {overflow:g}. "
        "If, as a further guess, the infection term is dropped from then on, every printed number is reproduced.",
        ["t", "published", "with the overflow", "without it"],
        [[t, _TABLE_2[i][-1], overflowed[i], computed[i, -1]] for i, t in enumerate(_TIMES)],
        digits=6,
    )
    endemic, subcritical = (reference(model, _TIMES)[1] for model in SETS.values())
    report.table(
        "table2-reference",
        "The model's own I beside the schemes of Table 2. At Δt = 2 both lag well behind it.",
        ["t", *(f"{what}, {label}" for label in SETS for what in ("reference", "(42)", "(51)"))],
        np.column_stack([_TIMES, endemic, computed[:, :2], subcritical, computed[:, 2:]]).tolist(),
        digits=7,
    )


def figures_5_and_6(report: Report) -> None:
    S, I, R = (_panel(SUBCRITICAL, state) for state in "SIR")
    report.figure(5, "S and I by both schemes for R0 < 1, until they level off.", S, I)
    report.figure(6, "R by both schemes for R0 < 1.", R)
    K = SUBCRITICAL.parameters["K"]
    distances = {
        name: max(np.abs(_run(model, scheme)[:, -1] - (K, 0, 0)).max() for scheme in SCHEMES)
        for name, model in _starts(SUBCRITICAL).items()
    }
    report.depends(
        "figure5-disease-free",
        "Figure 5",
        "For R0 < 1 both schemes tend to the disease-free point (Figures 5 and 6).",
        {name: distance < 1e-6 * K for name, distance in distances.items()},
        quote=_ILLUSTRATE,
        note=f"At t = {UNTIL:g} no state is further from it than {max(distances.values()):.2g}.",
    )
    (error_42, error_51), (endemic_42, endemic_51) = _errors_in_I(SUBCRITICAL), _errors_in_I(ENDEMIC)
    report.holds(
        "section4-51-fading",
        "Section 4",
        "Scheme (51) performs especially well for R0 < 1.",
        error_51 < error_42,
        quote="The performance of the exact related scheme (51) seems to be excellent when",
        assuming=START,
        confirmed_by=[claim for claim in report.claims.values() if claim.source == "Table 2"],
        threshold="it is nearer to the model than (42)",
        rival=("(51) for R0 > 1, which the paper does not praise", endemic_51 < endemic_42),
        note=f"Its largest error in I is {error_51:.3g}, against {error_42:.3g}. "
        "Table 2 overstates the lead from t = 60 on.",
    )


def figures_7_and_8(report: Report) -> None:
    endemic = endemic_point(ENDEMIC)
    S, I, R = (_panel(ENDEMIC, state, value) for state, value in zip("SIR", endemic, strict=True))
    caption = "by both schemes for R0 > 1, with the endemic point in grey."
    report.figure(7, f"S and I {caption}", S, I)
    report.figure(8, f"R {caption}", R)
    scheme = "chapwanya-42"  # scheme (51) is judged under Theorem 5 (3.2)
    end = final_state(ENDEMIC, scheme)
    report.depends(
        "figure7-endemic-42",
        "Figure 7",
        f"For R0 > 1 {SCHEMES[scheme]} tends to the endemic point (Figures 7 and 8).",
        {name: np.allclose(final_state(model, scheme), endemic, rtol=1e-6) for name, model in _starts(ENDEMIC).items()},
        quote=f"{_ILLUSTRATE} when the schemes (41) and (50) are used",
        computed=end[1],
        note=f"From {in_brackets(ENDEMIC.y0)} it settles on {in_brackets(end)}; the point is {in_brackets(endemic)}.",
    )


def run_time(report: Report) -> None:
    report.measured(
        "section5-run-time",
        "Section 5",
        "A typical run takes less than 2 seconds.",
        published="2",
        quote="a typical run requiring less than 2 seconds of computation time",
    )

    def seconds(scheme: str) -> float:
        return best_seconds(functools.partial(solve, ENDEMIC, (0, UNTIL), scheme, h=STEP), 3)

    caption = "CPU seconds for one run of Table 2 through `solve`, the best of three."
    header = ["scheme", "published", "ours"]
    report.timing(lambda: Table("run", caption, header, [[name, "< 2", seconds(s)] for s, name in SCHEMES.items()], 2))


def final_state(model: Model, scheme: str, h: float = STEP, until: float = 1000) -> Array:
    """The scheme's state after the whole number of steps that comes nearest to the time `until`."""
    end = h * round(until / h)
    return solve(model, (0, end), scheme, h=h, t_eval=[end]).y[:, -1]


def _starts(model: Model) -> dict[str, Model]:
    """The model with the initial values of Table 2, and with eight others in the feasible set, keyed by name."""
    others = spread({"S": (10, 500), "I": (1, 300), "R": (1, 200)}, 8)
    return {f"the start {in_brackets(m.y0)}": m for m in (model, *(model.replace(initial=start) for start in others))}


def _errors_in_I(model: Model) -> list[float]:
    """The largest errors in I of the schemes (42) and (51)."""
    return [np.abs(_run(model, scheme)[1] - reference(model, _GRID)[1]).max() for scheme in SCHEMES]


@functools.cache
def _run(model: Model, scheme: str) -> Array:
    return solve(model, (0, UNTIL), scheme, h=STEP).y


def _panel(model: Model, state: str, endemic: float | None = None) -> Panel:
    """A panel of one state by both schemes and the reference solution, with a line at its `endemic` value if given."""
    i, fine = model.states.index(state), np.linspace(0, UNTIL, 801)
    curves = [Curve(fine, reference(model, fine)[i], "reference")]
    curves += [
        Curve(_GRID, _run(model, scheme)[i], name, scheme, style)
        for (scheme, name), style in zip(SCHEMES.items(), ("--", "-."), strict=True)
    ]
    if endemic is not None:
        curves.append(Curve([0, UNTIL], [endemic, endemic], "endemic point", "guide"))
    return Panel("time t", f"{state} (individuals)", curves, xlim=None if endemic else (0, 60))


def _infected(initial: dict[str, float] | None = None) -> Array:
    """Our values for the cells of Table 2."""
    runs = [solve(SETS[s], (0, UNTIL), scheme, h=STEP, t_eval=_TIMES, initial=initial) for s, scheme in _COLUMNS]
    return np.column_stack([run["I"] for run in runs])


def _reproduced(table: Array) -> int:
    return sum(rounds_to(table.item(i, j), _TABLE_2[i][j]) for i, j in np.ndindex(table.shape) if (i, j) not in _INPUTS)


def _with_overflow(model: Model) -> tuple[Array, float]:
    """I at the times of Table 2 by a naive coding of scheme (51), and the time at which that coding first overflows.

    It imitates the fault that we guess lies behind the table's last column: the argument (46) of Lambert's W is
    computed as printed, and a step in which it overflows infects nobody.
    """
    a, b, K, mu, gamma = (model.parameters[name] for name in ("a", "b", "K", "mu", "gamma"))
    S, I, R = model.y0
    infected, overflows = [I], []
    for t in _GRID[:-1]:
        D = 1 + b * I + b * R
        x, c = b * S / D, a * I / D
        phi = -np.expm1(-c * STEP) / c
        with np.errstate(over="ignore"):
            argument = x * np.exp(x) * np.exp(-c * STEP)
        if np.isinf(argument):
            overflows.append(t)
        W = x if np.isinf(argument) else lambertw(argument).real
        S = (mu * K * phi + D / b * W) / (1 + mu * phi)
        I = (I + D / b * (x - W)) / (1 + (mu + gamma) * phi)
        R = (R + gamma * phi * I) / (1 + mu * phi)
        infected.append(I)
    return np.interp(_TIMES, _GRID, infected), min(overflows)
