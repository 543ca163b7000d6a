"""Section 5: Tables 2 and 3, Figures 1 to 7, and what the text says of them."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from baselines.reference import reference
from nsfd_core import Model, Solution, solve
from nsfd_core.analysis.audit.elementary import stability_changes
from nsfd_core.analysis.audit.order import observed_orders
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.numeric import Array
from reproduce.conte_parts.model import BANGLADESH, SETS
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import endemic_point, in_brackets
from reproduce.frame.report import Report
from reproduce.frame.shared import Accuracy, operations, trial
from reproduce.frame.spread import spread

UNTIL = 2000.0
NAMES = {"euler": "Euler", "rk4": "RK4", "conte-10": "scheme (10)", "conte-16": "scheme (16)"}

_TABLE_2 = {
    "0.0625": ["0.9997", "0.9997"],
    "0.125": ["0.9993", "0.9993"],
    "0.25": ["0.9987", "0.9987"],
    "0.5": ["0.9973", "0.9973"],
    "1": ["0.9946", "0.9946"],
    "2": ["0.9892", "0.9893"],
    "4": ["2.6821", "0.9789"],
    "8": ["6.3642", "0.9586"],
}
_TABLE_3 = {
    "2": ["1.0412e-4", "6.0582e-5"],
    "1": ["5.1485e-5", "2.9956e-5"],
    "0.5": ["2.5600e-5", "1.4895e-5"],
    "0.25": ["1.2764e-5", "7.4267e-6"],
}
# The relative errors that we try for Table 3, each as (norm of the error, norm of the reference solution).
_NORMS = {"‖e‖∞/‖y‖∞": (np.inf, np.inf), "‖e‖∞/‖y‖₁": (np.inf, 1), "‖e‖₁/‖y‖₁": (1, 1), "‖e‖₂/‖y‖₂": (2, 2)}
_NEAR = r"a start 1% above E\* in each state"
_I_SETTLED = 24  # the day by which I has reached its equilibrium value


def table_2(report: Report) -> None:
    point, steps = endemic_point(BANGLADESH), np.array([float(h) for h in _TABLE_2])
    radii = [
        [row.radius for row in trial(BANGLADESH, method, UNTIL, point).rows(steps.tolist())]
        for method in ("euler", "conte-10")
    ]
    report.printed_table(
        2,
        "The spectral radius of one step's Jacobian at the endemic point E\\*, for Bangladesh.",
        "h",
        list(_TABLE_2),
        ["Radius of Euler", "Radius of scheme (10)"],
        list(_TABLE_2.values()),
        np.array(radii, dtype=float).T,
        quote="Spectral radius … of the Jacobian matrix with respect to the equilibrium point",
    )
    report.feature(2, "the spectral radius")
    for method, subject in (("euler", "the explicit Euler scheme"), ("rk4", "also the RK4")):
        changes = stability_changes(StepMap(BANGLADESH, method), point.tolist(), h=(steps[0], steps[-1]))
        report.holds(
            f"section5-{method}-unstable",
            "Section 5",
            f"{NAMES[method]} is not elementary stable.",
            bool(changes),
            computed=min(changes, default=None),
            digits=8,
            note=" ".join(f"Its spectral radius at E* crosses 1 at h = {h:.6g}." for h in changes),
            quote=f"{subject} is not elementary stable",
        )


def table_3(report: Report) -> None:
    steps, methods = [float(h) for h in _TABLE_3], ("conte-16", "conte-10")
    errors = {method: [_end_errors(method, h) for h in steps] for method in methods}
    norm_of = dict(zip(methods, _NORMS, strict=False))
    cells = report.printed_table(
        3,
        f"The error at t = {UNTIL:g}, which halves with h. The paper names no norm. The table is reproduced only if "
        "its two columns use different norms, in which e is the error and y the reference solution.",
        "h",
        list(_TABLE_3),
        [f"Error of {NAMES[method]}" for method in methods],
        list(_TABLE_3.values()),
        [[errors[method][k][norm_of[method]] for method in methods] for k in range(len(steps))],
        digits=6,
        options=lambda _, j: {"assuming": f"the norm {norm_of[methods[j]]}"},
        quote="Global error at t = 2000 by the nonstandard method (16) and our NSFD method (10)",
    )
    remark = "The paper names no norm, and each column needs a different one."
    report.feature(3, "the error as the step is halved", remark)
    report.table(
        "norms",
        "The errors of Table 3 in each of four norms. In any one of them the two schemes agree to three digits.",
        ["norm", "scheme", *(f"h = {h}" for h in _TABLE_3)],
        [[norm, NAMES[method], *(error[norm] for error in errors[method])] for norm in _NORMS for method in methods],
        digits=6,
    )
    ratios = [ours[n] / theirs[n] for theirs, ours in zip(*errors.values(), strict=True) for n in _NORMS]
    by_state = np.array([np.abs(_end_error("conte-10", h) / _end_error("conte-16", h)) for h in steps])
    report.holds(
        "section5-lower-error",
        "Section 5",
        "At t = 2000, scheme (10) has a lower error than scheme (16), in some state and at some step of Table 3.",
        by_state.min() < 1,
        quote="our NSFD method gives a slightly lower error than the other nonstandard scheme",
        assuming="the denominator (11) for (16)",
        confirmed_by=[cell for row in cells for cell in row],
        computed=ratios[0],
        digits=6,
        note=f"In each of S, I and R, and at each step, the error of (10) is at least {by_state.min():.4f} times that "
        f"of (16). So no norm that grows with each of them gives it a lead; in our four the ratio is "
        f"{min(ratios):.4f} to {max(ratios):.4f}. The lead in Table 3 comes from its two norms.",
    )
    order = observed_orders(steps, [error[norm_of["conte-10"]] for error in errors["conte-10"]])[-1]
    report.holds(
        "section5-first-order",
        "Section 5",
        "Scheme (10) is of first order: halving h halves the error.",
        abs(order - 1) < 0.05,
        computed=order,
        digits=4,
        threshold="an order within 0.05 of 1",
        note=f"The order between the last two rows of Table 3 is {order:.3f}.",
        quote="halving the step-size, the global error becomes two times smaller",
    )
    denominators, norm = {"(1 − exp(−αkh))/(αk)": None, "(exp(μh) − 1)/μ": "h*exprel(mu*h)"}, norm_of["conte-16"]
    report.table(
        "denominator",
        "The error of (10) under the paper's denominator, and under the one that suits the conservation law (7).",
        ["denominator", f"{norm} at h = 2"],
        [[name, _end_errors("conte-10", 2, phi)[norm]] for name, phi in denominators.items()],
        digits=3,
    )


def figure_1(report: Report) -> None:
    t = np.append(np.arange(0, 20, 0.25), np.arange(20, UNTIL + 1, 4))
    right = reference(BANGLADESH, t)
    panels = [_panel(state, [Curve(t, y, colour="reference")]) for state, y in zip("SIR", right, strict=True)]
    report.figure(1, "The reference solution.", *panels)


def figure_3(report: Report) -> None:
    runs = [solve(BANGLADESH, (0, UNTIL), method, h=2) for method in ("euler", "conte-10")]
    right = reference(BANGLADESH, runs[0].t)[1]
    fine = np.arange(0, 100.1, 0.25)
    limits = (0.98 * right.min(), 1.01 * max(run["I"].max() for run in runs))
    panels = [
        Panel(
            "time t (days)",
            "I (millions)",
            [Curve(t, y, "reference"), Curve(run.t[run.t <= t[-1]], run["I"][run.t <= t[-1]], *_label_and_style(run))],
            ylim=limits,
        )
        for t, y in ((runs[0].t, right), (fine, reference(BANGLADESH, np.append(fine, UNTIL))[1, :-1]))
        for run in runs
    ]
    report.figure(3, "I at h = 2, by Euler and by scheme (10). The lower panels show the first 100 days.", *panels)
    euler, nonstandard = (np.abs(run["I"] - right).max() / np.ptp(right) for run in runs)
    criterion = "half the range of the exact I, which is what a plot of I shows"
    report.holds(
        "figure3-euler",
        "Figure 3",
        "At h = 2 Euler's I is far from the exact one.",
        euler > 0.5,
        quote="continues to be totally different from the exact one",
        threshold=f"an error above {criterion}",
        computed=euler,
        digits=4,
        note=f"The error reaches {euler:.0%} of that range, in a zigzag that dies out. "
        f"The range is {np.ptp(right) / right.max():.1%} of the peak.",
    )
    report.holds(
        "figure3-nonstandard",
        "Figure 3",
        "At h = 2 scheme (10) is accurate.",
        nonstandard <= 0.5,
        quote="our NSFD method provides in the same case an accurate solution",
        threshold=f"an error below {criterion}",
        rival=("Euler", euler <= 0.5),
        computed=nonstandard,
        digits=4,
        note=f"The error is at most {nonstandard:.0%} of that range.",
    )


def figure_5(report: Report) -> None:
    run = solve(BANGLADESH, (0, UNTIL), "conte-10", h=4)
    report.figure(5, "Scheme (10) at h = 4.", *_state_panels(run), _error_panel(run))

    def error(other: Solution) -> float:
        """The largest error in any state, as a fraction of that state's range. Figure 3 uses the same measure."""
        if other.failure:
            return np.inf
        exact = reference(BANGLADESH, other.t)
        return float((np.abs(other.y - exact).max(axis=1) / np.ptp(exact, axis=1)).max())

    def follows(other: Solution) -> bool:
        return error(other) <= 0.5 and bool(other.y.min() > 0)

    rivals = [solve(BANGLADESH, (0, UNTIL), method, h=h, on_failure="keep") for method, h in (("rk4", 4), ("euler", 2))]
    report.holds(
        "figure5-qualitative",
        "Figure 5",
        "At h = 4 scheme (10) follows the exact solution well.",
        follows(run),
        computed=error(run),
        digits=4,
        threshold="positive, and with an error below half of each state's range, as for Figure 3",
        rival=("RK4 at h = 4 and Euler at h = 2", any(map(follows, rivals))),
        note=f"The largest error is {error(run):.0%} of a state's range.",
        quote="reproduces very well the qualitative behavior of the exact solution",
    )


