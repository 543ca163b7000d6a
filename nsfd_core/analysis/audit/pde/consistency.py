"""Which equation a scheme solves as h and dx tend to 0 together, by Taylor's expansion of its truncation error."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np

from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding
from nsfd_core.analysis.audit.pde.relation import DX, Relation
from nsfd_core.analysis.audit.pde.series import Expansion, LaurentSeries, NoSeries
from nsfd_core.analysis.audit.pde.stencil import SchemeStencil, X
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.limits import within
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import CONDITIONS, ONE, TIME, ZERO, Expr, H, substitute, symbol, symbols_in, total, walk
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.printing import to_text

SHARE = symbol("relation.share")  # h as a fraction of its bound, when the relation is an inequality
_HIGHEST_ORDER = 3
_DIGITS, _NEGLIGIBLE = 120, 1e-70
_POINTS, _POINTS_WITH_CONDITIONS = 3, 60
_SWITCHES = (*CONDITIONS, "min", "max", "abs")


class Truncation:
    """The scheme's truncation error: its equations with a smooth function for each state, expanded for small dx.

    The series in `residuals` are in powers of dx^(1/`root`), so that a relation such as h == dx^1.5 has whole powers.
    Whether a coefficient is 0 is tested at random points. Those that seem 0 are collected in `zeros`, to be proved.
    """

    def __init__(self, stencil: SchemeStencil, relation: Relation, space: AuditSpace) -> None:
        self.stencil, self.relation, self.space = stencil, relation, space
        self.zeros: list[Expr] = []
        self.root = relation.power.denominator
        self._random, self._points = np.random.default_rng(0), list[dict[Expr, Any]]()
        self.bounds = substitute(stencil.in_every_cell(space.region.given), space.region.tied)
        self._on_solution: dict[Expr, Expr] = {}
        self._places, self._sizes = _between_edges(stencil), _thresholds(stencil, self.bounds)
        steps = int(relation.power * self.root)
        self.expansion = Expansion(2 * steps + (_HIGHEST_ORDER + 3) * self.root, self.is_zero)
        self.residuals = list(map(self.expansion.leading, self._expanded()))

    def _expanded(self) -> list[LaurentSeries]:
        stencil, expansion = self.stencil, self.expansion
        known = {DX: expansion.power(self.root)}
        bound = substitute([self.relation.bound], self.space.region.tied)[0] * (ONE if self.relation.exact else SHARE)
        known[H] = expansion.leading(expansion.of([bound], known)[0])
        for field in stencil.fields:  # The residuals use X and X_next even if the scheme's formula does not.
            stencil.value(field), stencil.value(field, later=True)
        values = {}
        for node, (field, shift, later) in stencil.grid_values.items():
            values[node] = total(
                stencil.partial(field, i, j) * (H**i / math.factorial(i)) * ((shift * DX) ** j / math.factorial(j))
                for i in range(expansion.length // known[H].first + 1 if later else 1)
                for j in range((expansion.length - i * known[H].first) // self.root + 1 if shift else 1)
            )
        residuals = []
        for field, line, phi in zip(stencil.fields, stencil.lines, stencil.phis, strict=True):
            now, after = stencil.value(field), stencil.value(field, later=True)
            residuals.append((after - line) / H if stencil.is_update else (after - now) / phi - line)
        samples = dict(zip(values, expansion.of(values.values(), known), strict=True))
        return expansion.of(substitute(residuals, self.space.region.tied), known | samples)

    def values(self, root: Expr, required: bool = False) -> Iterator[Any]:
        """The values of `root` at the trial points at which it is finite and the assumptions hold.

        Raises NoSeries if there is no such point and a value is `required`.
        """
        names = sorted(symbols_in(root, *self.bounds), key=lambda name: name.value)
        count = _POINTS_WITH_CONDITIONS if any(node.op in _SWITCHES for node in walk([root])) else _POINTS
        found = 0
        for k in range(_POINTS_WITH_CONDITIONS):
            if k == len(self._points):
                self._points.append(self._parameters())
            point = self._points[k]
            point |= {name: self._drawn(name, k) for name in names if name not in point}
            with mpmath.workdps(_DIGITS):
                value, *holds = evaluate_mp([root, *self.bounds], {name: point[name] for name in names})
            if mpmath.isfinite(value) and all(holds):
                yield value
                if (found := found + 1) == count:
                    return
        if required and not found:
            raise NoSeries(to_text(root))

    def _parameters(self) -> dict[Expr, Any]:
        """Parameter values for a trial point: the model's, or random ones near them if they are free."""
        space = self.space
        if not space.free:
            return dict(space.model.bindings)
        point = space.points(self._random.uniform(0.4, 0.6, space.dimensions), "typical")
        return {name: float(point[name]) for name in space.model.system.p}

    def _drawn(self, name: Expr, k: int) -> float:
        """A random value of a symbol for the k-th trial point. Later points aim at the branches of conditions."""
        u, space = self._random.random(), self.stencil.space
        if name is X and 0 <= k - _POINTS < len(self._places):
            return self._places[k - _POINTS]
        if name is X:
            return float(space.left) + float(space.right - space.left) * u
        if name is SHARE:
            return 0.1 + 0.9 * u
        partial = self.stencil.partials.get(name)
        signed = partial and (partial.t or partial.x or partial.field in self.stencil.signed)
        sign = self._random.choice([-1, 1]) if signed else 1
        if self._sizes and k >= _POINTS and k % 2:
            return float(sign * self._random.choice(self._sizes) * 4 ** (2 * u - 1))
        return float(sign * 10 ** ((u - 0.6) * (1 if k < _POINTS else 6)))

    def is_zero(self, root: Expr) -> bool:
        if zero := all(abs(value) < _NEGLIGIBLE for value in self.values(root, required=True)):
            self.zeros.append(root)
        return zero

    def on_solution(self, root: Expr) -> Expr:
        """`root` on a solution of the model: each time derivative is replaced by what the model's equations give."""
        stencil = self.stencil
        wanted = [node for node in symbols_in(root) if node in stencil.partials and stencil.partials[node].t]
        for node in (node for node in wanted if node not in self._on_solution):
            field, t, x = stencil.partials[node]
            if (t, x) == (1, 0):
                found = substitute([stencil.rates[stencil.fields.index(field)]], self.space.region.tied)[0]
            else:
                lower = self.on_solution(stencil.partial(field, t, x - 1) if x else stencil.partial(field, t - 1))
                found = self.on_solution(stencil.derivative(lower, t=int(not x), x=int(bool(x))))
            self._on_solution[node] = found
        return substitute([root], {node: self._on_solution[node] for node in wanted})[0]

    def order(self) -> Fraction | None:
        """The order of the error in dx, or None if it has no term up to _HIGHEST_ORDER."""
        for k in range(1, _HIGHEST_ORDER * self.root + 1):
            if any(k >= len(residual.terms) for residual in self.residuals):
                break
            if not all(self.is_zero(self.on_solution(residual.terms[k])) for residual in self.residuals):
                return Fraction(k, self.root)
        return None


