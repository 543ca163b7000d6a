"""All the non-negative solutions of rational equations, by exact elimination on each face of the orthant."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import mpmath
import numpy as np
import sympy
from sympy.polys.groebnertools import groebner

from nsfd_core.analysis.equilibria.search import Point
from nsfd_core.expr.graph import Expr, fold

Polynomial: TypeAlias = Any  # an element of a SymPy ring over the rationals
Solved = tuple[tuple[int, Polynomial, Polynomial], ...]  # (k, a, b): the state k is -b/a

_DIGITS = 100
_OPERATIONS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")} | {"div": operator.truediv}


class _Unsolved(Exception):
    pass


def all_solutions(equations: Sequence[Expr], y: Sequence[Expr], start: Sequence[float]) -> list[Point] | None:
    """Every isolated zero and a point of every continuum, or None. Zeros of a denominator may be among them."""
    field, *variables = sympy.field([f"y{k}" for k in range(len(y))], sympy.QQ)

    def rule(node: Expr, args: list[Any]) -> Any:
        if node.op == "const":
            return field(sympy.QQ(node.value.numerator, node.value.denominator))
        if node.op == "pow" and node.args[1].value in range(-20, 21) and args[0]:
            return args[0] ** int(node.args[1].value)
        if node.op not in _OPERATIONS:
            raise _Unsolved
        return _OPERATIONS[node.op](*args)

    try:
        ratios = fold(equations, rule, dict(zip(y, variables, strict=True)))
        with mpmath.workdps(_DIGITS):
            return [
                point
                for face, numerators in _faces([r.numer for r in ratios], [r.denom for r in ratios], ())
                for rest, solved in _eliminate(numerators, ())
                for point in _points(rest, solved, face, start)
            ]
    except (_Unsolved, ZeroDivisionError):
        return None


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
    above: list[Polynomial], below: list[Polynomial], face: tuple[bool, ...]
) -> Iterator[tuple[tuple[bool, ...], list[Polynomial]]]:
    """Each choice of the states that are not empty, given the first ones, unless signs alone rule it out."""
    k = len(face)
    if not all(below) or any(_one_sign(p) and any(not any(powers[k:]) for powers in p) for p in above):
        return
    if k == above[0].ring.ngens:
        yield face, above
        return
    yield from _faces([_by_power(p, k)[0] for p in above], [_by_power(p, k)[0] for p in below], (*face, False))
    yield from _faces(above, below, (*face, True))


def _eliminate(
    polynomials: list[Polynomial], solved: Solved, reduced: bool = False
) -> Iterator[tuple[list[Polynomial], Solved]]:
    """Cases that cover the positive zeros: polynomials in one variable each, and the other states in terms of those."""
    factored = [[f.monic() for f, _ in p.factor_list()[1] if not _one_sign(f)] for p in polynomials if p]
    for choice in itertools.product(*factored):
        yield from _irreducible(list(dict.fromkeys(choice)), solved, reduced)


def _irreducible(rest: list[Polynomial], solved: Solved, reduced: bool) -> Iterator[tuple[list[Polynomial], Solved]]:
    linear: list[Any] = [(k, p, *_by_power(p, k)) for p in rest for k in _variables(p) if p.degree(k) == 1]
    if linear:
        k, chosen, b, a = min(linear, key=lambda c: (not _one_sign(c[3]), len(c[3]) * len(c[2]), max(c[1].degrees())))
        others = [p for p in rest if p is not chosen]
        if not _one_sign(a):
            yield from _eliminate([a, b, *others], solved)
        yield from _eliminate([_substituted(p, k, a, b) for p in others], ((k, a, b), *solved))
        return
    used = [k for p in rest for k in _variables(p)]
    if len(used) == len(set(used)) == len(rest):
        yield rest, solved
    elif reduced:
        raise _Unsolved
    else:
        yield from _eliminate(groebner(rest, rest[0].ring), solved, reduced=True)


def _substituted(p: Polynomial, k: int, a: Polynomial, b: Polynomial) -> Polynomial:
    """The numerator of `p` with -b/a for its variable k."""
    result, *lower = _by_power(p, k)[::-1]
    for n, part in enumerate(lower, 1):
        result = part * a**n - result * b
    return result


def _points(rest: list[Polynomial], solved: Solved, face: Sequence[bool], start: Sequence[float]) -> Iterator[Point]:
    roots = {_variables(p)[0]: _positive_roots(p) for p in rest}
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
                slope, offset = _value(a, state), _value(b, state)
                if not slope * offset < 0:
                    break
                state[k] = -offset / slope
            else:
                yield Point(np.array(state, dtype=float), len(free))
                break
        else:
            # A state that is plainly negative rules the case out. Otherwise there may be a continuum that was missed.
            if free and not any(_negative(solved[: n + 1]) for n in range(len(solved))):
                raise _Unsolved


def _negative(solved: Solved) -> bool:
    """Whether the last of these states is 0 or less, whatever the positive values of the free ones."""
    *earlier, (_, slope, offset) = solved
    sign = slope * offset
    for k, a, b in reversed(earlier):
        sign = _substituted(sign, k, a, b) * a ** (max(sign.degree(k), 0) % 2)
    return all(c > 0 for c in sign.values())


def _positive_roots(p: Polynomial) -> list[Any]:
    (k,) = _variables(p)
    single = sympy.Poly([part.LC for part in _by_power(p, k)[::-1]], sympy.Dummy(), domain=sympy.QQ)
    roots = []
    for (low, high), _ in single.intervals(inf=0, fast=True):
        rising = single.eval(high) > 0
        while high - low > low / 10**_DIGITS:  # irreducible, so each root is simple and no end is one
            middle = (low + high) / 2
            low, high = (low, middle) if (single.eval(middle) > 0) == rising else (middle, high)
        roots.append(mpmath.mpf(low.p) / low.q)
    return roots


def _value(p: Polynomial, state: Sequence[Any]) -> Any:
    """0 if the terms cancel as far as the digits of a root can show."""
    terms = [
        mpmath.fprod(x**n for x, n in zip(state, powers, strict=True) if n) * int(c.numerator) / int(c.denominator)
        for powers, c in p.items()
    ]
    value = mpmath.fsum(terms)
    return value if abs(value) * 10 ** (_DIGITS - 20) > mpmath.fsum(terms, absolute=True) else 0
