"""Solves rational equations exactly, by elimination on each face of each orthant that the states may lie in."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Collection, Iterator, Sequence
from typing import Any, TypeAlias

import mpmath
import numpy as np
import sympy
from sympy.polys.groebnertools import spoly

from nsfd_core.analysis.equilibria.listing import Root
from nsfd_core.analysis.proof.polynomials import Budget, OutOfWork
from nsfd_core.expr.graph import Expr, fold

Polynomial: TypeAlias = Any  # an element of a SymPy ring over the rationals
Solved = tuple[tuple[int, Polynomial, Polynomial], ...]  # each entry (k, a, b) says that state k equals -b/a
Cases = Iterator[tuple[list[Polynomial], Solved]]  # for each case, its univariate polynomials and its solved states

WORK = 8_000_000  # the budget in estimated operations, which takes a few seconds
_DIGITS = 100
_OPERATIONS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")} | {"div": operator.truediv}


class _Unsolved(Exception):
    """The equations are not rational, or elimination cannot show that it has found every solution."""


def all_solutions(
    equations: Sequence[Expr], y: Sequence[Expr], initial: Sequence[float], signed: Collection[int], share: float
) -> list[Root] | None:
    """Every isolated root and one point of every continuum; None if the algebra fails or exceeds `share` of `WORK`.

    Roots of a denominator may be among the results. SymPy cannot be interrupted, so each call to it is charged to the
    budget beforehand, by the size of its input.
    """
    field, *variables = sympy.field([f"y{k}" for k in range(len(y))], sympy.QQ)
    budget = Budget(int(share * WORK))

    def applied(op: str, *args: Any) -> Any:
        sizes = [_size(arg.numer) + _size(arg.denom) for arg in args]
        cancels = any(len(arg.denom) > 1 for arg in args) or (op == "div" and len(args[1].numer) > 1)
        budget.spend(50 + sizes[0] * sizes[-1] * (10 + 2 * len(y) if cancels else 4))
        return _OPERATIONS[op](*args)

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "const":
            return field(sympy.QQ(node.value.numerator, node.value.denominator))
        if node.op == "pow" and (n := node.args[1].value) in range(-20, 21) and args[0]:
            one_more_factor = functools.partial(applied, "mul" if n > 0 else "div")
            return functools.reduce(one_more_factor, args[:1] * abs(int(n)), field(1))
        if node.op not in _OPERATIONS:
            raise _Unsolved
        return applied(node.op, *args)

    found = []
    try:
        for signs in itertools.product(*([1, -1] if k in signed else [1] for k in range(len(y)))):  # each orthant
            ratios = fold(equations, rule, {name: sign * x for name, sign, x in zip(y, signs, variables, strict=True)})
            with mpmath.workdps(_DIGITS):
                found += [
                    Root(point.state * signs + 0.0, point.dimension)
                    for face, numerators in _faces([r.numer for r in ratios], [r.denom for r in ratios], (), budget)
                    for remaining, solved in _eliminate(numerators, (), budget)
                    for point in _points(remaining, solved, face, np.abs(initial).tolist(), budget)
                ]
    except (_Unsolved, ZeroDivisionError, OutOfWork, RecursionError):
        return None
    return found


def _size(p: Polynomial) -> int:
    """The number of terms in `p`, where a long coefficient counts as several."""
    return sum(1 + (c.numerator.bit_length() + c.denominator.bit_length()) // 200 for c in p.values())


def _times(a: Polynomial, b: Polynomial, budget: Budget) -> Polynomial:
    budget.spend(10 + 3 * _size(a) * _size(b))
    return a * b


def _factors(p: Polynomial, budget: Budget) -> list[Polynomial]:
    """The irreducible factors of `p` that can vanish where all variables are positive."""
    budget.spend(20 + len(p) * p.ring.ngens // 2)
    common = [min(powers) for powers in zip(*p, strict=True)]
    p = p.ring.from_dict({tuple(map(operator.sub, powers, common)): c for powers, c in p.items()})
    if _one_sign(p):
        return []
    degree = max(map(sum, p))
    if degree == 1:
        return [p.monic()]
    used = len(_variables(p))
    budget.spend(50 * p.ring.ngens * used + _size(p) * (degree * used) ** 2 * 3)
    return [f.monic() for f, _ in p.factor_list()[1] if not _one_sign(f)]


def _groebner(polynomials: list[Polynomial], budget: Budget) -> list[Polynomial]:
    """The reduced Gröbner basis, by Buchberger's algorithm. SymPy's version cannot be given a budget."""
    ring = polynomials[0].ring

    def remainder(p: Polynomial, divisors: list[Polynomial]) -> Polynomial:
        leads, result = [(g.LM, g) for g in divisors], ring.zero
        while p:
            powers, c = p.LT
            budget.spend(10 + len(p) // 4 + len(leads))
            for lead, g in leads:
                if (quotient := ring.monomial_div(powers, lead)) is not None:
                    p = p - _times(g, ring.term_new(quotient, c), budget)
                    break
            else:
                result, p = result + ring.term_new(powers, c), p - ring.term_new(powers, c)
        return result.monic() if result else result

    basis = [p.monic() for p in polynomials]
    pairs = {(i, j): ring.monomial_lcm(basis[i].LM, basis[j].LM) for j in range(len(basis)) for i in range(j)}
    while pairs:
        budget.spend(len(pairs) + 10 * len(basis))
        i, j = min(pairs, key=pairs.__getitem__)
        lcm = pairs.pop((i, j))
        done = (k for k in range(len(basis)) if all(k != m and (min(k, m), max(k, m)) not in pairs for m in (i, j)))
        coprime = ring.monomial_mul(basis[i].LM, basis[j].LM) == lcm
        if coprime or any(ring.monomial_div(lcm, basis[k].LM) is not None for k in done):
            continue
        if new := remainder(spoly(basis[i], basis[j], ring), sorted(basis, key=lambda g: g.LM)):
            pairs |= {(k, len(basis)): ring.monomial_lcm(g.LM, new.LM) for k, g in enumerate(basis)}
            basis.append(new)
    reduced: list[Polynomial] = []
    for g in sorted(basis, key=lambda g: g.LM):
        if all(ring.monomial_div(g.LM, other.LM) is None for other in reduced):
            reduced.append(remainder(g, reduced))
    return reduced[::-1]


def _one_sign(p: Polynomial) -> bool:
    """Whether all coefficients have the same sign, so that `p` has no root where its variables are positive."""
    return len({c > 0 for c in p.values()}) == 1


def _variables(p: Polynomial) -> list[int]:
    return [k for k, degree in enumerate(p.degrees()) if degree > 0]


def _by_power(p: Polynomial, k: int) -> list[Polynomial]:
    """The coefficients of `p` as a polynomial in variable k, starting with the constant term."""
    parts: list[dict[tuple[int, ...], Any]] = [{} for _ in range(max(p.degree(k), 0) + 1)]
    for powers, c in p.items():
        parts[powers[k]][(*powers[:k], 0, *powers[k + 1 :])] = c
    return [p.ring.from_dict(part) for part in parts]


def _faces(
    numerators: list[Polynomial], denominators: list[Polynomial], face: tuple[bool, ...], budget: Budget
) -> Iterator[tuple[tuple[bool, ...], list[Polynomial]]]:
    """Each face that begins with the choices in `face`, with the numerators restricted to it.

    A face is skipped if a denominator vanishes on it, or if the signs of a numerator's terms rule out a root.
    """
    k = len(face)
    budget.spend(sum(15 + 4 * len(p) for p in numerators + denominators))
    if not all(denominators) or any(_one_sign(p) and any(not any(powers[k:]) for powers in p) for p in numerators):
        return
    if k == numerators[0].ring.ngens:
        yield face, numerators
        return
    tops, bottoms = ([_by_power(p, k)[0] for p in polynomials] for polynomials in (numerators, denominators))
    yield from _faces(tops, bottoms, (*face, False), budget)
    yield from _faces(numerators, denominators, (*face, True), budget)


def _eliminate(polynomials: list[Polynomial], solved: Solved, budget: Budget, reduced: bool = False) -> Cases:
    """Split the positive roots into cases, each with univariate polynomials and formulas for the other states."""
    factored = [_factors(p, budget) for p in polynomials if p]
    for choice in itertools.product(*factored):
        yield from _irreducible(list(dict.fromkeys(choice)), solved, budget, reduced)


def _irreducible(remaining: list[Polynomial], solved: Solved, budget: Budget, reduced: bool) -> Cases:
    """`_eliminate` for irreducible polynomials: solve one that is linear in a state, or else use a Gröbner basis."""
    budget.spend(sum((20 + 4 * len(p)) * len(_variables(p)) for p in remaining))
    linear: list[Any] = [(k, p, *_by_power(p, k)) for p in remaining for k in _variables(p) if p.degree(k) == 1]
    if linear:
        k, chosen, b, a = min(linear, key=lambda c: (not _one_sign(c[3]), len(c[3]) * len(c[2]), max(c[1].degrees())))
        others = [p for p in remaining if p is not chosen]
        if not _one_sign(a):
            yield from _eliminate([a, b, *others], solved, budget)
        yield from _eliminate([_substituted(p, k, a, b, budget) for p in others], ((k, a, b), *solved), budget)
        return
    used = [k for p in remaining for k in _variables(p)]
    if len(used) == len(set(used)) == len(remaining):
        yield remaining, solved
    elif reduced:
        raise _Unsolved
    else:
        yield from _eliminate(_groebner(remaining, budget), solved, budget, reduced=True)


def _substituted(p: Polynomial, k: int, a: Polynomial, b: Polynomial, budget: Budget) -> Polynomial:
    """The numerator of `p` after variable k is replaced by -b/a."""
    result, *lower = _by_power(p, k)[::-1]
    power = p.ring.one
    for part in lower:
        power = _times(power, a, budget)
        result = _times(part, power, budget) - _times(result, b, budget)
    return result


def _points(
    remaining: list[Polynomial], solved: Solved, face: Sequence[bool], initial: Sequence[float], budget: Budget
) -> Iterator[Root]:
    """The positive solutions of one case. States that remain free are sampled until the solved ones are positive."""
    roots = {_variables(p)[0]: _positive_roots(p, budget) for p in remaining}
    fixed = {*roots, *(k for k, _, _ in solved)}
    free = [k for k, present in enumerate(face) if present and k not in fixed]
    for chosen in itertools.product(*roots.values()):
        random = np.random.default_rng(0)
        for attempt in range(300 if free else 1):
            state = [mpmath.mpf(0)] * len(face)
            for k, root in zip(roots, chosen, strict=True):
                state[k] = root
            for k in free:
                spread = 10 ** (min(attempt / 20, 6) * random.uniform(-1, 1))
                state[k] = mpmath.mpf((initial[k] or (max(initial) or 1) / 100) * spread)
            for k, a, b in solved:
                budget.spend(30 + 15 * (len(a) + len(b)))
                coefficient, offset = _value(a, state), _value(b, state)
                if not coefficient * offset < 0:
                    break
                state[k] = -offset / coefficient
            else:
                yield Root(np.array(state, dtype=float), len(free))
                break
        else:
            # No sample was positive. Unless some state is provably negative, a continuum may have been missed.
            if free and not any(_negative(solved[: n + 1], budget) for n in range(len(solved))):
                raise _Unsolved


def _negative(solved: Solved, budget: Budget) -> bool:
    """Whether the last state in `solved` is provably 0 or negative, for all positive values of the free states."""
    *earlier, (_, coefficient, offset) = solved
    sign = _times(coefficient, offset, budget)
    for k, a, b in reversed(earlier):
        sign = _times(_substituted(sign, k, a, b, budget), a ** (max(sign.degree(k), 0) % 2), budget)
    return all(c > 0 for c in sign.values())


def _positive_roots(p: Polynomial, budget: Budget) -> list[Any]:
    (k,) = _variables(p)
    coefficients = [part.LC for part in _by_power(p, k)[::-1]]
    budget.spend(500 + 5 * _size(p) * len(coefficients) ** 2)
    univariate = sympy.Poly(coefficients, sympy.Dummy(), domain=sympy.QQ).clear_denoms(convert=True)[1]
    integers, roots = [int(c) for c in univariate.all_coeffs()], []

    def is_positive(numerator: int, denominator: int) -> bool:
        budget.spend(3 * len(integers))
        value, power = 0, 1
        for c in integers:
            value, power = value * numerator + c * power, power * denominator
        return value > 0

    for (left, right), _ in univariate.intervals(inf=0, fast=True):
        low, high, denominator = left.p * right.q, right.p * left.q, left.q * right.q
        rising = is_positive(high, denominator)
        while (high - low) * 10**_DIGITS > low:  # p is irreducible: each root is simple and not an endpoint
            middle, denominator = low + high, 2 * denominator
            low, high = (2 * low, middle) if is_positive(middle, denominator) == rising else (middle, 2 * high)
        roots.append(mpmath.mpf(low) / denominator)
    return roots


def _value(p: Polynomial, state: Sequence[Any]) -> Any:
    """The value of `p` at `state`; exactly 0 if its terms cancel to within the precision of the roots."""
    terms = [
        mpmath.fprod(x**n for x, n in zip(state, powers, strict=True) if n) * int(c.numerator) / int(c.denominator)
        for powers, c in p.items()
    ]
    value = mpmath.fsum(terms)
    return value if abs(value) * 10 ** (_DIGITS - 20) > mpmath.fsum(terms, absolute=True) else 0
