"""The faces of the orthant on which an equilibrium can lie: where each equation has gains and losses, or neither."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from nsfd_core.equilibria.balance import Balance, Face
from nsfd_core.equilibria.matrices import Matrix, dense
from nsfd_core.expr.numeric import Array

_MOST_ROUNDS = 120  # each fills or empties at least one state, and in a large model all that follow from it


def possible_faces(balance: Balance, sample: Array, likely: Iterable[Face], most: int) -> tuple[Face, bool]:
    """A row for each that is found, judged at the point `sample`; and whether `most` seeds were enough."""
    random, faces = np.random.default_rng(0), dict[bytes, Face]()
    seeds = itertools.chain(likely, _seeds(len(balance.y), random))
    for seed in itertools.islice(seeds, most):
        if (face := _face_near(balance, seed, sample, random)) is not None:
            faces.setdefault(face.tobytes(), face)
    return np.array(list(faces.values()), dtype=bool).reshape(-1, len(balance.y)), next(seeds, None) is None


def _seeds(size: int, random: np.random.Generator) -> Iterator[Face]:
    yield from (np.ones(size, dtype=bool), np.zeros(size, dtype=bool))
    if size <= 6:
        yield from ((k >> np.arange(size)) % 2 == 1 for k in range(2**size))
        return
    for k in random.permutation(size)[:20]:
        yield from (np.arange(size) == k, np.arange(size) != k)
    for _ in range(min(100, 3000 // size)):
        yield random.random(size) < random.random()


def _face_near(balance: Balance, seed: Face, sample: Array, random: np.random.Generator) -> Face | None:
    """`seed` with all that it fills, less what must be empty. None if there is none."""
    face, size = seed | balance.signed, len(seed)

    def on(chosen: Face) -> Array:
        return np.append(sample[:size] * chosen, sample[size:])

    for _ in range(_MOST_ROUNDS):
        if not (filled := _fed(balance, on(face)) & ~face).any():
            break
        face |= filled
        if balance.large:
            face |= _downstream(balance.slopes(on(face)), filled)
    for _ in range(_MOST_ROUNDS):
        present = balance(on(face)) > 0
        lopsided = np.flatnonzero(present & ~present[::-1])
        if not lopsided.size:
            return face
        slopes = (balance.slopes(on(face)) > 0) * (face & ~balance.signed)
        slopes = slopes.tocsr() if balance.large else slopes
        causes = slopes[lopsided]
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
            _starve(face, slopes, balance(on(np.zeros_like(face)))[0] > 0)
    return None


def _fed(balance: Balance, point: Array) -> Face:
    """Which states have a gain. One written as a difference, such as 1 - exp(-I), is none where its sides agree."""
    gains, losses = balance(point)[:, : len(balance.y)]
    return (gains > 0) & ~(np.abs(gains - losses) <= 1e-15 * gains)


def _downstream(slopes: Matrix, sources: Face) -> Face:
    """All that the sources feed, at once: one evaluation for each link would cost the square of a chain's length."""
    from scipy.sparse.csgraph import dijkstra

    size, half = len(sources), slopes.shape[0] // 2
    feeds = (slopes[:size] - slopes[half : half + size]) > 0
    return np.isfinite(dijkstra(feeds.T, indices=np.flatnonzero(sources), unweighted=True, min_only=True))


def _starve(face: Face, causes: Matrix, supplied: Face) -> None:
    """Likewise empty, in turn, each state whose gains have lost all their causes, if it alone causes its losses."""
    causes.eliminate_zeros()
    size, half = len(face), causes.shape[0] // 2
    gains, losses = causes[:size].tocsc(), causes[half : half + size]
    drains = ((losses.sum(axis=1) == 1) & losses.diagonal().astype(bool) & ~supplied[:size]).tolist()
    left, ends, fed = gains.sum(axis=1).tolist(), gains.indptr.tolist(), gains.indices.tolist()
    waiting = np.flatnonzero(~face).tolist()
    while waiting:
        j = waiting.pop()
        for i in fed[ends[j] : ends[j + 1]]:
            left[i] -= 1
            if not left[i] and drains[i] and face[i]:
                face[i] = False
                waiting.append(i)
