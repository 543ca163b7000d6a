"""Checking that the spatial grid of a run is fine enough for its solution.

A cheap and generous bound on the truncation error clears most runs. Any other run is repeated on a finer grid, and the
difference decides. Errors are relative: the pointwise error to the state's peak, and the mean error to its mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator
from nsfd_core.integrate.profiles import missed_profile
from nsfd_core.model.model import Model
from nsfd_core.model.spatial.grid import Space, without_cell
from nsfd_core.model.spatial.regridding import most_cells, on_cells
from nsfd_core.storage import PathLike

TOO_LARGE, AIMED_AT = 0.05, 0.02  # warn above the first error, and recommend enough cells for the second
_MOST_TIMES, _SETTLING = 8, 0.1  # skip the first tenth of a run, since no grid resolves a jump in the initial data
_EARLY, _CROSSED = np.geomspace(1e-3, 0.05, 5), 10  # early fractions of a run, checked once a drift crosses 10 cells
_UNRELATED = 0.3  # two solutions that differ by this much say little of how far either is from the truth
_STEEP, _FOR_A_FRONT = 0.5, 16  # a front this steep can stay pinned on a doubled grid too, so it is refined 16 times
_MOST_STATES = 4000  # a finer grid has at most this many states, unless it only doubles the cells
_SCALE_FLOOR = 0.1  # an error is relative to at least this fraction of the state's peak over the whole run
_MOST_ATTEMPTS = 50_000  # limits the finer run, since a few fixed steps may cover a span that "auto" cannot


class GridFunction(NamedTuple):
    """One state on all cells: its initial values, and its values at the times that are checked (cells × times)."""

    name: str
    start: Array
    values: Array
    diffusion: Array  # the diffusion coefficient on each kind of cell face, at each time
    drift: Array
    periodic: bool
    uniform: bool  # whether every face has the same diffusion


class CellsNeeded(NamedTuple):
    evidence: str
    cells: float  # the number of cells that would be enough, or a lower bound on it if `at_least`
    at_least: bool = False


class GridChange(NamedTuple):
    """The largest relative difference, `size`, between the runs on `cells` cells and on `finer` cells.

    `field` and `when` are the indices of the state and the time at which it occurs.
    """

    cells: int
    finer: int
    size: float
    field: int
    when: int
    values: Array  # the solution on the finer grid


def too_coarse(model: Model, method: PathLike, t0: float, t: Array, y: Array | None = None) -> str | None:
    """A warning if the grid is too coarse for a run with the outputs `y` at the times `t`, or else None.

    Without `y`, the model is first solved by "auto".
    """
    space = model.system.space
    if not (space and space.motions and len(t) and t[-1] > t0) or _has_own_stencil(method):
        return None
    if y is None and (y := _solved(model, len(space.cells), t0, t)) is None:
        return None
    with np.errstate(all="ignore"):
        chosen = _times_to_check(model, space, t0, t, y)
        found = _solution_error(model, space, method, t0, t[chosen], y[:, chosen])
    if not found:
        return None
    unit = 10 ** (len(str(math.ceil(found.cells))) - 2) if found.cells >= 10 else 1  # round up to two digits
    cells, most = unit * math.ceil(found.cells / unit), most_cells(model.system)
    needed = f"{'at least' if found.at_least else 'about'} {cells:,} cells: set cells = {cells} under [space]"
    if cells > most:
        needed = f"more than the {most:,} cells that this model may have. Use that many, or shorten the domain"
    return f"the grid of {len(space.cells):,} cells is too coarse: {found.evidence}. It needs {needed}."


def _has_own_stencil(method: PathLike) -> bool:
    """Whether the method is a scheme file, which may discretise space in its own way."""
    if method == "auto":
        return False
    from nsfd_core.schemes.table import SCHEMES  # imported late, since "auto" needs no scheme

    return method not in SCHEMES


def _times_to_check(model: Model, space: Space, t0: float, t: Array, y: Array) -> Any:
    """The indices of the output times at which the error is estimated."""

    def at(shares: Array) -> Any:
        return np.unique(t.searchsorted(t0 + (t[-1] - t0) * shares).clip(max=len(t) - 1))

    early = at(_EARLY)
    speed = np.max([_size(field.drift) for field in _fields(model, space, t[early], y[:, early])], axis=0)
    early = early[speed * (t[early] - t0) >= _CROSSED * float(space.width)]
    return np.union1d(early, at(np.linspace(_SETTLING, 1, _MOST_TIMES)))


def _solution_error(
    model: Model, space: Space, method: PathLike, t0: float, times: Array, y: Array
) -> CellsNeeded | None:
    n, fields = len(space.cells), list(_fields(model, space, times, y))
    missed, elapsed = missed_profile(model, space, np.append(t0, times)), _elapsed(model, times - t0)
    if not (missed or any(_error_bound(field, space, elapsed) > TOO_LARGE for field in fields)):
        return None
    width, smears = float(space.width), [_smearing_error(field, space, elapsed) for field in fields]

    def smeared(cells: int) -> float:
        return max(smear(width * n / cells) for smear in smears)

    wanted = math.ceil(missed.cells / n) if missed else 2
    factor = max(2, min(wanted, _MOST_STATES // len(y)))
    lost = CellsNeeded(missed.evidence, missed.cells) if missed and not missed.harmonic else None
    if lost and factor < wanted:  # even the finest affordable grid could miss that profile
        return lost
    coarse = y if method == "auto" else _solved(model, n, t0, times)
    if coarse is None or (first := _change(model, fields, t0, times, coarse, factor)) is None:
        if lost or not smeared(n) > 2 * TOO_LARGE:
            return lost
        name = fields[int(np.argmax([smear(width) for smear in smears]))].name
        evidence = f"by an estimate, numerical diffusion spreads {name} much further than the model's diffusion does"
        return CellsNeeded(evidence, _enough(n, smeared))

    def error_on(cells: int, change: GridChange) -> float:
        """Extrapolate the error to `cells` cells: at order 2, or at order 1 where the drift dominates."""

        def share_left(other: int) -> float:
            added = ([_added_diffusion(f, width * n / k).max() for k in (other, change.cells)] for f in fields)
            return float(np.nanmax([(change.cells / other) ** 2, *(after / before for after, before in added)]))

        return change.size * share_left(cells) / (1 - share_left(change.finer))

    if not error_on(n, first) > TOO_LARGE:
        return None
    last = first
    while last.size > _UNRELATED and len(last.values) <= _MOST_STATES:
        if (further := _change(model, fields, t0, times, last.values, 2)) is None:
            break
        last = further
    # Two grids that both smear a pulse differ by less than their errors, so the estimated smearing counts too.
    needed = _enough(last.cells, lambda cells: max(error_on(cells, last), smeared(cells)))
    finer = "twice as many" if first.finer == 2 * n else f"{first.finer:,} cells"
    evidence = f"on {finer}, {fields[first.field].name} changes by {first.size:.0%} at t = {times[first.when]:.6g}"
    if missed:
        evidence, needed = f"{missed.evidence}, and {evidence}", max(needed, math.ceil(missed.cells))
    return CellsNeeded(evidence, needed, last.size > _UNRELATED)


def _change(
    model: Model, fields: list[GridFunction], t0: float, times: Array, y: Array, factor: int
) -> GridChange | None:
    """Compare the run `y` with a run on at least `factor` times as many cells. Return None if that run fails."""
    coarse = y.reshape(len(fields), -1, len(times))
    cells = coarse.shape[1]
    diffusing = ((f, part) for f, part in zip(fields, coarse, strict=True) if f.uniform and f.diffusion.any())
    if any(_roughness(f, part, 1).max() > _STEEP for f, part in diffusing):
        factor = max(factor, min(_FOR_A_FRONT, _MOST_STATES // len(y)))
    if (fine := _solved(model, factor * cells, t0, times)) is None:
        return None
    means = fine.reshape(len(fields), cells, factor, -1).mean(axis=2)
    sizes = np.nan_to_num([_difference(*each) for each in zip(fields, coarse, means, strict=True)])
    k, when = np.unravel_index(sizes.argmax(), sizes.shape)
    return GridChange(cells, factor * cells, float(sizes[k, when]), int(k), int(when), fine)


def _difference(field: GridFunction, values: Array, better: Array) -> Array:
    """The relative difference between two solutions for one state, at each time.

    A jump, as at a membrane or a shock, lies inside one cell on any grid. So the pointwise error counts only where it
    appears in two adjacent cells. The mean error counts too if the diffusion is uniform, which rules out a membrane.
    """
    errors = np.abs(values - better)
    in_two_cells = np.minimum(errors[1:], errors[:-1]).max(axis=0) / _scale(field.start, better)
    if not field.uniform:
        return in_two_cells
    start, total = (np.abs(part).mean(axis=0, keepdims=True) for part in (field.start, better))
    return np.maximum(in_two_cells, errors.mean(axis=0) / _scale(start, total))


def _elapsed(model: Model, times: Array) -> Array:
    """The times in which ordinary diffusion would spread as far as the model's does. Caputo derivatives change them."""
    orders = model.values_of(set(model.system.memory.orders or ()))
    return np.max([times**order / math.gamma(1 + order) for order in orders], axis=0) if orders else times


