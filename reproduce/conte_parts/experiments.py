"""Section 5: Tables 2 and 3, Figures 1 to 7, and what the text says of them."""

from __future__ import annotations

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Model, Solution, solve
from nsfd_core.analysis.audit.elementary import stability_changes
from nsfd_core.analysis.audit.order import observed_orders
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import symbols_in, walk
from nsfd_core.expr.numeric import Array
from reproduce.conte_parts.model import BANGLADESH, SETS
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.points import endemic_point
from reproduce.frame.report import Report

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
# Each is the norm of the error, then the norm of the reference that divides it.
_NORMS = {"‖e‖∞/‖y‖∞": (np.inf, np.inf), "‖e‖∞/‖y‖₁": (np.inf, 1), "‖e‖₁/‖y‖₁": (1, 1), "‖e‖₂/‖y‖₂": (2, 2)}
_NEAR = "a start 1% above E* in each state"


def table_2(report: Report) -> None:
    point, steps = endemic_point(BANGLADESH), np.array([float(h) for h in _TABLE_2])
    radii = [StepMap(BANGLADESH, method).spectral_radius(point, steps) for method in ("euler", "conte-10")]
    report.printed_table(
        2,
        "The spectral radius of one step's Jacobian at E*.",
        "h",
        list(_TABLE_2),
        ["Radius of Euler", "Radius of scheme (10)"],
        list(_TABLE_2.values()),
        np.transpose(radii),
    )
    for method in ("euler", "rk4"):
        changes = stability_changes(StepMap(BANGLADESH, method), point.tolist(), h=(steps[0], steps[-1]))
        report.holds(
            f"section5-{method}-unstable",
            "Section 5",
            f"{NAMES[method]} is not elementary stable.",
            bool(changes),
            computed=min(changes, default=None),
            digits=8,
            note=" ".join(f"Its spectral radius at E* crosses 1 at h = {h:.6g}." for h in changes),
        )


def table_3(report: Report) -> None:
    steps, methods = [float(h) for h in _TABLE_3], ("conte-16", "conte-10")
    errors = {method: [_end_errors(method, h) for h in steps] for method in methods}
    own = dict(zip(methods, _NORMS, strict=False))
    report.printed_table(
        3,
        f"The error at t = {UNTIL:g}. The paper names no norm. The first column comes back in {own['conte-16']} "
        f"and the second in {own['conte-10']}, where e is the error and y the reference.",
        "h",
        list(_TABLE_3),
        [f"Error of {NAMES[method]}" for method in methods],
        list(_TABLE_3.values()),
        [[errors[method][k][own[method]] for method in methods] for k in range(len(steps))],
        digits=6,
        options=lambda _, j: {"assuming": f"the norm {own[methods[j]]}"},
    )
    report.table(
        "norms",
        "Both schemes in each of four norms. In any one of them the errors agree to three digits.",
        ["norm", "scheme", *(f"h = {h}" for h in _TABLE_3)],
        [[norm, NAMES[method], *(error[norm] for error in errors[method])] for norm in _NORMS for method in methods],
        digits=6,
    )
    ratios = [ours[n] / theirs[n] for theirs, ours in zip(*errors.values(), strict=True) for n in _NORMS]
    report.holds(
        "section5-lower-error",
        "Section 5",
        "Scheme (10) has a slightly lower error than scheme (16).",
        max(ratios) < 1,
        computed=ratios[0],
        digits=6,
        note=f"With one norm for both, the error of (10) is {min(ratios):.4f} to {max(ratios):.4f} times that of (16), "
        "over four norms and the four steps. The lead in Table 3 is the change of norm between its columns.",
    )
    order = observed_orders(steps, [error[own["conte-10"]] for error in errors["conte-10"]])[-1]
    report.holds(
        "section5-first-order",
        "Section 5",
        "Scheme (10) is of first order: halving h halves the error.",
        abs(order - 1) < 0.05,
        computed=order,
        digits=4,
        note=f"The order between the last two rows of Table 3 is {order:.3f}.",
    )
    report.table(
        "denominator",
        "The error of (10) under the paper's denominator, and under the one that suits the conservation law (7).",
        ["denominator", f"{own['conte-16']} at h = 2"],
        [
            [name, _end_errors("conte-10", 2, phi)[own["conte-16"]]]
            for name, phi in (("(1 − exp(−αkh))/(αk)", None), ("(exp(μh) − 1)/μ", "h*exprel(mu*h)"))
        ],
        digits=3,
    )


