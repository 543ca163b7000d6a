"""The two questions that Section 5 leaves open: is the bound on φ necessary, and when is the scheme stable?"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from nsfd_core import Model, solve
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.audit.schur import schur_conditions
from nsfd_core.analysis.compare.radius import is_fixed_point, radius
from nsfd_core.analysis.proof.proofs import equal
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import ONE, ZERO, Expr, H, substitute
from nsfd_core.expr.numeric import Array
from reproduce.frame.figures import Curve, Panel
from reproduce.frame.report import Report
from reproduce.frame.spread import described, spread
from reproduce.frame.theorems import ALL_PARAMETERS, decide

DISEASE_FREE = (0.0, 1.0, 0.0, 0.0, 0.0)
_RANGES = {"R0": (1.1, 30), "d": (2e-5, 1e-2), "delta": (2e-3, 0.5), "epsilon": (0.02, 1), "gamma": (0.02, 1)}
_SETS = 100
_RADIUS_AXIS = (0.999, 1.003)  # the spectral radius stays close to 1, because the death rate d is so small
_FRACTIONS_OF_BOUND = (0.25, 0.5, 0.75, 1.0)  # the bound is 1/Q, which the paper's φ tends to as h grows


def necessity(report: Report, model: Model) -> str:
    """Add our answer to whether the bound on φ is necessary for positivity. Returns a clause for the findings."""
    step = _any_phi(model)
    p, births = step.names, step.names.d + step.names.q
    expected = {
        0: (2 - p.delta * H) / (2 + p.delta * H),
        2: 1 - (p.epsilon + births) * H,
        3: 1 - (p.gamma + births) * H,
    }
    updates = step.in_h(step.updates or ())
    claims = [equal(_at_corner(step, k, updates[k]), value) for k, value in expected.items()]
    status = decide(step, claims, ALL_PARAMETERS)
    sizes = np.arange(1, 300) / 10
    runs = (solve(model, (0, 200 * phi), "khalsaraei", h=phi, denominator="h", on_failure="keep") for phi in sizes)
    first = next(phi for phi, run in zip(sizes, runs, strict=True) if run.y.min() < 0)
    answer = "the corrected bound on φ is " + ("not shown to be necessary" if status == "fails" else "also necessary")
    report.comparison(
        "bound-necessary",
        "Section 5",
        f"For positivity from every start, {answer}. With everybody in m, in e or in i, one step leaves there "
        f"(2 − δφ)/(2 + δφ), 1 − (ε + d + q)φ or 1 − (γ + d + q)φ, which is negative just past its part of the bound. "
        f"{_support('these three formulas', status)} One start can allow more: from the paper's, 200 steps stay "
        f"positive for φ up to {first - sizes[0]:.3g}, in steps of {sizes[0]:g}, where the bound is "
        f"{1 / _fastest_rate(model):.4g}.",
    )
    return answer


def stability(report: Report, model: Model) -> str:
    """Add our answer to when the scheme's equilibria are stable. Returns a clause for the findings."""
    step = _any_phi(model)
    p = step.names
    latent, infectious = p.epsilon + p.d + p.q, p.gamma + p.d + p.q
    J = [[_at_corner(step, 1, entry) for entry in step.in_h(row)] for row in step.update_jacobian]
    # In the order e, i, r, m, s the Jacobian is block triangular, and s has the conserved total's eigenvalue 1.
    triangular = [J[i][j] for i, later in ((2, (4, 0, 1)), (3, (4, 0, 1)), (4, (0, 1)), (0, (1,))) for j in later]
    claims = [*(equal(entry, ZERO) for entry in triangular), *schur_conditions([row[2:4] for row in J[2:4]])]
    claims += [bound for k in (0, 4) for bound in (J[k][k] < 1, J[k][k] > -1)]
    given = [p.beta * p.epsilon < latent * infectious, latent * H <= 1, infectious * H <= 1]
    status = decide(step, claims, Region(free="all", given=given))
    limit = stability_limit(model)
    report.comparison(
        "stable-disease-free",
        "Section 5",
        f"Let R0 = βε/((ε + d + q)(γ + d + q)); the paper's values give {_r0(model):.4g}. If R0 < 1, the disease-free "
        f"point is {'not always' if status == 'fails' else 'locally'} stable for φ within the corrected bound, and so "
        f"for the paper's φ at every h. {_support('this stability', status)} With the paper's values it stays stable "
        f"up to φ = {limit:.4g}.",
    )
    cases = [_endemic(model, values) for values in spread(_RANGES, _SETS)]
    unstable = [m for m, point in cases if max(_radii(m, point, np.divide(_FRACTIONS_OF_BOUND, _fastest_rate(m)))) >= 1]
    example = ""
    if unstable:
        example = f" It is not for {described({k: float(f'{v:.3g}') for k, v in unstable[0].parameters.items()})}."
    report.comparison(
        "stable-endemic",
        "Section 5",
        f"If R0 > 1, the endemic point is stable at φ = 1/Q and at three smaller values in {_SETS - len(unstable)} of "
        f"{_SETS} sets of parameters: a spread with R0 from {_RANGES['R0'][0]:g} to {_RANGES['R0'][1]:g}.{example}",
    )
    sizes = np.linspace(0.1, 1.05 * limit, 200)
    curves = [
        Curve(sizes, _radii(model, DISEASE_FREE, sizes), "khalsaraei"),
        Curve([1 / _fastest_rate(model)] * 2, _RADIUS_AXIS, "1/Q, the bound of the paper's φ", "guide", "--"),
        Curve(sizes[[0, -1]], [1, 1], "limit of stability", "guide", ":"),
    ]
    caption = "The spectral radius at the disease-free point, without the eigenvalue 1 that the conserved total adds."
    report.figure("radius", caption, Panel("φ (days)", "spectral radius", curves, ylim=_RADIUS_AXIS))
    answer = "not always stable" if status == "fails" else "stable if R0 < 1"
    return f"within that bound the disease-free point is {answer}"


