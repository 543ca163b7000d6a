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
from nsfd_core.analysis.audit.pde.series import Expansion, NoSeries, Series
from nsfd_core.analysis.audit.pde.stencil import Stencil, X
from nsfd_core.analysis.audit.region import Space
from nsfd_core.analysis.limits import within
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.expr.calculus import derivative
from nsfd_core.expr.graph import (
    CONDITIONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    H,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
)
from nsfd_core.expr.precise import evaluate_mp
from nsfd_core.expr.printing import to_text

SHARE = symbol("relation.share")  # of its bound that h is, under an inequality
_HIGHEST_ORDER = 3
_DIGITS, _NEGLIGIBLE = 120, 1e-70
_POINTS, _POINTS_WITH_CONDITIONS = 3, 60
_SWITCHES = (*CONDITIONS, "min", "max", "abs")


class Truncation:
    """The scheme's equations, with a smooth function put in for each state, in powers of a root of dx.

    Whether a coefficient is 0 is first tried at random points. Those taken for 0 are kept in `zeros`, to be proved.
    """

    def __init__(self, stencil: Stencil, relation: Relation, space: Space) -> None:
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

    def _expanded(self) -> list[Series]:
        stencil, expansion = self.stencil, self.expansion
        known = {DX: expansion.power(self.root)}
        bound = substitute([self.relation.bound], self.space.region.tied)[0] * (ONE if self.relation.exact else SHARE)
        known[H] = expansion.leading(expansion.of([bound], known)[0])
        for field in stencil.fields:  # a line need not read either
            stencil.sample(field), stencil.sample(field, later=True)
        values = {}
        for node, (field, shift, later) in stencil.samples.items():
            values[node] = total(
                stencil.jet(field, i, j) * (H**i / math.factorial(i)) * ((shift * DX) ** j / math.factorial(j))
                for i in range(expansion.length // known[H].first + 1 if later else 1)
                for j in range((expansion.length - i * known[H].first) // self.root + 1 if shift else 1)
            )
        residuals = []
        for field, line, phi in zip(stencil.fields, stencil.lines, stencil.phis, strict=True):
            now, after = stencil.sample(field), stencil.sample(field, later=True)
            residuals.append((after - line) / H if stencil.is_update else (after - now) / phi - line)
        samples = dict(zip(values, expansion.of(values.values(), known), strict=True))
        return expansion.of(substitute(residuals, self.space.region.tied), known | samples)

    def values(self, root: Expr) -> Iterator[Any]:
        """The values of `root` at those trial points at which it is finite and the assumptions hold."""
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

    def _parameters(self) -> dict[Expr, Any]:
        space = self.space
        if not space.free:
            return dict(space.model.bindings)
        point = space.place(self._random.uniform(0.4, 0.6, space.dimensions), "usual")
        return {name: float(point[name]) for name in space.model.system.p}

    def _drawn(self, name: Expr, k: int) -> float:
        u, space = self._random.random(), self.stencil.space
        if name is X and 0 <= k - _POINTS < len(self._places):
            return self._places[k - _POINTS]
        if name is X:
            return float(space.left) + float(space.right - space.left) * u
        if name is SHARE:
            return 0.1 + 0.9 * u
        jet = self.stencil.jets.get(name)
        sign = self._random.choice([-1, 1]) if jet and (jet.t or jet.x or jet.field in self.stencil.signed) else 1
        if self._sizes and k >= _POINTS and k % 2:
            return float(sign * self._random.choice(self._sizes) * 4 ** (2 * u - 1))
        return float(sign * 10 ** ((u - 0.6) * (1 if k < _POINTS else 6)))

    def is_zero(self, root: Expr) -> bool:
        sizes = [abs(value) < _NEGLIGIBLE for value in _until_large(self.values(root))]
        if not sizes:
            raise NoSeries(to_text(root))
        if all(sizes):
            self.zeros.append(root)
        return all(sizes)

    def on_solution(self, root: Expr) -> Expr:
        """With each derivative by t replaced by what the model's equations give for it."""
        stencil = self.stencil
        wanted = [node for node in symbols_in(root) if node in stencil.jets and stencil.jets[node].t]
        for node in (node for node in wanted if node not in self._on_solution):
            field, t, x = stencil.jets[node]
            if (t, x) == (1, 0):
                found = substitute([stencil.rates[stencil.fields.index(field)]], self.space.region.tied)[0]
            else:
                lower = self.on_solution(stencil.jet(field, t, x - 1) if x else stencil.jet(field, t - 1))
                found = self.on_solution(stencil.derivative(lower, t=int(not x), x=int(bool(x))))
            self._on_solution[node] = found
        return substitute([root], {node: self._on_solution[node] for node in wanted})[0]

    def order(self) -> Fraction | None:
        """In dx; None if the error has no term up to the highest order that is looked at."""
        for k in range(1, _HIGHEST_ORDER * self.root + 1):
            if any(k >= len(residual.terms) for residual in self.residuals):
                break
            if not all(self.is_zero(self.on_solution(residual.terms[k])) for residual in self.residuals):
                return Fraction(k, self.root)
        return None


def _between_edges(stencil: Stencil) -> list[float]:
    """A position in each stretch that the inequalities on x mark off, since chance would miss a narrow one."""
    edges = [float(stencil.space.left), *stencil.edges([*stencil.lines, *stencil.rates]), float(stencil.space.right)]
    return [(a + b) / 2 for a, b in itertools.pairwise(edges)]


def _thresholds(stencil: Stencil, bounds: list[Expr]) -> list[float]:
    """The sizes of the numbers and parameters in its switches, since chance would miss a very large or small one."""
    values = stencil.model.bindings
    switches = (node for node in walk([*stencil.lines, *stencil.rates, *bounds]) if node.op in _SWITCHES)
    found = {abs(float(n.value if n.op == "const" else values.get(n, 0))) for n in walk(switches)}
    return sorted(found - {0})


def _until_large(values: Iterator[Any]) -> Iterator[Any]:
    for value in values:
        yield value
        if abs(value) >= _NEGLIGIBLE:
            return


def consistency(stencil: Stencil, relation: Relation, space: Space) -> Finding:
    """The scheme is consistent if its limit holds on the model's solutions, and fixes each derivative by t."""
    truncation = Truncation(stencil, relation, space)
    limits = [(*residual.terms, ZERO)[0] for residual in truncation.residuals]
    slopes = [[derivative(limit, stencil.jet(field, t=1)) for field in stencil.fields] for limit in limits]
    wrong = [k for k, limit in enumerate(limits) if not _nearly_zero(truncation, truncation.on_solution(limit), limit)]
    along = f"As dx tends to 0 with {relation}"
    if wrong := wrong or _undetermined(truncation, slopes):
        solves = [_equation(stencil, k, limits[k], relation) for k in wrong]
        fields = [stencil.jet(stencil.fields[k], t=1) - stencil.rates[k] for k in wrong]
        wanted = [_equation(stencil, k, own, relation) for k, own in zip(wrong, fields, strict=True)]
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
    if assumptions is None:
        summary = f"{along}, the scheme tends to the model's equations at every point tried. {observed}"
        return Finding("no-counterexample", summary, details=details)
    return Finding(
        "proved", f"{along}, the scheme tends to the model's equations. {observed}", assumptions, None, details
    )


def _nearly_zero(truncation: Truncation, root: Expr, limit: Expr) -> bool:
    """Whether `root` is 0 but for the rounding of a constant, such as 1/3 written to 16 digits."""
    values = list(truncation.values(root))
    if not values:
        raise NoSeries(to_text(root))
    typical = abs(next(truncation.values(limit), 0))
    return all(abs(value) <= 1e-13 * typical + _NEGLIGIBLE for value in values)


def _undetermined(truncation: Truncation, slopes: list[list[Expr]]) -> list[int]:
    """All the states, if the limit leaves some derivative by t open."""
    matrix = np.array([[float(next(truncation.values(slope), 0)) for slope in row] for row in slopes])
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), _NEGLIGIBLE**0.5)
    return [] if np.linalg.matrix_rank(scaled, 1e-12) == len(slopes) else list(range(len(slopes)))