def figure_1(report: Report) -> None:
    t = np.append(np.arange(0, 20, 0.25), np.arange(20, UNTIL + 1, 4))
    right = reference(BANGLADESH, t)
    panels = [_panel(state, [Curve(t, y, colour="reference")]) for state, y in zip("SIR", right, strict=True)]
    report.figure(1, "The reference solution.", *panels)


def figure_2(report: Report) -> None:
    _explosion(report, 2, BANGLADESH, "euler")


def figure_3(report: Report) -> None:
    runs = [solve(BANGLADESH, (0, UNTIL), method, h=2) for method in ("euler", "conte-10")]
    right = reference(BANGLADESH, runs[0].t)[1]
    fine = np.arange(0, 100.1, 0.25)
    limits = (0.98 * right.min(), 1.01 * max(run["I"].max() for run in runs))
    panels = [
        Panel(
            "time t (days)",
            "I (millions)",
            [Curve(t, y, "reference"), Curve(run.t[run.t <= t[-1]], run["I"][run.t <= t[-1]], *_look(run))],
            ylim=limits,
        )
        for t, y in ((runs[0].t, right), (fine, reference(BANGLADESH, np.append(fine, UNTIL))[1, :-1]))
        for run in runs
    ]
    report.figure(3, "I at h = 2: the whole run above, its first 100 days below.", *panels)
    euler, nonstandard = (peak_error(run["I"], right) for run in runs)
    report.holds(
        "figure3-euler",
        "Figure 3",
        "At h = 2 Euler's solution is totally different from the exact one.",
        euler > 0.5,
        computed=euler,
        digits=4,
        note=f"Read as: its error in I exceeds half the peak. The error is at most {euler:.1%} of the peak, in a "
        f"zigzag that dies out. It looks large in a plot because I itself varies by only "
        f"{np.ptp(right) / right.max():.1%}.",
    )
    report.holds(
        "figure3-nonstandard",
        "Figure 3",
        "At h = 2 scheme (10) is accurate.",
        nonstandard < 0.05,
        computed=nonstandard,
        digits=4,
        note=f"Read as: its error in I is under 5% of the peak. It is at most {nonstandard:.1%}.",
    )


def figure_4(report: Report) -> None:
    _explosion(report, 4, BANGLADESH, "rk4")


def figure_5(report: Report) -> None:
    run = solve(BANGLADESH, (0, UNTIL), "conte-10", h=4)
    right = reference(BANGLADESH, run.t)
    report.figure(5, "Scheme (10) at h = 4.", *_beside(run, right))
    error = peak_error(run.y, right)
    report.holds(
        "figure5-qualitative",
        "Figure 5",
        "At h = 4 scheme (10) follows the exact solution well.",
        error < 0.05 and run.y.min() > 0,
        computed=error,
        digits=4,
        note=f"Read as: positive, and within 5% of each state's peak. The largest error is {error:.1%}.",
    )


def figure_6(report: Report) -> None:
    _explosion(report, 6, _near_endemic(), "rk4", _NEAR)


def figure_7(report: Report) -> None:
    model, point = _near_endemic(), endemic_point(BANGLADESH)
    run = solve(model, (0, UNTIL), "conte-10", h=4)
    report.figure(7, f"Scheme (10) at h = 4, from {_NEAR}.", *_beside(run, reference(model, run.t), point))
    left = np.abs(run.y[:, -1] / point - 1).max()
    report.holds(
        "figure7-converges",
        "Figure 7",
        "From near E*, scheme (10) at h = 4 tends to E*.",
        left < 1e-6,
        assuming=_NEAR,
        note=f"At t = {UNTIL:g} no state differs from E* by more than {left:.2g} of its value.",
    )


