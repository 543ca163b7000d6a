"""Section 5: the closing claims on efficiency."""

from __future__ import annotations

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Model, solve
from nsfd_core.analysis.audit.elementary import stability_changes
from nsfd_core.analysis.compare.radius import rests_at
from nsfd_core.analysis.stepmap import StepMap
from reproduce.chapwanya_parts.kinetics import KINETICS, NONSTANDARD
from reproduce.chapwanya_parts.sir import SETS, STEP, UNTIL
from reproduce.frame.points import resting_points
from reproduce.frame.report import Report
from reproduce.frame.shared import OTHER_FIXED_POINT, operations
from reproduce.frame.tables import Cell

_STEPS = (0.01, 1000.0)
_PROBLEMS = {"the kinetics": (KINETICS, NONSTANDARD)} | {
    f"SIR with {label}": (model, ("chapwanya-42", "chapwanya-51")) for label, model in SETS.items()
}


def closing_claims(report: Report) -> None:
    errors: dict[tuple[str, str], float] = {}
    limits: dict[tuple[str, str], float] = {}
    rows: list[list[Cell]] = []
    for problem, (model, methods) in _PROBLEMS.items():
        for method in (*methods, "euler", "rk4"):
            error = errors[problem, method] = _error(model, method)
            limit = limits[problem, method] = _limit(model, method)
            stable: Cell = OTHER_FIXED_POINT if np.isnan(limit) else f"> {_STEPS[1]:g}" if np.isinf(limit) else limit
            rows.append([problem, report.label(method), operations(model, method), error, stable])
    report.table(
        "efficiency",
        f"The work of a step, the error at Δt = {STEP:g} relative to each state's peak, and the step up to which the "
        "model's stable equilibrium is a stable fixed point. A square root or a Lambert W counts as one operation.",
        ["problem", "method", "operations", "error", "stable up to Δt"],
        rows,
        digits=3,
    )
    longer = {
        problem: all(limits[problem, m] > 10 * limits[problem, "rk4"] for m in methods if m != "chapwanya-51")
        for problem, (_, methods) in _PROBLEMS.items()
    }
    standard = [limit for (_, method), limit in limits.items() if method in ("euler", "rk4")]
    report.holds(
        "section5-permissible-step",
        "Section 5",
        "Schemes (28)–(30) and (42) keep the equilibrium stable at far larger steps than standard schemes do.",
        all(longer.values()),
        quote="has very large permissible step size compared to standard schemes",
        threshold="ten times the limit of RK4",
        note=f"On the three problems Euler and RK4 turn unstable at Δt = {min(standard):.3g} to {max(standard):.3g}. "
        "Scheme (51) is left out, since it has a different fixed point.",
    )
    report.follows(
        "section5-efficient",
        "Section 5",
        "By the paper's own measure, the permissible step, the schemes are more efficient than standard ones.",
        "section5-permissible-step",
        quote="the designed schemes are very efficient compared to standard schemes",
    )
    nearer = [
        problem
        for problem, (_, methods) in _PROBLEMS.items()
        if errors[problem, "euler"] < min(errors[problem, method] for method in methods)
    ]
    report.comparison(
        "section5-error",
        "Section 5",
        "The paper measures efficiency by the permissible step, and not by the error. At its own Δt = 2, Euler is more "
        f"accurate than each of its nonstandard schemes on {' and on '.join(nearer) or 'none of the problems'}.",
    )
    pairs = {problem: [errors[problem, m] for m in methods] for problem, (_, methods) in _PROBLEMS.items()}
    del pairs["the kinetics"]
    report.holds(
        "section5-as-efficient",
        "Section 5",
        "On the SIR model, scheme (42) does as well as the exact-related (51).",
        all(first < 2 * second for first, second in pairs.values()),
        quote="The NSFD schemes that are not exact perform as efficiently as the exact-related schemes",
        threshold="less than twice the error, in the runs of Table 2",
        note=" ".join(f"On {name} the errors are {a:.3g} and {b:.3g}." for name, (a, b) in pairs.items()),
    )


def _error(model: Model, method: str) -> float:
    run = solve(model, (0, UNTIL), method, h=STEP)
    return peak_error(run.y, reference(model, run.t))


def _limit(model: Model, method: str) -> float:
    """NaN if the equilibrium is no fixed point."""
    step, point = StepMap(model, method), resting_points(model)[-1]
    if not rests_at(step, point, STEP):
        return np.nan
    return min(stability_changes(step, point.tolist(), h=_STEPS), default=np.inf)