def figure_7(report: Report) -> None:
    model, point = _near_endemic(), endemic_point(BANGLADESH)
    run = solve(model, (0, UNTIL), "conte-10", h=4)
    distance = Curve(run.t, np.abs(run.y.T / point - 1).max(axis=1), *_label_and_style(run))
    decay = Panel("time t (days)", "largest relative distance from E*", [distance], yscale="log")
    S, _, R = _state_panels(run, point)
    early = Solution(run.t[run.t <= _I_SETTLED], run.y[:, run.t <= _I_SETTLED], model, run.method)
    I = _state_panels(early, point)[1]
    caption = f"Scheme (10) at h = 4, from {_NEAR}. I settles much sooner, so its panel shows only {_I_SETTLED} days."
    report.figure(7, caption, S, I, R, decay)
    distances = {
        name: np.abs(solve(near, (0, 2 * UNTIL), "conte-10", h=4).y[:, -1] / point - 1).max()
        for name, near in _starts_near_endemic().items()
    }
    report.depends(
        "figure7-converges",
        "Figure 7",
        "From near E*, scheme (10) at h = 4 tends to E*.",
        {name: final < 1e-6 for name, final in distances.items()},
        quote="by doing the same thing with our NSFD method, the numerical solution tends exactly to E*",
        threshold=f"by t = {2 * UNTIL:g} each state is within 1e-6 of its value at E*",
    )


