"""Equilibria by search, for any rates and any size. Its work is counted, so any machine finds the same."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from nsfd_core.analysis.equilibria.balance import Balance, Face, Point
from nsfd_core.analysis.equilibria.faces import face_near, seeds
from nsfd_core.expr.numeric import Array

WORK = 120_000_000  # operations; a few seconds
_STARTS = 24  # on each face


def search(
    balance: Balance, start: Sequence[float], likely: Iterable[Face] = (), share: float = 1.0
) -> tuple[list[Point], bool]:
    """The points found, some of them many times, and whether every planned start was tried.

    The `likely` faces come first. `share` scales the number of starts and the work allowed.
    """
    random, y0 = np.random.default_rng(0), np.abs(start)
    typical = np.where(y0 > 0, y0, 1e-2 * (y0.max() or 100))
    limit = balance.work + share * WORK

    def guess(attempt: int) -> Array:
        centre = typical if attempt % 2 == 0 else typical.max() * 10 ** random.uniform(-5, 3)
        state = centre * 10 ** (min(attempt / 6, 3) * random.uniform(-1, 1, len(y0)))
        if balance.signed.any():
            spread = balance.usual * np.sinh(random.normal(size=len(y0)) * (1 + attempt / 12))
            state = np.where(balance.signed, spread if attempt else start, state)
        return state

    faces: dict[bytes, Face] = {}
    points: list[Point] = []
    confirmed: set[tuple[bytes, int]] = set()
    finished, for_faces = True, limit - 0.7 * share * WORK
    with np.errstate(all="ignore"):
        for k, seed in enumerate([*likely, y0 > 0, *seeds(len(y0), random)]):
            face = face_near(balance, seed, guess(k % _STARTS), random, for_faces)
            if face is not None:
                faces.setdefault(face.tobytes(), face)
            if balance.work >= for_faces:
                finished = False
                break
        starts = max(4, min(_STARTS, 2000 // len(y0), 400 // max(len(faces), 1)))
        for attempt in range(0, starts, min(round(1 / share), starts // 2) | 1):
            for face in faces.values():
                if balance.work > limit:
                    return points, False
                first = guess(attempt) * face
                state = balance.newton(
                    balance.relaxed(first, face) if balance.large and attempt % 2 == 0 else first, face
                )
                if state is None:
                    continue
                flat = balance.linearised(state, face).flat_directions()
                kind = face.tobytes(), len(flat)
                if not len(flat) or kind in confirmed or balance.survives_more_digits(state, face):
                    confirmed.add(kind)
                    points.append(Point(state, len(flat) if _extends(balance, state, face, flat) else 0))
    return points, finished


def _extends(balance: Balance, state: Array, face: Face, flat: Array) -> bool:
    """A flat direction may mean a double root, so a continuum must also have a point further along."""
    for length in (0.02, -0.02) if len(flat) else ():
        step = np.zeros(len(state))
        step[face] = length * flat[-1]
        other = balance.newton(balance.moved(state, step), face)
        if other is not None and np.linalg.norm(balance.between(state, other)) > 0.01:
            return True
    return False


def distinct(points: Iterable[Point], balance: Balance, start: Sequence[float]) -> list[Point]:
    """Each isolated point once, and of each continuum the point nearest to `start`. The emptiest come first."""

    def joined(wide: Point, other: Point) -> bool:
        if np.allclose(wide.state, other.state, rtol=1e-6, atol=1e-7 * balance.usual):
            return True
        if not wide.dimension or other.state[wide.state == 0].any():
            return False
        alike = wide.dimension == other.dimension and other.state[wide.state != 0].all()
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