def _proved(truncation: Truncation, zeros: list[Expr]) -> tuple[str, ...] | None:
    space, stencil = truncation.space, truncation.stencil
    names, own = symbols_in(*zeros, *truncation.bounds), space.model.bindings
    real = {name for name in names if type(name.value) is not str} | {TIME} | {p for p in space.free if own[p] < 0}
    given = [*substitute(space.region.steered, space.region.tied), *truncation.bounds]
    claims = [equal(zero, 0) for zero in zeros]
    at_least_0 = [p for p in space.free if own[p] == 0]
    proof = prove(claims, values=space.fixed, nonnegative=at_least_0, real=real, given=given, unlisted=names)
    if proof is None:
        return None
    stated = ["the solution is smooth, and above 0 unless it is signed", "the cell is not next to a boundary"]
    stated += ["the scheme has no separate formula for the cell"] * bool(stencil.single_cells)
    if not truncation.relation.exact:
        stated.append("h is a fixed fraction of its upper bound")
    if any(node.op in _SWITCHES for node in walk(stencil.lines)):
        stated.append("no condition, min, max or abs changes branch at the point")
    return (*stated, *proof.conditions, *([GIVEN_VALUES] if own and not space.free else []))


def _equation(stencil: Stencil, k: int, limit: Expr, relation: Relation) -> str:
    """`limit` = 0, with the state's own derivative by t on the left, if it has one."""
    rate = stencil.jet(stencil.fields[k], t=1)
    sides = within(10, functools.partial(_sides, stencil, rate, limit)) or (ZERO, limit)
    names = {node: jet.field + f"_{'t' * jet.t}{'x' * jet.x}".rstrip("_") for node, jet in stencil.jets.items()}
    names |= {symbol(str(node.value)): name for node, name in names.items()}
    names[SHARE] = f"(h/({to_text(relation.bound)}))"
    return " = ".join(to_text(side, names) for side in sides)