def large_steps(report: Report) -> None:
    steps = (8, 20, 25, 100, 1000)
    others = spread({"S": (20, 250), "I": (1e-4, 0.1), "R": (1e-4, 0.1)}, 5)
    for country, model in SETS.items():
        starts = [model, *(model.replace(initial=start) for start in others if model is not BANGLADESH)]
        positive = {
            (h, start.y0): solve(start, (0, 200 * h), "conte-16", h=h, on_failure="keep").y.min() >= 0
            for h in steps
            for start in starts
        }
        safe = [h for h in steps if all(positive[h, start.y0] for start in starts)]
        report.depends(
            f"section5-16-positive-{country.lower()}",
            "Section 5",
            f"Scheme (16) stays positive at very large steps for {country}.",
            {f"h = {h}" + f" from {in_brackets(y0)}" * (len(starts) > 1): holds for (h, y0), holds in positive.items()},
            quote="the positivity is still preserved for very large step-sizes, "
            "for both pairs of parameters in Table 1",
            note=f"The paper names no step, and its largest is 8. We ran 200 steps at "
            f"h = {', '.join(map(str, steps))}."
            + (f" Every run is positive at h = {', '.join(map(str, safe))}." if 0 < len(safe) < len(steps) else ""),
        )


def abstract(report: Report, errors: Mapping[str, Accuracy]) -> None:
    quote = "Numerical simulations testify the best performance of the proposed scheme"
    report.follows(
        "abstract-best-standard",
        "Abstract",
        "Scheme (10) performs better than Euler and RK4 by the paper's measure, which is stability at large steps.",
        "figure2-explodes",
        "figure4-explodes",
        "figure5-qualitative",
        quote=f"{quote} with respect to the related Standard Finite Difference (SFD) method … RK4",
    )
    report.follows(
        "abstract-best-nonstandard",
        "Abstract",
        "Scheme (10) performs better than (16) by the paper's measure, which is the error.",
        "section5-lower-error",
        quote="the best performance of the proposed scheme … and another positivity-preserving nonstandard method",
        note="The lower error is the only advantage over (16) that the paper names, and it grants that (16) is as "
        "stable and as positive.",
    )
    ratios = np.divide(errors["conte-10"].errors, errors["rk4"].errors)
    report.comparison(
        "abstract-accuracy",
        "Abstract",
        f"The lead over RK4 is in stability, and not in accuracy. At {sum(ratios > 1)} of the {len(ratios)} steps in "
        f"the table above, RK4 has the smaller error; at the largest, h = 2, that of scheme (10) is {ratios[0]:.2g} "
        "times as large.",
    )