def _between_edges(stencil: SchemeStencil) -> list[float]:
    """A position in each interval that the inequalities on x mark off. Random positions would miss a narrow one."""
    edges = [float(stencil.space.left), *stencil.edges([*stencil.lines, *stencil.rates]), float(stencil.space.right)]
    return [(a + b) / 2 for a, b in itertools.pairwise(edges)]


def _thresholds(stencil: SchemeStencil, bounds: list[Expr]) -> list[float]:
    """The sizes of the constants in conditions, min, max and abs. Random values would miss a huge or tiny one."""
    values = stencil.model.bindings
    switches = (node for node in walk([*stencil.lines, *stencil.rates, *bounds]) if node.op in _SWITCHES)
    found = {abs(float(n.value if n.op == "const" else values.get(n, 0))) for n in walk(switches)}
    return sorted(found - {0})


def consistency(stencil: SchemeStencil, relation: Relation, space: AuditSpace) -> Finding:
    """The scheme is consistent if its limit holds on the model's solutions and determines each time derivative."""
    truncation = Truncation(stencil, relation, space)
    limits = [(*residual.terms, ZERO)[0] for residual in truncation.residuals]
    by_time = [stencil.partial(field, t=1) for field in stencil.fields]
    jacobian = [[derivative(limit, u_t) for u_t in by_time] for limit in limits]
    wrong = [k for k, limit in enumerate(limits) if not _nearly_zero(truncation, truncation.on_solution(limit), limit)]
    along = f"As dx tends to 0 with {relation}"
    if wrong := wrong or _undetermined(truncation, jacobian):
        solves = [_equation(stencil, k, limits[k], relation) for k in wrong]
        wanted = [_equation(stencil, k, by_time[k] - stencil.rates[k], relation) for k in wrong]
        summary = f"{along}, the scheme solves {' and '.join(solves)}, but the model is {' and '.join(wanted)}."
        details = {"order": 0.0, "exact": False, "solves": solves, "expected": wanted}
        return Finding("fails", summary, details=details)
    assumptions = _proved(truncation, [*truncation.zeros, *map(truncation.on_solution, limits)])
    try:
        order = truncation.order()
    except NoSeries:
        order, observed = None, "No order could be found."
    else:
        observed = f"The order in dx is {float(order):g}." if order else "No error term of low order was found."
    details = {"order": None if order is None else float(order), "exact": False}
    tends = f"{along}, the scheme tends to the model's equations"
    if assumptions is None:
        return Finding("no-counterexample", f"{tends} at every point tried. {observed}", details=details)
    return Finding("proved", f"{tends}. {observed}", assumptions, None, details)


