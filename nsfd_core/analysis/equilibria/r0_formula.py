"""Formulas for R0, F and V by SymPy, within a time limit. Each formula is checked against the numerical value."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import sympy
from sympy.polys.polyerrors import BasePolynomialError

from nsfd_core.analysis.equilibria.next_generation import NextGeneration
from nsfd_core.analysis.limits import within
from nsfd_core.analysis.symbolic import from_sympy, to_sympy
from nsfd_core.expr.folding import fold_constants
from nsfd_core.expr.graph import ZERO, Expr, fold, rebuild, substitute, symbol, symbols_in, walk
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.rounding import exact_zeros
from nsfd_core.model.model import Model

T = TypeVar("T")

_SECONDS = 2.0  # the time limit for each call to SymPy
_LONGEST = 600  # the most operations in a formula that is worth printing


def _attempt(job: Callable[[], T]) -> T | None:
    """The result of `job`, or None if SymPy fails or runs out of time. The numerical R0 does not need a formula."""
    try:
        return within(_SECONDS, job)
    except (NotImplementedError, TypeError, ValueError, BasePolynomialError):
        return None


class SympyFormulas:
    """Computes the fields of `formulas.R0Formulas`. A formula for R0 is sought only if `short` is true."""

    def __init__(self, model: Model, found: NextGeneration, short: bool = True) -> None:
        self._found, self._system = found, found.split.system
        self._values = model.bindings | dict(zip(self._system.y, found.point, strict=True))
        # Keep each survival probability, exp(-mu*tau), in one piece, so that a stability proof can recognise it in R0.
        survivals = [n for n in model.system.nodes if n.op == "exp" and symbols_in(n) <= model.bindings.keys()]
        self._survivals = {symbol(f"exp.{k}"): node for k, node in enumerate(survivals) if model.system.lags}
        self._values |= dict(zip(self._survivals, model.values_of(self._survivals.values()), strict=True))
        self._symbols = {
            node: to_sympy([node], None, **{"positive" if value > 0 else "real": True})[0]
            for node, value in self._values.items()
        }
        self.branched = False
        self.point: dict[int, Expr] = {}
        self.F = self.V = self.r0 = None
        known = _attempt(self._solve_point) or {}
        self.point = {i: self._from_sympy(known[y]) for i, y in enumerate(self._system.y) if y in known}
        matrices = _attempt(lambda: self._matrices(known))
        if matrices:
            self.F, self.V = ([[self._from_sympy(entry) for entry in row] for row in m.tolist()] for m in matrices)
            numbers = {self._symbols[node]: sympy.Float(value) for node, value in self._values.items()}
            radius = _attempt(lambda: _spectral_radius(matrices[0], matrices[1], numbers)) if short else None
            if radius is not None and sympy.count_ops(radius) <= _LONGEST and self._agrees(radius, found.r0):
                self.r0 = self._from_sympy(radius)

    def _from_sympy(self, formula: Any) -> Expr:
        return substitute([from_sympy(formula)], self._survivals)[0]

    def _agrees(self, formula: Any, number: float) -> bool:
        try:
            value = evaluate(exact_zeros([from_sympy(formula)], self._system.p), self._values)[0]
            return math.isclose(value, number, rel_tol=1e-7)
        except ValueError:
            return False

    def _converted(self, roots: Iterable[Expr], known: dict[Expr, Any]) -> list[Any]:
        """`roots` in SymPy, without infection, and with each piecewise function replaced by the piece that applies."""

        def rule(node: Expr, args: list[Expr]) -> Expr:
            if node.op not in ("where", "min", "max"):
                return rebuild(node, args)
            self.branched = True
            if node.op == "where":
                return args[1] if values[node.args[0]] else args[2]
            return args[0] if values[node] == values[node.args[0]] else args[1]

        roots = substitute(roots, {node: name for name, node in self._survivals.items()})
        roots = fold_constants(roots, {self._system.y[i]: 0 for i in self._system.infected})
        nodes = walk(roots)
        values = dict(zip(nodes, evaluate(nodes, self._values), strict=True))
        return to_sympy(fold(roots, rule), self._symbols | known)

    def _solve_point(self) -> dict[Expr, Any]:
        """SymPy formulas for the disease-free states, chosen to agree with the numerical values."""
        free = self._found.split.disease_free
        empty = {y for i, y in enumerate(free.system.y) if i in free.origins and not self._values[y]}
        moving = {y: f for y, f in zip(free.system.y, free.system.rhs, strict=True) if f is not ZERO}
        unknowns = sorted(moving, key=self._values.__getitem__)  # so that the largest states stay as symbols
        equations = [sympy.together(e).as_numer_denom()[0] for e in self._converted(moving.values(), {})]
        for solution in sympy.solve(equations, [self._symbols[y] for y in unknowns], dict=True, check=False):
            known = {y: sympy.factor(solution[self._symbols[y]]) for y in unknowns if self._symbols[y] in solution}
            if all(self._agrees(formula, self._values[y]) for y, formula in known.items()):
                zeros = {self._symbols[y]: 0 for y in empty - known.keys()}
                return {y: formula.subs(zeros) for y, formula in known.items()} | dict.fromkeys(empty - known.keys(), 0)
        return dict.fromkeys(empty - moving.keys(), 0)

    def _matrices(self, known: dict[Expr, Any]) -> list[Any] | None:
        size, matrices = len(self._system.infected), []
        for rows, numbers in ((self._found.split.F, self._found.F), (self._found.split.V, self._found.V)):
            entries = self._converted([row.get(j, ZERO) for row in rows for j in range(size)], known)
            entries = [min(sympy.factor(entry), entry, key=sympy.count_ops) for entry in entries]
            if not all(map(self._agrees, entries, numbers.ravel())):
                return None
            matrices.append(sympy.Matrix(size, size, entries))
        return matrices


def _spectral_radius(F: Any, V: Any, numbers: dict[Any, Any]) -> Any:
    """The spectral radius of F V^-1 if each irreducible block has rank 1 or 2, or is one cycle; otherwise None."""
    entered = [i for i in range(F.rows) if any(F.row(i))]
    if not entered:
        return sympy.S.Zero
    # Each factor of an entry becomes one symbol for now, which keeps the algebra small and the factors as written.
    letters: dict[Any, Any] = {}

    def letter(entry: Any) -> Any:
        number, rest = entry.as_coeff_Mul()
        factors = [f.as_base_exp() if f.is_Pow and f.exp.is_Integer else (f, 1) for f in sympy.Mul.make_args(rest)]
        for base, n in factors:
            sign = -1 if base.xreplace(numbers).is_negative else 1  # write 1 - p where SymPy has -(p - 1)
            number *= 1 if base == 1 else (sign * letters.setdefault(sign * base, sympy.Dummy(positive=True))) ** n
        return number

    F, V = F.applyfunc(letter), V.applyfunc(letter)
    K = (F[entered, :] * V.LUsolve(sympy.eye(V.rows)[:, entered])).applyfunc(sympy.factor)
    radii = []  # pairs (r, n), where r is the nth power of a block's spectral radius
    for block in K.strongly_connected_components():
        _, *c = K[block, block].charpoly(sympy.Dummy(), simplify=sympy.factor).all_coeffs()
        while c and c[-1] == 0:
            c.pop()
        if c and not any(c[:-1]):
            radii.append((sympy.factor(-c[-1]), len(c)))
        elif len(block) == 2 and c:
            a, b, d, e = K[block, block]
            radii.append(((a + e + sympy.sqrt((a - e) ** 2 + 4 * b * d)) / 2, 1))
        elif len(c) == 2:
            radii.append(((-c[0] + sympy.sqrt(c[0] ** 2 - 4 * c[1])) / 2, 1))
        elif c:
            return None
    written = {dummy: base for base, dummy in letters.items()}
    radii = [(min(r, sympy.factor_terms(r), key=sympy.count_ops), n) for r, n in radii]
    roots = [sympy.Pow(r.xreplace(written), sympy.Rational(1, n), evaluate=n == 1) for r, n in radii]
    return sympy.Max(*roots, evaluate=False) if roots[1:] else roots[0] if roots else sympy.S.Zero
