"""All the solutions of rational equations, by exact elimination on each face of the orthants allowed."""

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

from nsfd_core.analysis.equilibria.sifting import Point
from nsfd_core.analysis.proof.polynomials import Budget, OutOfWork
from nsfd_core.expr.graph import Expr, fold

Polynomial: TypeAlias = Any  # an element of a SymPy ring over the rationals
Solved = tuple[tuple[int, Polynomial, Polynomial], ...]  # (k, a, b): the state k is -b/a

WORK = 8_000_000  # a few seconds
_DIGITS = 100
_OPERATIONS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")} | {"div": operator.truediv}


class _Unsolved(Exception):
    pass


def all_solutions(
    equations: Sequence[Expr], y: Sequence[Expr], start: Sequence[float], signed: Collection[int], share: float
) -> list[Point] | None:
    """Every isolated zero and a point of every continuum, or None. Zeros of a denominator may be among them.

    SymPy cannot be stopped part of the way, so each call to it is paid for beforehand, by the size of its input.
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
            return functools.reduce(
                functools.partial(applied, "mul" if n > 0 else "div"), args[:1] * abs(int(n)), field(1)
            )
        if node.op not in _OPERATIONS:
            raise _Unsolved
        return applied(node.op, *args)

    found = []
    try:
        for signs in itertools.product(*([1, -1] if k in signed else [1] for k in range(len(y)))):  # each orthant
            ratios = fold(equations, rule, {name: sign * x for name, sign, x in zip(y, signs, variables, strict=True)})
            with mpmath.workdps(_DIGITS):
                found += [
                    Point(point.state * signs + 0.0, point.dimension)
                    for face, above in _faces([r.numer for r in ratios], [r.denom for r in ratios], (), budget)
                    for rest, solved in _eliminate(above, (), budget)
                    for point in _points(rest, solved, face, np.abs(start).tolist(), budget)
                ]
    except (_Unsolved, ZeroDivisionError, OutOfWork, RecursionError):
        return None
    return found


def _size(p: Polynomial) -> int:
    """Its terms, a long coefficient counting as several."""
    return sum(1 + (c.numerator.bit_length() + c.denominator.bit_length()) // 200 for c in p.values())


def _times(a: Polynomial, b: Polynomial, budget: Budget) -> Polynomial:
    budget.spend(10 + 3 * _size(a) * _size(b))
    return a * b


def _factors(p: Polynomial, budget: Budget) -> list[Polynomial]:
    """Those that can be 0 where the variables are positive."""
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
    """The reduced basis, by Buchberger's algorithm. SymPy's own cannot count its work."""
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
        both = pairs.pop((i, j))
        done = (k for k in range(len(basis)) if all(k != m and (min(k, m), max(k, m)) not in pairs for m in (i, j)))
        coprime = ring.monomial_mul(basis[i].LM, basis[j].LM) == both
        if coprime or any(ring.monomial_div(both, basis[k].LM) is not None for k in done):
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
    """Then `p` has no zero where its variables are positive."""
    return len({c > 0 for c in p.values()}) == 1


def _variables(p: Polynomial) -> list[int]:
    return [k for k, degree in enumerate(p.degrees()) if degree > 0]


def _by_power(p: Polynomial, k: int) -> list[Polynomial]:
    """The coefficients of `p` in its variable k, from the constant up."""
    parts: list[dict[tuple[int, ...], Any]] = [{} for _ in range(max(p.degree(k), 0) + 1)]
    for powers, c in p.items():
        parts[powers[k]][(*powers[:k], 0, *powers[k + 1 :])] = c
    return [p.ring.from_dict(part) for part in parts]


def _faces(
    above: list[Polynomial], below: list[Polynomial], face: tuple[bool, ...], budget: Budget
) -> Iterator[tuple[tuple[bool, ...], list[Polynomial]]]:
    """Each choice of the states that are not empty, given the first ones, unless signs alone rule it out."""
    k = len(face)
    budget.spend(sum(15 + 4 * len(p) for p in above + below))
    if not all(below) or any(_one_sign(p) and any(not any(powers[k:]) for powers in p) for p in above):
        return
    if k == above[0].ring.ngens:
        yield face, above
        return
    yield from _faces([_by_power(p, k)[0] for p in above], [_by_power(p, k)[0] for p in below], (*face, False), budget)
    yield from _faces(above, below, (*face, True), budget)


def _eliminate(
    polynomials: list[Polynomial], solved: Solved, budget: Budget, reduced: bool = False
) -> Iterator[tuple[list[Polynomial], Solved]]:
    """Cases that cover the positive zeros: polynomials in one variable each, and the other states in terms of those."""
    factored = [_factors(p, budget) for p in polynomials if p]
    for choice in itertools.product(*factored):
        yield from _irreducible(list(dict.fromkeys(choice)), solved, budget, reduced)


def _irreducible(
    rest: list[Polynomial], solved: Solved, budget: Budget, reduced: bool
) -> Iterator[tuple[list[Polynomial], Solved]]:
    budget.spend(sum((20 + 4 * len(p)) * len(_variables(p)) for p in rest))
    linear: list[Any] = [(k, p, *_by_power(p, k)) for p in rest for k in _variables(p) if p.degree(k) == 1]
    if linear:
        k, chosen, b, a = min(linear, key=lambda c: (not _one_sign(c[3]), len(c[3]) * len(c[2]), max(c[1].degrees())))
        others = [p for p in rest if p is not chosen]
        if not _one_sign(a):
            yield from _eliminate([a, b, *others], solved, budget)
        yield from _eliminate([_substituted(p, k, a, b, budget) for p in others], ((k, a, b), *solved), budget)
        return
    used = [k for p in rest for k in _variables(p)]
    if len(used) == len(set(used)) == len(rest):
        yield rest, solved
    elif reduced:
        raise _Unsolved
    else:
        yield from _eliminate(_groebner(rest, budget), solved, budget, reduced=True)


def _substituted(p: Polynomial, k: int, a: Polynomial, b: Polynomial, budget: Budget) -> Polynomial:
    """The numerator of `p` with -b/a for its variable k."""
    result, *lower = _by_power(p, k)[::-1]
    power = p.ring.one
    for part in lower:
        power = _times(power, a, budget)
        result = _times(part, power, budget) - _times(result, b, budget)
    return result


def _points(
    rest: list[Polynomial], solved: Solved, face: Sequence[bool], start: Sequence[float], budget: Budget
) -> Iterator[Point]:
    roots = {_variables(p)[0]: _positive_roots(p, budget) for p in rest}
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
                state[k] = mpmath.mpf((start[k] or (max(start) or 1) / 100) * spread)
            for k, a, b in solved:
                budget.spend(30 + 15 * (len(a) + len(b)))
                slope, offset = _value(a, state), _value(b, state)
                if not slope * offset < 0:
                    break
                state[k] = -offset / slope
            else:
                yield Point(np.array(state, dtype=float), len(free))
                break
        else:
            # A state that is plainly negative rules the case out. Otherwise there may be a continuum that was missed.
            if free and not any(_negative(solved[: n + 1], budget) for n in range(len(solved))):
                raise _Unsolved


def _negative(solved: Solved, budget: Budget) -> bool:
    """Whether the last of these states is 0 or less, whatever the positive values of the free ones."""
    *earlier, (_, slope, offset) = solved
    sign = _times(slope, offset, budget)
    for k, a, b in reversed(earlier):
        sign = _times(_substituted(sign, k, a, b, budget), a ** (max(sign.degree(k), 0) % 2), budget)
    return all(c > 0 for c in sign.values())


def _positive_roots(p: Polynomial, budget: Budget) -> list[Any]:
    (k,) = _variables(p)
    coefficients = [part.LC for part in _by_power(p, k)[::-1]]
    budget.spend(500 + 5 * _size(p) * len(coefficients) ** 2)
    single = sympy.Poly(coefficients, sympy.Dummy(), domain=sympy.QQ).clear_denoms(convert=True)[1]
    whole, roots = [int(c) for c in single.all_coeffs()], []

    def is_positive(top: int, bottom: int) -> bool:
        budget.spend(3 * len(whole))
        value, power = 0, 1
        for c in whole:
            value, power = value * top + c * power, power * bottom
        return value > 0

    for (left, right), _ in single.intervals(inf=0, fast=True):
        low, high, bottom = left.p * right.q, right.p * left.q, left.q * right.q
        rising = is_positive(high, bottom)
        while (high - low) * 10**_DIGITS > low:  # irreducible, so each root is simple and no end is one
            middle, bottom = low + high, 2 * bottom
            low, high = (2 * low, middle) if is_positive(middle, bottom) == rising else (middle, 2 * high)
        roots.append(mpmath.mpf(low) / bottom)
    return roots


def _value(p: Polynomial, state: Sequence[Any]) -> Any:
    """0 if the terms cancel as far as the digits of a root can show."""
    terms = [
        mpmath.fprod(x**n for x, n in zip(state, powers, strict=True) if n) * int(c.numerator) / int(c.denominator)
        for powers, c in p.items()
    ]
    value = mpmath.fsum(terms)
    return value if abs(value) * 10 ** (_DIGITS - 20) > mpmath.fsum(terms, absolute=True) else 0