def stability_limit(model: Model) -> float:
    """The φ at which the disease-free point turns unstable.

    The scheme steps e and i as Euler's method does, and at this φ their block of the Jacobian has the eigenvalue −1.
    """
    p = model.parameters
    latent, infectious = (p[name] + p["d"] + p["q"] for name in ("epsilon", "gamma"))
    return 4 / (latent + infectious + np.sqrt((latent - infectious) ** 2 + 4 * p["beta"] * p["epsilon"]))


def _support(what: str, status: str) -> str:
    return f"We {'proved' if status == 'proved' else 'did not prove'} {what} for all parameters."


def _any_phi(model: Model) -> StepMap:
    """The scheme with φ = h, so that a statement about every h is a statement about every value of φ."""
    return StepMap(model, "khalsaraei", denominator="h")


def _at_corner(step: StepMap, k: int, expression: Expr) -> Expr:
    """The expression at the point where the whole population is in the k-th compartment."""
    return substitute([expression], {state: ONE if i == k else ZERO for i, state in enumerate(step.y)})[0]


def _fastest_rate(model: Model) -> float:
    """The paper's Q: the largest rate at which a compartment empties."""
    p = model.parameters
    return max(p["delta"], max(p["epsilon"], p["gamma"]) + p["d"] + p["q"])


def _r0(model: Model) -> float:
    p = model.parameters
    return p["beta"] * p["epsilon"] / ((p["epsilon"] + p["d"] + p["q"]) * (p["gamma"] + p["d"] + p["q"]))


def _radii(model: Model, point: ArrayLike, sizes: Array) -> Array:
    step = _any_phi(model)
    if not is_fixed_point(step, point, sizes[-1]):
        raise ArithmeticError(f"the point is not a fixed point of the scheme for {described(model.parameters)}")
    return radius(step, point, sizes)


def _endemic(model: Model, values: dict[str, float]) -> tuple[Model, Array]:
    """The model with these parameter values and this R0, and its endemic equilibrium."""
    R0, d, delta, epsilon, gamma = (values[name] for name in _RANGES)
    beta = R0 * (epsilon + d) * (gamma + d) / epsilon
    e, r = (gamma + d) / epsilon, gamma / d  # the ratios e/i and r/i at equilibrium
    others = np.array([d * (e + 1 + r) / delta, 0, e, 1, r])
    point = others * (1 - 1 / R0) / others.sum() + np.array(DISEASE_FREE) / R0
    return model.replace({"d": d, "q": 0, "beta": beta, "delta": delta, "epsilon": epsilon, "gamma": gamma}), point