def cost(report: Report) -> None:
    ours, euler, rk4 = (operations(BANGLADESH, method) for method in ("conte-10", "euler", "rk4"))
    report.holds(
        "section4-cost",
        "Section 4",
        "Scheme (10) is explicit, and costs the same as Euler.",
        0 < ours < 1.5 * euler,
        quote="the proposed NSFD scheme is explicit and has the same cost as the related standard scheme",
        threshold="at most 1.5 times Euler's operations",
        rival=("RK4", rk4 < 1.5 * euler),
        computed=ours / euler,
        note=f"Leaving out what is the same in every step, a step takes {ours} arithmetic operations, against {euler} "
        f"for Euler and {rk4} for RK4.",
    )


def _end_error(method: str, h: float, denominator: str | None = None) -> Array:
    end = solve(BANGLADESH, (0, UNTIL), method, h=h, t_eval=[UNTIL], denominator=denominator).y
    return (end - reference(BANGLADESH, [UNTIL]))[:, 0]


def _end_errors(method: str, h: float, denominator: str | None = None) -> dict[str, float]:
    error, right = _end_error(method, h, denominator), reference(BANGLADESH, [UNTIL])[:, 0]
    return {name: float(np.linalg.norm(error, e) / np.linalg.norm(right, y)) for name, (e, y) in _NORMS.items()}


def _near_endemic(factors: ArrayLike = 1.01) -> Model:
    return BANGLADESH.replace(initial=dict(zip("SIR", np.multiply(factors, endemic_point(BANGLADESH)), strict=True)))


@functools.cache
def _starts_near_endemic() -> dict[str, Model]:
    factors = [[1.01] * 3, *(list(values.values()) for values in spread(dict.fromkeys("SIR", (0.9, 1.1)), 8))]
    return {f"E* times {in_brackets(each)}": _near_endemic(each) for each in factors}


def explosion(report: Report, figure: int, method: str, quote: str, near: bool = False) -> None:
    """Add Figure 2, 4 or 6, and its claim that `method` blows up at h = 4. With `near`, the run starts near E*."""
    model = _near_endemic() if near else BANGLADESH
    run = solve(model, (0, UNTIL), method, h=4, on_failure="keep")
    far = np.abs(run.y).max(axis=0) > 2 * sum(model.y0)
    last = int(np.argmax(far)) if far.any() else len(far) - 1
    shown = Solution(run.t[: last + 1], run.y[:, : last + 1], model, method)
    origin = f", from {_NEAR}" if near else ""
    caption = f"{NAMES[method]} at h = 4{origin}, until a state is twice the size of the whole population."
    report.figure(figure, caption, *_state_panels(shown), _error_panel(shown))
    negative = run.t[(run.y < 0).any(axis=0)]
    statement = f"{NAMES[method]} explodes at h = 4{', even from near E*' * near}."
    about = f"figure{figure}-explodes", f"Figure {figure}", statement
    note = f"In the figure's run the last finite value is at t = {run.t[-1]:g}."
    note += f" It is negative at t = {negative[0]:g}." if negative.size else ""
    if near:
        runs = {s: solve(m, (0, UNTIL), method, h=4, on_failure="keep") for s, m in _starts_near_endemic().items()}
        report.depends(*about, {s: each.failure is not None for s, each in runs.items()}, quote=quote, note=note)
    else:
        report.holds(*about, run.failure is not None, quote=quote, note=note)


def _state_panels(run: Solution, point: Array | None = None) -> list[Panel]:
    """A panel for each state of the run, with the reference solution and, if it is given, the equilibrium `point`."""
    t = np.union1d(run.t, np.linspace(0, min(run.t[-1], _I_SETTLED), 97))
    right, panels = reference(run.model, t), []
    for i, state in enumerate(run.states):
        curves = [Curve(t, right[i], "reference"), Curve(run.t, run.y[i], *_label_and_style(run))]
        if point is not None:
            curves.append(Curve(run.t[[0, -1]], point[[i, i]], "E*", "guide", ":"))
        panels.append(_panel(state, curves))
    return panels


def _error_panel(run: Solution) -> Panel:
    errors = np.abs(run.y - reference(run.model, run.t)).max(axis=0)
    return Panel("time t (days)", "largest error (millions)", [Curve(run.t, errors, *_label_and_style(run))])


def _label_and_style(run: Solution) -> tuple[str, str, str]:
    return NAMES[run.method], run.method, "o--" if len(run.t) < 100 else "--"


def _panel(state: str, curves: list[Curve]) -> Panel:
    negative = any(np.min(curve.y) < 0 for curve in curves)
    return Panel("time t (days)", f"{state} (millions)", curves, zero=negative)
