"""Non-negative equilibria by search, for any rates and any size.

On each face of the orthant, Newton's method solves log(gains) = log(losses) in the logarithms of the
states that are not empty. So no state goes negative, and one of 1e-20 is found as well as one of 1e20.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import mpmath
import numpy as np
from numpy.typing import NDArray

from nsfd_core.analysis.equilibria.frozen_model import matrix_function
from nsfd_core.analysis.precise import applied, evaluate_mp, refine
from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, ZERO, Expr, fold, maximum, where
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.python import as_function
from nsfd_core.expr.signs import nonnegative

Face = NDArray[np.bool_]  # which states are not empty
Sides = tuple[Expr, Expr]

_BALANCED = 1e-11  # gains and losses that agree to this share are equal
_FLAT = 1e-10  # a singular value that counts as 0
_STARTS, _SECONDS = 24, 10.0  # on each face; in all


class Point(NamedTuple):
    state: Array
    dimension: int  # of the continuum that it lies in


def gains_and_losses(roots: Iterable[Expr]) -> list[Sides]:
    """Each root as a difference of two expressions that are not negative while the symbols are not."""

    def rule(node: Expr, inner: list[Sides]) -> Sides:
        if node.op == "const":
            return maximum(node, 0), maximum(-node, 0)
        if not inner or node.op in CONDITIONS:
            return node, ZERO
        (a, b), (c, d) = inner[0], inner[-1]
        match node.op:
            case "add":
                return a + c, b + d
            case "sub":
                return a + d, b + c
            case "neg":
                return b, a
            case "mul":
                return a * c + b * d, a * d + b * c
            case "div" if d is ZERO and c is not ZERO:
                return a / c, b / c
            case "where":
                return where(a, inner[1][0], c), where(a, inner[1][1], d)
        if nonnegative(node):
            return node, ZERO
        return maximum(node, 0) + 1, maximum(-node, 0) + 1  # neither side is 0, which would have no logarithm

    return fold(roots, rule)


class Balance:
    """The `equations` in the states `y`, as gains against losses."""

    def __init__(self, equations: Sequence[Expr], y: Sequence[Expr]) -> None:
        self.y = y
        self._sides = [side for both in zip(*gains_and_losses(equations), strict=True) for side in both]
        self._values = as_function(self._sides, y)

    def __call__(self, state: Array) -> Array:
        return np.array(self._values(state.tolist()), dtype=float).reshape(2, -1)

    @cached_property
    def _slopes(self) -> Callable[..., Array]:
        return matrix_function(jacobian(self._sides, self.y), len(self.y), self.y)

    def holds(self, state: Array) -> bool:
        gains, losses = sides = self(state)
        return bool(np.isfinite(sides).all() and (np.abs(gains - losses) <= 10 * _BALANCED * gains).all())

    def search(self, start: Sequence[float], seeds: Iterable[Face] = ()) -> tuple[list[Point], bool]:
        """The points found, some of them many times, and whether every planned start was tried."""
        random, y0 = np.random.default_rng(0), np.array(start)
        typical = np.where(y0 > 0, y0, 1e-2 * (y0.max() or 100))

        def guess(attempt: int) -> Array:
            centre = typical if attempt % 2 == 0 else typical.max() * 10 ** random.uniform(-5, 3)
            return centre * 10 ** (min(attempt / 6, 3) * random.uniform(-1, 1, len(y0)))

        self._slopes(typical)  # built before the clock starts
        deadline = time.process_time() + _SECONDS
        faces: dict[bytes, Face] = {}
        points: list[Point] = []
        confirmed: set[tuple[bytes, int]] = set()
        finished = True
        with np.errstate(all="ignore"):
            for k, seed in enumerate([*seeds, y0 > 0, *_seeds(len(y0), random)]):
                face = self._face(seed, guess(k % _STARTS), random)
                if face is not None:
                    faces.setdefault(face.tobytes(), face)
                if time.process_time() > deadline - 0.7 * _SECONDS:
                    finished = False
                    break
            for attempt in range(max(4, min(_STARTS, 2000 // len(y0), 400 // max(len(faces), 1)))):
                for face in faces.values():
                    if time.process_time() > deadline:
                        return points, False
                    state = self._newton(guess(attempt) * face, face)
                    if state is None:
                        continue
                    flat = self._flat_directions(state, face)
                    kind = face.tobytes(), len(flat)
                    if not len(flat) or kind in confirmed or self._survives_more_digits(state, face):
                        confirmed.add(kind)
                        points.append(Point(state, len(flat) if self._extends(state, face, flat) else 0))
        return points, finished

    def _face(self, seed: Face, sample: Array, random: np.random.Generator) -> Face | None:
        """`seed` with all that it fills, less what must be empty for each equation to have both sides or none."""
        face = seed.copy()
        while (filled := self._fed(sample * face) & ~face).any():
            face |= filled
        while True:
            present = self(sample * face) > 0
            lopsided = (present & ~present[::-1]).ravel()
            if not lopsided.any():
                return face
            causes = (self._slopes(sample * face)[lopsided] > 0) & face
            counts = causes.sum(axis=1)
            if not counts.all():
                return None
            if (counts == 1).any():
                face &= ~causes[counts == 1].any(axis=0)
            else:
                face[random.choice(np.flatnonzero(causes[counts.argmin()]))] = False

    def _fed(self, state: Array) -> Face:
        """Which states have a gain. One written as a difference, such as 1 - exp(-I), is none where its sides agree."""
        gains, losses = self(state)[:, : len(state)]
        return (gains > 0) & ~np.isclose(gains, losses, rtol=1e-15, atol=0)

    def _residual(self, state: Array) -> Array:
        gains, losses = self(state)
        return np.where(gains == losses, 0 * gains, np.log(gains / losses))

    def _matrix(self, state: Array, face: Face) -> Array:
        relative = (self._slopes(state) * state)[:, face] / self(state).reshape(-1, 1)
        gains, losses = np.split(np.nan_to_num(relative, posinf=0, neginf=0), 2)
        return gains - losses

    def _newton(self, state: Array, face: Face) -> Array | None:
        residual, balanced = self._residual(state), False
        for _ in range(80):
            if not np.isfinite(residual).all():
                return None
            step = np.zeros(len(state))
            step[face] = np.linalg.lstsq(self._matrix(state, face), -residual, rcond=1e-14)[0]
            longest = np.abs(step).max()
            if not balanced and np.abs(residual).max() < _BALANCED:
                if longest > 1e-2:  # still moving, towards the edge of the face or to infinity
                    return None
                balanced = True
            for share in 0.3 ** np.arange(1 if balanced else 6) * 5 / max(longest, 5):
                trial = state * np.exp(share * step)
                after = self._residual(trial)
                if after @ after < (1 - 1e-3 * share) * (residual @ residual) and trial[face].all():
                    state, residual = trial, after
                    break
            else:
                break
        return state if balanced else None

    def _flat_directions(self, state: Array, face: Face) -> Array:
        _, sizes, directions = np.linalg.svd(self._matrix(state, face), full_matrices=False)
        return directions[sizes < _FLAT]

    def _survives_more_digits(self, state: Array, face: Face) -> bool:
        """Far out, a small term that unbalances an equation is lost in rounding, and a continuum seems to be there."""
        inverse = np.zeros((len(state), len(self._sides) // 2))
        inverse[face] = np.linalg.pinv(self._matrix(state, face), _FLAT)

        def residual(x: list[Any]) -> list[Any]:
            sides = np.reshape(evaluate_mp(self._sides, dict(zip(self.y, x, strict=True))), (2, -1))
            return [(a - b) / (a + b) * 2 if a != b else 0 for a, b in sides.T]

        def correction(x: list[Any], errors: Sequence[Any]) -> list[Any]:
            return [value * share for value, share in zip(x, applied(inverse, errors), strict=True)]

        with mpmath.workdps(60):
            return refine(residual, correction, state.tolist(), 1e-45) is not None

    def _extends(self, state: Array, face: Face, flat: Array) -> bool:
        """A flat direction may mean a double root, so a continuum must also have a point further along."""
        for length in (0.02, -0.02) if len(flat) else ():
            moved = state.copy()
            moved[face] *= np.exp(length * flat[-1])
            other = self._newton(moved, face)
            if other is not None and np.linalg.norm(np.log(other[face] / state[face])) > 0.01:
                return True
        return False


def _seeds(size: int, random: np.random.Generator) -> Iterator[Face]:
    yield from (np.ones(size, dtype=bool), np.zeros(size, dtype=bool))
    if size <= 6:
        yield from ((k >> np.arange(size)) % 2 == 1 for k in [*range(2**size)] * 2)
        return
    for k in random.permutation(size)[:20]:
        yield from (np.arange(size) == k, np.arange(size) != k)
    for _ in range(min(100, 3000 // size)):
        yield random.random(size) < random.random()


def distinct(points: Iterable[Point], balance: Balance, start: Sequence[float]) -> list[Point]:
    """Each isolated point once, and of each continuum the point nearest to `start`. The emptiest come first."""

    def joined(wide: Point, other: Point) -> bool:
        if np.allclose(wide.state, other.state, rtol=1e-6, atol=0):
            return True
        if not wide.dimension or other.state[wide.state == 0].any():
            return False
        alike = wide.dimension == other.dimension and other.state[wide.state > 0].all()
        return bool(alike) or all(balance.holds(s * wide.state + (1 - s) * other.state) for s in (0.37, 0.81))

    def distance(state: Array) -> tuple[float, int]:
        return float(f"{np.abs(state - start).sum():.6g}"), int(np.count_nonzero(state))

    families: list[list[Point]] = []
    for point in sorted(points, key=lambda p: (-p.dimension, -np.count_nonzero(p.state))):
        home = next((family for family in families if joined(family[0], point)), None)
        if home is None:
            families.append([point])
        elif home[0].dimension:
            home.append(point)
    nearest = [Point(min((p.state for p in family), key=distance), family[0].dimension) for family in families]
    return sorted(nearest, key=lambda p: (np.count_nonzero(p.state), tuple(-p.state)))