def _fields(model: Model, space: Space, times: Array, y: Array) -> Iterator[GridFunction]:
    system, n = model.system, len(space.cells)
    values = model.bindings | {TIME: times} | dict(zip(system.y, y, strict=True))
    for first, motion in zip(range(0, len(y), n), space.motions, strict=True):
        found = evaluate([part for face in motion.faces for part in face], values)
        both = np.array([np.broadcast_to(part, times.shape) for part in found])
        name = without_cell(system.states[first])
        start = np.array(model.y0[first : first + n])[:, None]
        uniform = len({diffusion for diffusion, _ in motion.faces}) == 1
        yield GridFunction(name, start, y[first : first + n], both[::2], both[1::2], space.periodic, uniform)


def _size(values: Array) -> Any:
    return np.abs(values).max(axis=0)


def _scale(start: Array, values: Array) -> Array:
    """The size of a state at each time, to which its errors are relative."""
    return np.maximum(_size(values), _SCALE_FLOOR * max(_size(start).max(), _size(values).max()))


def _roughness(field: GridFunction, values: Array, order: int) -> Array:
    """The largest finite difference of this order across the cells, relative to the state's size, at each time."""
    if len(values) <= order:
        return np.ones(values.shape[1])
    return np.nan_to_num(_size(np.diff(values, order, axis=0)) / _scale(field.start, values))


