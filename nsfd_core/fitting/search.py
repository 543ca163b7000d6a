"""Global minimisation: local searches from the first guess and from many random starting points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from nsfd_core.errors import InputError, SolveError
from nsfd_core.expr.numeric import Array
from nsfd_core.fitting.descent import LocalFit, descend
from nsfd_core.fitting.problem import Problem

_ON_BOUND = 1e-2  # a coordinate this near a bound is also tried on the bound
_NEIGHBOURS = 7
_SCREENED = 24  # how many random points are evaluated roughly for each restart
_PATIENCE = 6  # give up when this many times the runs of the first search have brought no better fit
_CHEAP = 500_000  # restarts may always compute this many predicted observations, however short the first search
_MOST_RESTARTS = 32


def find_minima(problem: Problem, restarts: int | None, seed: int) -> list[LocalFit]:
    """The best minimum, then the others that the data cannot reject."""
    minima = _from_many_starts(problem, restarts, seed)
    for _ in range(3):
        best = minima[0] if minima else None
        if not (best and (space := problem.space.rescaled(best.x, best.jacobian, problem.threshold(best.objective)))):
            break
        problem.space = space
        minima = _from_many_starts(problem, restarts, seed)
    if not minima:
        raise _failure(problem)
    return minima


def _failure(problem: Problem) -> Exception:
    """The error that explains why the model could not be fitted from any starting point."""
    problem.model_at(problem.space.guess)
    problem.predict(problem.space.guess[None])
    if isinstance(failure := problem.runs.failure, SolveError):
        reason = f"{failure.reason} No other values that were tried could be fitted either."
        return SolveError(reason, failure.t, failure.state)
    return failure or InputError(
        "what is observed is not a finite number, at the first guesses or at any others tried. "
        "Look for a division by zero, or the logarithm of an empty state."
    )


def polish(problem: Problem, best: LocalFit) -> LocalFit:
    """Continue a stalled search with a tighter solver tolerance, in case the solver's error hid the gradient."""
    if not problem.sharpen():
        return best
    best = descend(problem, best.x, best.shape) or best
    space = problem.space
    near = (abs(best.x - bound) < _ON_BOUND for bound in (space.lower, space.upper))
    x = np.select(list(near), [space.lower, space.upper], best.x)
    other = descend(problem, x, best.shape) if (x != best.x).any() else None
    return other if other and other.objective < best.objective + problem.negligible(best.objective) else best


def _from_many_starts(problem: Problem, restarts: int | None, seed: int) -> list[LocalFit]:
    """Search from the first guess, and then from the most promising of many random points.

    If `restarts` is None, it stops after a few restarts that all lead to one good fit. Otherwise it tries more and
    farther starting points, until they have long brought no improvement.
    """
    free, progress, began = len(problem.space.axes), problem.progress, problem.solves
    count = min(8 + 4 * free, _MOST_RESTARTS) if restarts is None else restarts
    progress.total = progress.done + 1 + count
    best = descend(problem, problem.space.guess)
    found, improved_at = [best] if best else [], problem.solves
    progress.done += 1
    if restarts == 0:
        return found
    patience = max(_PATIENCE * (improved_at - began), _CHEAP / len(problem.rows)) if restarts is None else math.inf

    def starts(count: int, decades: float) -> Array:
        return _promising(problem, problem.space.starting_points(_SCREENED * count, decades, seed), count)

    def restart(points: Iterator[Array]) -> None:
        nonlocal best, improved_at
        for x in points:
            progress.note = f"loss {problem.loss.value(best.objective):.6g}, " if best else ""
            if (point := descend(problem, x, known=best, until=improved_at + patience)) and point is not best:
                found.append(point)
                if best is None or point.objective < best.objective - problem.negligible(best.objective):
                    if best is None or point.objective < best.objective - 100 * problem.negligible(best.objective):
                        improved_at = problem.solves
                    best = point
            progress.done += 1
            if best and problem.solves - improved_at > patience:
                return

    if restarts is None and best and problem.is_plain and problem.unexplained(best.mean, best.shape) < 0.5:
        restart(iter(starts(max(1, 2 * free - 3), 1)))
        if len(found) == 1:
            return found
        progress.total, improved_at = progress.done + count, problem.solves
    near, far = starts(count - count // 2, 1), starts(count // 2, 3) if count > 1 else np.empty((0, free))
    restart(x for pair in itertools.zip_longest(near, far) for x in pair if x is not None)
    if best is None:
        return []
    # The best search may have run out of steps just short of its minimum, so continue it.
    again = descend(problem, best.x, best.shape)
    return plausible(problem, again if again and again.objective < best.objective else best, found)


def plausible(problem: Problem, best: LocalFit, found: list[LocalFit]) -> list[LocalFit]:
    """The `best` fit, and then the others in `found` that are under the threshold of a 95% interval."""
    level = best.objective + problem.threshold(best.objective)
    return [best, *sorted((p for p in found if p is not best and p.objective < level), key=lambda p: p.objective)]


def _promising(problem: Problem, points: Array, count: int) -> Array:
    """Choose `count` starting points. Those that beat their neighbours come first, to spread them over valleys."""
    pieces = (points[k : k + 100] for k in range(0, len(points), 100))
    scores = np.concatenate([problem.misfits(piece, rough=True) for piece in pieces])
    order = scores.argsort()  # a failed run gives NaN, which sorts last
    if count > 1:
        points = points[order]
        unit = points / (points.std(axis=0) + 1e-12)
        _, near = KDTree(unit).query(unit, _NEIGHBOURS)
        beaten = (near < np.arange(len(order))[:, None]).sum(axis=1) + _NEIGHBOURS * np.isnan(scores[order])
        order = beaten.argsort(kind="stable")
    return points[order[:count]]