def large_steps(report: Report) -> None:
    steps = (10, 25, 100, 1000)
    for country, model in SETS.items():
        runs = {h: solve(model, (0, 200 * h), "conte-16", h=h, on_failure="keep").y for h in steps}
        failures = [(h, int(np.argmax((y < 0).any(axis=0)))) for h, y in runs.items() if y.min() < 0]
        report.holds(
            f"section5-16-positive-{country.lower()}",
            "Section 5",
            f"Scheme (16) stays positive at very large steps for {country}.",
            not failures,
            note=f"We ran 200 steps from the paper's start at h = {', '.join(map(str, steps))}. "
            + (" ".join(f"At h = {h} step {k} is negative." for h, k in failures) or "None was negative."),
        )


def cost(report: Report) -> None:
    def operations(method: str) -> int:
        step = StepMap(BANGLADESH, method)
        nodes = walk(step.updates or ())
        return sum(bool(node.args) and not symbols_in(node).isdisjoint(step.y) for node in nodes)

    ours, euler, rk4 = map(operations, ("conte-10", "euler", "rk4"))
    report.holds(
        "section4-cost",
        "Section 4",
        "Scheme (10) is explicit, and costs the same as Euler.",
        0 < ours < 1.5 * euler,
        computed=ours / euler,
        note="Read as: within half as much again. Leaving out what is the same in every step, a step takes "
        f"{ours} arithmetic operations, against {euler} for Euler and {rk4} for RK4.",
    )


def _end_errors(method: str, h: float, denominator: str | None = None) -> dict[str, float]:
    right = reference(BANGLADESH, [UNTIL])[:, 0]
    error = solve(BANGLADESH, (0, UNTIL), method, h=h, t_eval=[UNTIL], denominator=denominator).y[:, 0] - right
    return {name: float(np.linalg.norm(error, e) / np.linalg.norm(right, y)) for name, (e, y) in _NORMS.items()}


def _near_endemic() -> Model:
    return BANGLADESH.replace(initial=dict(zip("SIR", 1.01 * endemic_point(BANGLADESH), strict=True)))


def _explosion(report: Report, figure: int, model: Model, method: str, assuming: str = "") -> None:
    run = solve(model, (0, UNTIL), method, h=4, on_failure="keep")
    far = np.abs(run.y).max(axis=0) > 100 * sum(model.y0)
    last = int(np.argmax(far)) if far.any() else len(far) - 1
    shown = Solution(run.t[: last + 1], run.y[:, : last + 1], model, method)
    origin = f", from {assuming}" if assuming else ""
    caption = f"{NAMES[method]} at h = 4{origin}, until a state is 100 times the whole population."
    right = reference(model, shown.t)
    error = Curve(shown.t[1:], np.abs(shown.y - right).max(axis=0)[1:], *_look(shown))
    growth = Panel("time t (days)", "largest error (millions)", [error], yscale="log")
    report.figure(figure, caption, *_beside(shown, right), growth)
    negative = run.t[(run.y < 0).any(axis=0)]
    report.holds(
        f"figure{figure}-explodes",
        f"Figure {figure}",
        f"{NAMES[method]} explodes at h = 4{', even from near E*' if assuming else ''}.",
        run.failure is not None,
        assuming=assuming,
        note=(f"It is negative at t = {negative[0]:g}. " if negative.size else "")
        + f"Its last finite value is at t = {run.t[-1]:g}.",
    )


def _beside(run: Solution, right: Array, point: Array | None = None) -> list[Panel]:
    """A panel for each state, with the reference and perhaps the equilibrium."""
    panels = []
    for i, state in enumerate(run.states):
        curves = [Curve(run.t, right[i], "reference"), Curve(run.t, run.y[i], *_look(run))]
        if point is not None:
            curves.append(Curve(run.t[[0, -1]], point[[i, i]], "E*", "guide", ":"))
        panels.append(_panel(state, curves))
    return panels


def _look(run: Solution) -> tuple[str, str, str]:
    return NAMES[run.method], run.method, ".-" if len(run.t) < 100 else "--"


def _panel(state: str, curves: list[Curve]) -> Panel:
    return Panel("time t (days)", f"{state} (millions)", curves)