def _added_diffusion(field: GridFunction, width: float) -> Array:
    """The numerical diffusion of the Scharfetter–Gummel flux: c((P/2) coth(P/2) - 1).

    Here c is the diffusion coefficient, and P is the cell's Péclet number.
    """
    upwind = np.abs(field.drift) * width / 2
    added = np.where(upwind > 0, upwind / np.tanh(upwind / field.diffusion) - field.diffusion, 0)
    return np.maximum(added, 0).max(axis=0)


def _smearing_error(field: GridFunction, space: Space, elapsed: Array) -> Callable[[float], float]:
    """A function from a cell width to the error due to numerical diffusion, for pure drift and diffusion."""
    width, length = float(space.width), float(space.right - space.left)
    if not field.periodic:  # what has crossed the whole domain has left it or piled up at the boundary
        elapsed = np.minimum(elapsed, length / np.abs(field.drift).max(axis=0))
    # Two estimates of the squared length scale of the state. The one `seen` in the run is too large if it is smeared.
    seen = width**2 / _roughness(field, field.values, 2)
    started = width**2 / _roughness(field, field.start, 2) + 2 * field.diffusion.min(axis=0) * elapsed
    return lambda other: float(np.nan_to_num(elapsed * _added_diffusion(field, other) / np.fmin(seen, started)).max())


def _error_bound(field: GridFunction, space: Space, elapsed: Array) -> float:
    """A generous bound on the error: the truncation error accumulated without damping, plus the sampling error."""
    width, (second, third, fourth) = float(space.width), (_roughness(field, field.values, k) for k in (2, 3, 4))
    spreading = field.diffusion.max(axis=0) * fourth / 12 + _added_diffusion(field, width) * second
    rate = spreading / width**2 + np.abs(field.drift).max(axis=0) * third / (6 * width)
    return max(float((2 * elapsed * rate + second).max()), _smearing_error(field, space, elapsed)(width))


def _solved(model: Model, cells: int, t0: float, times: Array) -> Array | None:
    """The solution by "auto" on `cells` cells, or None if the model cannot be regridded or solved there."""
    if cells > most_cells(model.system):
        return None
    try:
        other = on_cells(model, cells, split=True)
        if other is not model:  # reuse the system of an earlier check, and with it the compiled code
            other.system = model.system.cached(("on cells", cells), lambda: other.system)
        method = choose_method(other.system, "auto", None, None, 1e-4, None)
        span = t0, float(times[-1])
        run = Integrator.of(other.system, method).run(method, other.values, span, times, _MOST_ATTEMPTS)
    except InputError:
        return None
    return run.y[: len(other.y0)] if len(run.t) == len(times) else None


def _enough(cells: int, error_on: Callable[[int], float]) -> int:
    """The least number of cells, in steps of 10% from `cells`, at which the error is at most AIMED_AT."""
    while cells < 1e6 and error_on(cells) > AIMED_AT:
        cells = math.ceil(1.1 * cells)
    return cells