def _sides(stencil: Stencil, rate: Expr, limit: Expr) -> tuple[Expr, Expr] | None:
    import sympy

    from nsfd_core.analysis.symbolic import from_sympy, to_sympy

    derivatives = [node for node, jet in stencil.jets.items() if (jet.t or jet.x) and node in symbols_in(limit)]
    derivatives.sort(key=lambda node: (-stencil.jets[node].x, node.value))
    whole, own, *others = to_sympy([limit, rate, *(node for node in derivatives if node is not rate)])
    parts = sympy.collect(sympy.expand(whole), [own, *others], sympy.factor, evaluate=False)
    factor = parts.pop(own, sympy.S.Zero)
    # An update gives u_t = (u_xx + f)/2, and a paper would print 2 u_t = u_xx + f.
    scales = [
        sympy.S.One,
        *([sympy.fraction(sympy.together(sum(parts.values(), sympy.S.Zero)))[1]] if factor == 1 else []),
    ]
    scale = min(scales, key=lambda s: sum(sympy.count_ops(sympy.factor(s * part)) for part in parts.values()))
    try:
        keys = sorted(
            parts.keys() - {1}, key=lambda key: (others.index(key) if key in others else len(others), str(key))
        )
        right = [from_sympy(sympy.factor(-scale * parts[key])) * from_sympy(key) for key in keys]
        right.append(_tidy(sympy.factor(-scale * parts.get(sympy.S.One, 0))))
        return from_sympy(scale * factor) * rate, functools.reduce(_plus, right, ZERO)
    except ValueError:
        return None


def _tidy(term: Any) -> Expr:
    """u*(1 - u), where SymPy has -u*(u - 1)."""
    import sympy

    from nsfd_core.analysis.symbolic import from_sympy

    sums = [factor for factor in sympy.Mul.make_args(term) if factor.is_Add]
    if term.could_extract_minus_sign() and term.is_Mul and sums:
        return from_sympy(-term / sums[0]) * from_sympy(-sums[0])
    return from_sympy(term)


def _plus(before: Expr, term: Expr) -> Expr:
    negative = to_text(term).startswith("-") and term.op == "mul" and before is not ZERO
    return before - (-term.args[0]) * term.args[1] if negative else before + term
