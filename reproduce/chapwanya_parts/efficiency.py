"""Section 5: the closing claims on efficiency."""

from __future__ import annotations

import numpy as np

from baselines.reference import peak_error, reference
from nsfd_core import Model, solve
from nsfd_core.analysis.audit.elementary import stability_changes
from nsfd_core.analysis.compare.radius import is_fixed_point
from nsfd_core.analysis.stepmap import StepMap
from reproduce.chapwanya_parts.kinetics import EXACT, KINETICS, NONSTANDARD
from reproduce.chapwanya_parts.sir import SETS, STEP, UNTIL
from reproduce.frame.points import sorted_equilibria
from reproduce.frame.report import Report
from reproduce.frame.shared import OTHER_FIXED_POINT, operations
from reproduce.frame.tables import Cell

_H_RANGE = (0.01, 1000.0)
_LAMBERT = "chapwanya-51"
_PROBLEMS = {"the kinetics": (KINETICS, NONSTANDARD)} | {
    f"SIR with {label}": (model, ("chapwanya-42", _LAMBERT)) for label, model in SETS.items()
}


def closing_claims(report: Report) -> None:
    errors: dict[tuple[str, str], float] = {}
    limits: dict[tuple[str, str], float] = {}
    rows: list[list[Cell]] = []
    for problem, (model, methods) in _PROBLEMS.items():
        for method in (*methods, "euler", "rk4"):
            error = errors[problem, method] = _error(model, method)
            limit = limits[problem, method] = _stable_up_to(model, method)
            stable: Cell = OTHER_FIXED_POINT if np.isnan(limit) else f"> {_H_RANGE[1]:g}" if np.isinf(limit) else limit
            rows.append([problem, report.label(method), operations(model, method), error, stable])
    report.table(
        "efficiency",
        f"The work of a step, the error at Δt = {STEP:g} relative to each state's peak, and the step up to which the "
        "model's stable equilibrium is a stable fixed point. A square root or a Lambert W counts as one operation.",
        ["problem", "method", "operations", "error", "stable up to Δt"],
        rows,
        digits=3,
    )
    far_larger = {
        problem: all(limits[problem, m] > 10 * limits[problem, "rk4"] for m in methods if m != _LAMBERT)
        for problem, (_, methods) in _PROBLEMS.items()
    }
    standard = [limit for (_, method), limit in limits.items() if method in ("euler", "rk4")]
    report.holds(
        "section5-permissible-step",
        "Section 5",
        "Schemes (28)–(30) and (42) keep the equilibrium stable at far larger steps than standard schemes do.",
        all(far_larger.values()),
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
    euler_wins = [
        problem
        for problem, (_, methods) in _PROBLEMS.items()
        if errors[problem, "euler"] < min(errors[problem, method] for method in methods)
    ]
    report.comparison(
        "section5-error",
        "Section 5",
        "The paper measures efficiency by the permissible step, and not by the error. At its own Δt = 2, Euler is more "
        f"accurate than each of its nonstandard schemes on {' and on '.join(euler_wins) or 'none of the problems'}.",
    )
    # R0 > 1 is left out: there the endemic equilibrium is not a fixed point of (51), so (51) has no limiting step.
    exact_related = {
        "the kinetics": _stable_up_to(KINETICS, EXACT),
        "SIR with R0 < 1": limits["SIR with R0 < 1", _LAMBERT],
    }
    report.holds(
        "section5-as-efficient",
        "Section 5",
        "Schemes (28)–(30) permit as large a step as the exact (23), and for R0 < 1 so does (42) beside (51).",
        all(limits[problem, m] >= limit for problem, limit in exact_related.items() for m in _PROBLEMS[problem][1]),
        quote="The NSFD schemes that are not exact perform as efficiently as the exact-related schemes",
        assuming="that efficiency is the permissible step, as in the sentences that follow",
        rival=("Euler", any(limits[problem, "euler"] >= limit for problem, limit in exact_related.items())),
        note=f"We searched steps up to Δt = {_H_RANGE[1]:g}.",
    )


def _error(model: Model, method: str) -> float:
    run = solve(model, (0, UNTIL), method, h=STEP)
    return peak_error(run.y, reference(model, run.t))


def _stable_up_to(model: Model, method: str) -> float:
    """The step size at which the model's stable equilibrium becomes unstable under the scheme.

    It is infinite if that never happens in _H_RANGE, and NaN if the equilibrium is not a fixed point of the scheme.
    """
    step, point = StepMap(model, method), sorted_equilibria(model)[-1]
    if not is_fixed_point(step, point, STEP):
        return np.nan
    return min(stability_changes(step, point.tolist(), h=_H_RANGE), default=np.inf)
