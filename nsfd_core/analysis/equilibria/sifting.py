"""From candidates to a list: each isolated equilibrium once, one point of each continuum, and every one verified."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nsfd_core.equilibria.balance import Face
from nsfd_core.equilibria.search import Search
from nsfd_core.equilibria.starts import Candidates
from nsfd_core.expr.numeric import Array

_ALONG = 0.02  # a step along a continuum, in the logarithms
_MOST_ALIKE = 4  # singular candidates of one face that are followed up


class Point(NamedTuple):
    state: Array
    dimension: int  # of the continuum that it lies in
    face: Face | None = None  # the states that are not empty all along that continuum


class Sieve:
    """For one set of `values`: the parameters, and then the start."""

    def __init__(self, search: Search, values: Array) -> None:
        self.search, self.values, self.start = search, values, values[-len(search.y) :]
        self._starts = search.starts(values)
        self._balance, self._units = self._starts.balance, self._starts.units[0]
        self.rejected: list[Array] = []

    def _point(self, state: Array) -> Array:
        return self._starts.points(state[None] / self._units, [0])[0]

    def gains(self, state: Array) -> Array:
        """Of each state."""
        return self._balance(self._point(state))[0, : len(state)] * self._units

    def has_rates(self, state: Array) -> bool:
        return bool(np.isfinite(self._balance(self._point(state))).all())

    def _distance(self, state: Array) -> tuple[float, int]:
        return float(f"{np.abs(state - self.start).sum():.6g}"), int(np.count_nonzero(state))

    def _verified(self, state: Array) -> Array | None:
        root = self.search.root_near(state, self.values)
        self.rejected += [state] if root is None else []
        return root

    def of_search(self, found: Candidates) -> list[Point]:
        """Of the singular candidates on each face, only those nearest to the start are kept."""
        points, alike = [], collections.Counter[tuple[bytes, int]]()
        for k in sorted(range(len(found.flat)), key=lambda k: self._distance(found.state[k])):
            alike[kind := ((found.state[k] != 0).tobytes(), found.flat[k])] += 1
            if not found.flat[k] or alike[kind] <= _MOST_ALIKE:
                points.append(Point(found.state[k], int(found.flat[k])))
        return self.distinct(points, guessed=True)

    def distinct(self, points: Iterable[Point], guessed: bool = False) -> list[Point]:
        """Of each continuum the point nearest to the start. The emptiest come first.

        A `guessed` dimension counts the directions without a slope, which a multiple root has too. Guessed points
        may also be one root found twice, whereas roots from exact algebra differ however close they are.
        """
        points = sorted(points, key=lambda p: (-p.dimension, -np.count_nonzero(p.state)))
        states = np.array([p.state for p in points if not p.dimension]).reshape(-1, len(self.start))
        enclosed = self.search.enclosed(states, np.tile(self.values, (len(states), 1))) if states[3:].size else ()
        sure = {state.tobytes() for state, passed in zip(states, enclosed, strict=False) if passed}
        families: list[list[Point]] = []
        tolerance = 1e-6 if guessed else 1e-13

        def has_home(point: Point) -> bool:
            home = next((family for family in families if self._joined(family[0], point, tolerance)), None)
            if home is not None and home[0].dimension:
                home.append(point)
            return home is not None

        for point in points:
            if has_home(point):
                continue
            root = point.state if point.state.tobytes() in sure else self._verified(point.state)
            if root is not None:
                extends = point.dimension and (not guessed or self._extends(root))
                if not has_home(point := Point(root, point.dimension if extends else 0)):
                    families.append([point])
        return sorted(map(self._nearest, families), key=lambda p: (np.count_nonzero(p.state), tuple(-p.state)))

    def _nearest(self, family: list[Point]) -> Point:
        head = family[0]
        states = sorted((point.state for point in family), key=self._distance)[:_MOST_ALIKE]
        roots = (state if state is head.state else self.search.root_near(state, self.values) for state in states)
        nearest = next((root for root in roots if root is not None), head.state)
        return Point(nearest, head.dimension, (head.state != 0) | self.search.signed)

    def settled(self, guesses: Array, face: Face) -> list[Array]:
        """The equilibria on that face to which the rows of `guesses` lead."""
        points = self._starts.points(guesses * face / self._units, [0] * len(guesses))
        ends, balanced = self._balance.solve_all(points, np.tile(face, (len(points), 1)), 30, stacked=False)
        roots = (self.search.root_near(end[: len(face)] * self._units, self.values) for end in ends[balanced])
        return [root for root in roots if root is not None]

    def on_face(self, face: Face, likely: Face) -> Point | None:
        """The point that stands for a face which is all at rest; one in which only the `likely` states are, if any."""
        guess = np.where(self.start > 0, self.start, self.search.scales(self.values[None]) / 100)
        if not (inner := self.settled(guess, face)):
            return None
        dimension = len(self._balance.linearised(self._point(inner[0]), face).flat_directions())
        return Point(min([*self.settled(guess, face & likely), *inner], key=self._distance), dimension, face)

    def _joined(self, wide: Point, other: Point, tolerance: float) -> bool:
        sizes = np.abs(other.state) + 0.1 * self._units * self.search.signed
        if (np.abs(wide.state - other.state) <= tolerance * sizes).all():
            return True
        if not wide.dimension or other.state[wide.state == 0].any():
            return False
        alike = wide.dimension == other.dimension and other.state[wide.state != 0].all()
        between = (self._point(s * wide.state + (1 - s) * other.state) for s in (0.37, 0.81))
        return bool(alike) or all(map(self._balance.holds, between))

    def _extends(self, state: Array) -> bool:
        """Whether there is another equilibrium a little further along a direction without a slope."""
        balance, point = self._balance, self._point(state)
        face = balance.widths(point) > 0
        flat = balance.linearised(point, face).flat_directions()
        for length in (_ALONG, -_ALONG) if len(flat) else ():
            step = np.zeros(len(state))
            step[face] = length * flat[-1]
            if (other := balance.solve(balance.moved(point, step), face)) is not None:
                root = self.search.root_near(other[: len(state)] * self._units, self.values)
                if root is not None and np.linalg.norm(balance.between(point, self._point(root))) > _ALONG / 2:
                    return True
        return False