def _nearly_zero(truncation: Truncation, root: Expr, limit: Expr) -> bool:
    """Whether `root` is 0 but for the rounding of a constant, such as 1/3 written to 16 digits."""
    values = list(truncation.values(root, required=True))
    typical = abs(next(truncation.values(limit), 0))
    return all(abs(value) <= 1e-13 * typical + _NEGLIGIBLE for value in values)


def _undetermined(truncation: Truncation, jacobian: list[list[Expr]]) -> list[int]:
    """The indices of all the states if the limit equations do not determine every time derivative; else none."""
    matrix = np.array([[float(next(truncation.values(entry), 0)) for entry in row] for row in jacobian])
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), _NEGLIGIBLE**0.5)
    return [] if np.linalg.matrix_rank(scaled, 1e-12) == len(jacobian) else list(range(len(jacobian)))


def _proved(truncation: Truncation, zeros: list[Expr]) -> tuple[str, ...] | None:
    """Try to prove that all the `zeros` are identically 0. Return what the proof assumes, or None."""
    space, stencil = truncation.space, truncation.stencil
    names = symbols_in(*zeros, *truncation.bounds)
    real = {name for name in names if type(name.value) is not str} | {TIME, *space.negative}
    given = [*substitute(space.region.parameter_conditions, space.region.tied), *truncation.bounds]
    claims = [equal(zero, 0) for zero in zeros]
    proof = prove(claims, values=space.fixed, nonnegative=space.zero, real=real, given=given, unlisted=names)
    if proof is None:
        return None
    stated = ["the solution is smooth, and above 0 unless it is signed", "the cell is not next to a boundary"]
    stated += ["the scheme has no separate formula for the cell"] * bool(stencil.single_cells)
    if not truncation.relation.exact:
        stated.append("h is a fixed fraction of its upper bound")
    if any(node.op in _SWITCHES for node in walk(stencil.lines)):
        stated.append("no condition, min, max or abs changes branch at the point")
    return (*stated, *proof.conditions, *([GIVEN_VALUES] if space.model.p and not space.free else []))


def _equation(stencil: SchemeStencil, k: int, limit: Expr, relation: Relation) -> str:
    """The equation `limit` = 0 as text, with the time derivative of the k-th state on the left if possible."""
    rate = stencil.partial(stencil.fields[k], t=1)
    sides = within(10, functools.partial(_sides, stencil, rate, limit)) or (ZERO, limit)
    names = {node: field + f"_{'t' * t}{'x' * x}".rstrip("_") for node, (field, t, x) in stencil.partials.items()}
    names |= {symbol(str(node.value)): name for node, name in names.items()}
    names[SHARE] = f"(h/({to_text(relation.bound)}))"
    return " = ".join(to_text(side, names) for side in sides)


def _sides(stencil: SchemeStencil, rate: Expr, limit: Expr) -> tuple[Expr, Expr] | None:
    """The two sides of `limit` = 0 as a paper would print them: `rate` on the left, then the highest derivatives."""
    import sympy

    from nsfd_core.analysis.symbolic import from_sympy, to_sympy

    derivatives = [node for node, (_, t, x) in stencil.partials.items() if (t or x) and node in symbols_in(limit)]
    derivatives.sort(key=lambda node: (-stencil.partials[node].x, node.value))
    whole, u_t, *others = to_sympy([limit, rate, *(node for node in derivatives if node is not rate)])
    parts = sympy.collect(sympy.expand(whole), [u_t, *others], sympy.factor, evaluate=False)
    factor = parts.pop(u_t, sympy.S.Zero)
    # An update gives u_t = (u_xx + f)/2, and a paper would print 2 u_t = u_xx + f.
    scales = [sympy.S.One]
    if factor == 1:
        scales.append(sympy.fraction(sympy.together(sum(parts.values(), sympy.S.Zero)))[1])
    scale = min(scales, key=lambda s: sum(sympy.count_ops(sympy.factor(s * part)) for part in parts.values()))
    keys = sorted(parts.keys() - {1}, key=lambda key: (others.index(key) if key in others else len(others), str(key)))
    try:
        right = [from_sympy(sympy.factor(-scale * parts[key])) * from_sympy(key) for key in keys]
        reaction = sympy.factor(-scale * parts.get(sympy.S.One, 0))
        sums = [part for part in sympy.Mul.make_args(reaction) if part.is_Add]
        if reaction.could_extract_minus_sign() and reaction.is_Mul and sums:  # Write u*(1 - u), not -u*(u - 1).
            right.append(from_sympy(-reaction / sums[0]) * from_sympy(-sums[0]))
        else:
            right.append(from_sympy(reaction))
        return from_sympy(scale * factor) * rate, functools.reduce(_plus, right, ZERO)
    except ValueError:
        return None


def _plus(before: Expr, term: Expr) -> Expr:
    """`before` + `term`, written as a subtraction if the term has a leading minus sign."""
    negative = to_text(term).startswith("-") and term.op == "mul" and before is not ZERO
    return before - (-term.args[0]) * term.args[1] if negative else before + term
