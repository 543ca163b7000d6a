"""Finds the faces of the orthant that can hold an equilibrium.

On such a face every equation has both gains and losses, or neither. Only their signs are tested.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from nsfd_core.equilibria.balance import Face, LogBalance
from nsfd_core.equilibria.matrices import Matrix, dense
from nsfd_core.expr.numeric import Array

_MOST_ROUNDS = 120  # each round adds or removes at least one state; in a large model, a whole chain of states


def possible_faces(balance: LogBalance, sample: Array, likely: Iterable[Face], most: int) -> tuple[Face, bool]:
    """The faces reached from up to `most` seed faces, one per row, and whether every seed was tried.

    The `likely` seeds come first. Gains and losses are evaluated at `sample`, with the states off the face set to 0.
    """
    random, faces = np.random.default_rng(0), dict[bytes, Face]()
    seeds = itertools.chain(likely, _seeds(len(balance.y), random))
    for seed in itertools.islice(seeds, most):
        if (face := _face_near(balance, seed, sample, random)) is not None:
            faces.setdefault(face.tobytes(), face)
    return np.array(list(faces.values()), dtype=bool).reshape(-1, len(balance.y)), next(seeds, None) is None


def _seeds(size: int, random: np.random.Generator) -> Iterator[Face]:
    """Faces to start from: all of them for a small model, and a random selection otherwise."""
    yield from (np.ones(size, dtype=bool), np.zeros(size, dtype=bool))
    if size <= 6:
        yield from ((k >> np.arange(size)) % 2 == 1 for k in range(2**size))
        return
    for k in random.permutation(size)[:20]:
        yield from (np.arange(size) == k, np.arange(size) != k)
    for _ in range(min(100, 3000 // size)):
        yield random.random(size) < random.random()


def _face_near(balance: LogBalance, seed: Face, sample: Array, random: np.random.Generator) -> Face | None:
    """A possible face near `seed`, or None.

    First every state that has a gain is added. Then, while an equation has only gains or only losses, a state that
    causes them is removed.
    """
    face, size = seed | balance.signed, len(seed)

    def on(chosen: Face) -> Array:
        return np.append(sample[:size] * chosen, sample[size:])

    for _ in range(_MOST_ROUNDS):
        if not (added := _fed(balance, on(face)) & ~face).any():
            break
        face |= added
        if balance.large:
            face |= _downstream(balance.jacobian(on(face)), added)
    for _ in range(_MOST_ROUNDS):
        present = balance(on(face)) > 0
        unbalanced = np.flatnonzero(present & ~present[::-1])
        if not unbalanced.size:
            return face
        depends = (balance.jacobian(on(face)) > 0) * (face & ~balance.signed)
        depends = depends.tocsr() if balance.large else depends
        causes = depends[unbalanced]
        counts = causes.sum(axis=1)
        if not counts.all():
            return None
        if (counts == 1).any():
            face &= causes[np.flatnonzero(counts == 1)].sum(axis=0) == 0
        else:
            for k in np.argsort(counts, kind="stable")[: 1 + len(counts) * (size > 12)]:
                if face[options := np.flatnonzero(dense(causes[k : k + 1]))].all():
                    face[random.choice(options)] = False
        if balance.large:
            _remove_unfed(face, depends, balance(on(np.zeros_like(face)))[0] > 0)
    return None


def _fed(balance: LogBalance, point: Array) -> Face:
    """Which states have a gain. Terms that cancel at the point, such as 1 - exp(-I) at I = 0, are not a gain."""
    gains, losses = balance(point)[:, : len(balance.y)]
    return (gains > 0) & ~(np.abs(gains - losses) <= 1e-15 * gains)


def _downstream(jacobian: Matrix, sources: Face) -> Face:
    """Every state that the `sources` feed, directly or not. One graph search replaces an evaluation for each link."""
    from scipy.sparse.csgraph import dijkstra

    size, half = len(sources), jacobian.shape[0] // 2
    feeds = (jacobian[:size] - jacobian[half : half + size]) > 0
    return np.isfinite(dijkstra(feeds.T, indices=np.flatnonzero(sources), unweighted=True, min_only=True))


def _remove_unfed(face: Face, causes: Matrix, supplied: Face) -> None:
    """Remove from `face`, in place, every state that is left without a gain and whose losses depend on itself alone.

    `causes` shows which states each gain and loss depends on, and `supplied` marks the states with a constant inflow.
    One pass handles a whole chain of states.
    """
    causes.eliminate_zeros()
    size, half = len(face), causes.shape[0] // 2
    gains, losses = causes[:size].tocsc(), causes[half : half + size]
    drains = ((losses.sum(axis=1) == 1) & losses.diagonal().astype(bool) & ~supplied[:size]).tolist()
    remaining, ends, fed = gains.sum(axis=1).tolist(), gains.indptr.tolist(), gains.indices.tolist()
    removed = np.flatnonzero(~face).tolist()
    while removed:
        j = removed.pop()
        for i in fed[ends[j] : ends[j + 1]]:
            remaining[i] -= 1
            if not remaining[i] and drains[i] and face[i]:
                face[i] = False
                removed.append(i)
