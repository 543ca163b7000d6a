"""The starting points from which the search for equilibria runs Newton's method. There are three kinds.

1. The end of a homotopy path. From an *anchor* c, the root of f(y) + e (c - y) is followed as the weight e falls to 0.
   The root stays positive, and ends at an equilibrium that no absent state can invade (Hofbauer's saturated
   equilibrium), on a face that need not be known beforehand. Any other equilibrium has a positive real eigenvalue.
2. Pseudo-random points on each face, spread over many orders of magnitude.
3. Points around each root found so far, since roots that arise in one bifurcation lie close together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsfd_core.equilibria.balance import Face, LogBalance
from nsfd_core.equilibria.newton import Rows
from nsfd_core.expr.numeric import Array

_STAGES, _EASING, _PER_STAGE = 7, 50, 6  # per path: reductions of e, their factor, and Newton steps after each
_ANCHORS = (1, 1, 100, 1, 0.01, 1e4)  # the size of each anchor, relative to the initial state
_SPREADS = (0.5, 1.5, 1, 3, 2, 6)  # the range of successive random points, in powers of 10
_NEARBY = (0.3, 1, 0.05, 3)  # distances from a known root, in log coordinates
_MOST_CORRECTIONS, _MOST_SURROUNDED = 30, 30


class Candidates(NamedTuple):
    """Approximate roots that are not yet verified; each field has one row per root."""

    member: Rows  # the row of the table of parameter values that the root belongs to
    state: Array
    nullity: Rows  # the dimension of the Jacobian's null space within the root's face
    anchored: NDArray[np.bool_]  # whether it ends a homotopy path whose anchor had the initial state's size

    @staticmethod
    def joined(parts: Sequence[Candidates]) -> Candidates:
        return Candidates._make(np.concatenate(column) for column in zip(*parts, strict=True))


class Starts:
    """Starting points for several ensemble members that share one `balance`.

    A point of `balance` holds the states, the homotopy weight e, the anchor, the `units` and the member's `constants`.
    `scales` holds each member's typical state sizes, and `largest_face` the states that its conserved totals allow to
    be non-zero. A signed state is divided by its scale here, and converted back in the candidates.
    """

    def __init__(
        self, balance: LogBalance, groups: Sequence[list[int]], constants: Array, scales: Array, largest_face: Face
    ) -> None:
        self.balance, self.largest_face, self._groups = balance, largest_face, groups
        self.units = np.where(balance.signed, scales, 1.0)
        self._scales, self._constants = scales / self.units, np.hstack([self.units, constants])

    def points(self, states: NDArray[np.generic], members: ArrayLike) -> Array:
        """Complete `states` to points of `balance`, with the homotopy weight 0."""
        homotopy = np.zeros((len(states), 1 + states.shape[1]))
        return np.hstack([states, homotopy, self._constants[np.array(members, np.intp)]])

    def anchors(self, count: int) -> Array:
        """An array of members × `count` × states, in which each population is a multiple of its initial size."""
        random = np.random.default_rng(0)
        shares = 10 ** random.uniform(-2, 0, (count, len(self.balance.y)))
        shares[0] = 1
        for group in self._groups:
            shares[:, group] /= shares[:, group].sum(axis=1, keepdims=True)
        shares *= np.where(self.balance.signed, random.choice([-1, 1], shares.shape), 1)
        return self._scales[:, None] * shares * np.resize(_ANCHORS, count)[:, None]

    def candidates(self, faces: Face, few: int, many: int, rounds: int, initial: Array | None = None) -> Candidates:
        """Run Newton's method from all three kinds of starting point.

        Each of `faces` gets `few` random points. The largest face, and each face at which a homotopy path ends, gets
        `many`. Then the neighbourhoods of the roots are searched for `rounds` rounds. If the `initial` state is given,
        the first point on each face is taken from it.
        """
        size, n = self.largest_face.shape
        count = min(len(_ANCHORS), 1 + many // 2)
        members, path_faces = np.repeat(np.arange(size), count), np.repeat(self.largest_face, count, axis=0)
        anchors, anchored = self.anchors(count).reshape(-1, n), np.tile(np.equal(_ANCHORS[:count], 1), size)
        if self.balance.large and len(faces):  # Newton's method alone stalls on a long line of cells
            others = faces[~(faces == self.largest_face[0]).all(axis=1)]
            members, path_faces = np.zeros(count + len(others), np.intp), np.vstack([path_faces, others])
            anchors, anchored = np.vstack([anchors, anchors[0] * others]), np.append(anchored, [True] * len(others))
        ends, reached = self._paths(anchors * path_faces, path_faces, members)

        wanted = {(m, face.tobytes()): few for m in range(size) for face in faces & self.largest_face[m]}
        for m, face in zip([*range(size), *members.tolist()], [*self.largest_face, *reached], strict=True):
            wanted[m, face.tobytes()] = many
        counts = list(wanted.values())
        owners, number = np.repeat([m for m, _ in wanted], counts), np.concatenate(list(map(np.arange, counts)))
        guess_faces = np.repeat([np.frombuffer(face, dtype=bool) for _, face in wanted], counts, axis=0)
        guesses = self._random_points(owners, number)
        if initial is not None:
            small = self._scales[0] * ~self.balance.signed / 100
            guesses[number == 0] = np.where(initial, initial / self.units[0], small)
        trials = np.append(members, owners), np.vstack([ends, guesses * guess_faces]), np.vstack([reached, guess_faces])
        found = self._solved(*trials, np.append(anchored, np.zeros(len(owners), dtype=bool)))
        found = self._with_neighbours(found, many // 4, rounds)
        return found._replace(state=found.state * self.units[found.member])

    def _paths(self, anchors: Array, faces: Face, members: Rows) -> tuple[Array, Face]:
        """Follow the homotopy from each anchor. Returns the end points, and the faces without the vanishing states."""
        balance, n = self.balance, anchors.shape[1]
        points = self.points(anchors, members)
        parts = np.array([balance(x) for x in points]) if balance.large else balance.all_linearised(points, faces)[0]
        rates = parts.sum(axis=1)[:, :n] / balance.widths(points)
        fastest = np.where(np.isfinite(rates), rates, 0).max(axis=1)
        points[:, n], points[:, n + 1 : 2 * n + 1] = np.where(fastest > 0, fastest, 1), anchors
        for _ in range(_STAGES):
            before = points[:, :n].copy()
            points[:, n] /= _EASING
            points = balance.solve_all(points, faces, _PER_STAGE, roughly=True)[0]
        reached = faces & (balance.signed | (points[:, :n] > 0.6 * before))
        return points[:, :n] * reached, reached

    def _random_points(self, members: Rows, number: Rows) -> Array:
        """The random points with the given serial `number`s. Every fourth is of order 1, whatever the model's scale."""
        n, count = len(self.balance.y), int(number.max()) + 1
        powers = np.random.default_rng(1).uniform(-1, 1, (count, n + 1)) * np.resize(_SPREADS, count)[:, None]
        together = np.arange(count)[:, None] % 5 == 4  # every fifth point scales all states by nearly one factor
        factors = 10 ** np.where(together, 2 * powers[:, n:] + powers[:, :n] / 6, powers[:, :n])
        factors *= np.where(self.balance.signed, np.random.default_rng(2).choice([-1, 1], factors.shape), 1)
        return factors[number] * np.where(number[:, None] % 4 == 3, 1 / self.units[members], self._scales[members] / 2)

    def _with_neighbours(self, found: Candidates, count: int, rounds: int) -> Candidates:
        """Add the roots found from 2*`count` points around each simple root, and repeat around the new roots."""
        directions = np.random.default_rng(3).normal(size=(count, len(self.balance.y)))
        directions *= np.resize(_NEARBY, count)[:, None] / np.abs(directions).max(axis=1, keepdims=True)
        directions, known = np.vstack([directions, -directions]), 0
        for _ in range(rounds if count else 0):
            new = known + np.flatnonzero(found.nullity[known:] == 0)
            new = np.repeat(new[: _MOST_SURROUNDED if rounds > 1 else None], len(directions))
            if not new.size:
                break
            faces, known = self.balance.widths(found.state[new]) > 0, len(found.nullity)
            guesses = self.balance.moved(found.state[new], np.resize(directions, faces.shape) * faces)
            found = self._solved(found.member[new], guesses, faces, np.zeros(len(new), dtype=bool), found)
        return found

    def _solved(
        self, members: Rows, guesses: Array, faces: Face, anchored: NDArray[np.bool_], known: Candidates | None = None
    ) -> Candidates:
        """The `known` candidates, followed by each new root to which Newton's method leads from the `guesses`."""
        ends, balanced = self.balance.solve_all(self.points(guesses, members), faces, _MOST_CORRECTIONS)
        members, states, anchored = members[balanced], ends[balanced, : faces.shape[1]], anchored[balanced]
        known = known or Candidates(members[:0], states[:0], members[:0], anchored[:0])
        every, count = np.vstack([known.state, states]), len(known.member)
        keys = np.round(np.where(self.balance.signed, np.arcsinh(every), np.log(np.abs(every) + 1e-320)), 6) + 0.0
        first = np.unique(np.column_stack([np.append(known.member, members), keys]), axis=0, return_index=True)[1]
        new = np.sort(first[first >= count]) - count
        nullity = self.balance.nullities(self.points(states[new], members[new]), self.balance.widths(states[new]) > 0)
        return Candidates.joined([known, Candidates(members[new], states[new], nullity, anchored[new])])
