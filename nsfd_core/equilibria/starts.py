"""Where the search for equilibria starts Newton's method. There are three kinds of start.

1. The end of a path. From an anchor c, the root of f(y) + e (c - y) is followed as the pull e falls to 0. It stays
   positive, and ends at an equilibrium that no empty state can invade (Hofbauer's saturated equilibrium), on a face
   that need not be known beforehand. Any other equilibrium has a real eigenvalue above 0.
2. Seeded points on each face, over many orders of magnitude.
3. Points round each root that those have found, since roots that are born together lie close together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsfd_core.equilibria.balance import Balance, Face
from nsfd_core.equilibria.newton import Rows
from nsfd_core.expr.numeric import Array

_STAGES, _EASING, _PER_STAGE = 7, 50, 6  # of a path: how often the pull weakens, by what factor, and the corrections
_ANCHORS = (1, 1, 100, 1, 0.01, 1e4)  # their sizes, against the start's
_SPREADS = (0.5, 1.5, 1, 3, 2, 6)  # powers of 10
_NEARBY = (0.3, 1, 0.05, 3)  # distances from a root, in the logarithms
_MOST_CORRECTIONS, _MOST_SURROUNDED = 30, 30


class Candidates(NamedTuple):
    """A row for each."""

    member: Rows  # the set of values that it belongs to
    state: Array
    flat: Rows  # in how many directions within its face the equations have no slope
    anchored: NDArray[np.bool_]  # whether a path led to it from an anchor of the start's size

    @staticmethod
    def joined(parts: Sequence[Candidates]) -> Candidates:
        return Candidates._make(np.concatenate(column) for column in zip(*parts, strict=True))


class Starts:
    """For some members that share a `balance`, whose points hold the states, the pull, the anchor and the `units`.

    Each member has a row of further `constants`, the `scales` of its states, and the `whole` face that its totals
    allow. A signed state is measured in units of its scale, but in the candidates.
    """

    def __init__(
        self, balance: Balance, groups: Sequence[list[int]], constants: Array, scales: Array, whole: Face
    ) -> None:
        self.balance, self.whole, self._groups = balance, whole, groups
        self.units = np.where(balance.signed, scales, 1.0)
        self._scales, self._constants = scales / self.units, np.hstack([self.units, constants])

    def points(self, states: NDArray[np.generic], members: ArrayLike) -> Array:
        """Without a pull."""
        return np.hstack(
            [states, np.zeros((len(states), 1 + states.shape[1])), self._constants[np.array(members, np.intp)]]
        )

    def anchors(self, count: int) -> Array:
        """Members × count × states. Each population has the size that it starts with, or a multiple of that."""
        random = np.random.default_rng(0)
        shares = 10 ** random.uniform(-2, 0, (count, len(self.balance.y)))
        shares[0] = 1
        for group in self._groups:
            shares[:, group] /= shares[:, group].sum(axis=1, keepdims=True)
        shares *= np.where(self.balance.signed, random.choice([-1, 1], shares.shape), 1)
        return self._scales[:, None] * shares * np.resize(_ANCHORS, count)[:, None]

    def candidates(self, faces: Face, few: int, many: int, rounds: int, start: Array | None = None) -> Candidates:
        """From a `few` seeded points on the `faces`, and `many` on the whole face and wherever a path leads.

        The roots are surrounded for that many `rounds`. With a `start`, the first point on each face is like it.
        """
        size, n = self.whole.shape
        count = min(len(_ANCHORS), 1 + many // 2)
        members, own = np.repeat(np.arange(size), count), np.repeat(self.whole, count, axis=0)
        anchors, anchored = self.anchors(count).reshape(-1, n), np.tile(np.equal(_ANCHORS[:count], 1), size)
        if self.balance.large and len(faces):  # from afar, Newton's method alone stalls on a long line of cells
            others = faces[~(faces == self.whole[0]).all(axis=1)]
            members, own = np.zeros(count + len(others), np.intp), np.vstack([own, others])
            anchors, anchored = np.vstack([anchors, anchors[0] * others]), np.append(anchored, [True] * len(others))
        ends, reached = self._paths(anchors * own, own, members)

        wanted = {(m, face.tobytes()): few for m in range(size) for face in faces & self.whole[m]}
        for m, face in zip([*range(size), *members.tolist()], [*self.whole, *reached], strict=True):
            wanted[m, face.tobytes()] = many
        counts = list(wanted.values())
        owners, number = np.repeat([m for m, _ in wanted], counts), np.concatenate(list(map(np.arange, counts)))
        sheets = np.repeat([np.frombuffer(face, dtype=bool) for _, face in wanted], counts, axis=0)
        guesses = self._seeded(owners, number)
        if start is not None:
            guesses[number == 0] = np.where(start, start / self.units[0], self._scales[0] * ~self.balance.signed / 100)
        lanes = np.append(members, owners), np.vstack([ends, guesses * sheets]), np.vstack([reached, sheets])
        found = self._solved(*lanes, np.append(anchored, np.zeros(len(owners), dtype=bool)))
        found = self._surrounded(found, many // 4, rounds)
        return found._replace(state=found.state * self.units[found.member])

    def _paths(self, anchors: Array, faces: Face, members: Rows) -> tuple[Array, Face]:
        """Where each ends, and the face of the states that do not fall with the pull."""
        balance, n = self.balance, anchors.shape[1]
        points = self.points(anchors, members)
        sides = np.array([balance(x) for x in points]) if balance.large else balance.all_linearised(points, faces)[0]
        rates = sides.sum(axis=1)[:, :n] / balance.widths(points)
        fastest = np.where(np.isfinite(rates), rates, 0).max(axis=1)
        points[:, n], points[:, n + 1 : 2 * n + 1] = np.where(fastest > 0, fastest, 1), anchors
        for _ in range(_STAGES):
            before = points[:, :n].copy()
            points[:, n] /= _EASING
            points = balance.solve_all(points, faces, _PER_STAGE, roughly=True)[0]
        reached = faces & (balance.signed | (points[:, :n] > 0.6 * before))
        return points[:, :n] * reached, reached

    def _seeded(self, members: Rows, number: Rows) -> Array:
        """The starts with those numbers. Every fourth is round 1, whatever the size of the model's start."""
        n, count = len(self.balance.y), int(number.max()) + 1
        powers = np.random.default_rng(1).uniform(-1, 1, (count, n + 1)) * np.resize(_SPREADS, count)[:, None]
        together = np.arange(count)[:, None] % 5 == 4  # all states move alike, and a little apart
        factors = 10 ** np.where(together, 2 * powers[:, n:] + powers[:, :n] / 6, powers[:, :n])
        factors *= np.where(self.balance.signed, np.random.default_rng(2).choice([-1, 1], factors.shape), 1)
        return factors[number] * np.where(number[:, None] % 4 == 3, 1 / self.units[members], self._scales[members] / 2)

    def _surrounded(self, found: Candidates, count: int, rounds: int) -> Candidates:
        """With what is found from twice that many points round each simple root, and then round each new one."""
        directions = np.random.default_rng(3).normal(size=(count, len(self.balance.y)))
        directions *= np.resize(_NEARBY, count)[:, None] / np.abs(directions).max(axis=1, keepdims=True)
        directions, known = np.vstack([directions, -directions]), 0
        for _ in range(rounds if count else 0):
            new = known + np.flatnonzero(found.flat[known:] == 0)
            new = np.repeat(new[: _MOST_SURROUNDED if rounds > 1 else None], len(directions))
            if not new.size:
                break
            faces, known = self.balance.widths(found.state[new]) > 0, len(found.flat)
            guesses = self.balance.moved(found.state[new], np.resize(directions, faces.shape) * faces)
            found = self._solved(found.member[new], guesses, faces, np.zeros(len(new), dtype=bool), found)
        return found

    def _solved(
        self, members: Rows, guesses: Array, faces: Face, anchored: NDArray[np.bool_], known: Candidates | None = None
    ) -> Candidates:
        """Those that are `known`, and then each other zero that the guesses lead to."""
        ends, balanced = self.balance.solve_all(self.points(guesses, members), faces, _MOST_CORRECTIONS)
        members, states, anchored = members[balanced], ends[balanced, : faces.shape[1]], anchored[balanced]
        known = known or Candidates(members[:0], states[:0], members[:0], anchored[:0])
        every, count = np.vstack([known.state, states]), len(known.member)
        keys = np.round(np.where(self.balance.signed, np.arcsinh(every), np.log(np.abs(every) + 1e-320)), 6) + 0.0
        first = np.unique(np.column_stack([np.append(known.member, members), keys]), axis=0, return_index=True)[1]
        new = np.sort(first[first >= count]) - count
        flat = self.balance.ranks_short(self.points(states[new], members[new]), self.balance.widths(states[new]) > 0)
        return Candidates.joined([known, Candidates(members[new], states[new], flat, anchored[new])])
