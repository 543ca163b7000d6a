"""Whether a run's grid is fine enough for its solution.

Most runs are cleared by a generous bound on the truncation error, which costs little. Any other is solved again on a
finer grid, and that comparison decides. An error is a share of the state's peak, or of its total if that is more.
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

TOO_LARGE, AIMED_AT = 0.05, 0.02
_MOST_TIMES, _SETTLING = 8, 0.1  # the first tenth of a run is not judged: no grid resolves a jump in the start
_EARLY, _CROSSED = np.geomspace(1e-3, 0.05, 5), 10  # but these shares are, once a drift has crossed so many cells
_UNRELATED = 0.3  # two solutions that differ by this much say little of how far either is from the truth
_STEEP, _FOR_A_FRONT = 0.5, 16  # a front that rises so much in one cell can be stuck there, on twice the cells too
_MOST_STATES = 4000  # a finer grid has at most so many, or else twice the cells of the one before it
_FADED = 0.1  # of a state's peak over the run; while it is smaller, errors are shares of this
_MOST_ATTEMPTS = 50_000  # at a step of the second run: a few fixed steps may cover a span that auto never could


class Field(NamedTuple):
    """One state over all cells: its start, and its values at the times that are judged, as cells × times."""

    name: str
    start: Array
    values: Array
    diffusion: Array  # on each kind of face, at each time
    drift: Array
    periodic: bool
    uniform: bool  # whether every face has the same diffusion


class Shortfall(NamedTuple):
    evidence: str
    cells: float  # that are needed
    at_least: bool = False


class Change(NamedTuple):
    """The largest difference between the runs on two grids: in which field, and at which of the times."""

    cells: int
    finer: int
    size: float
    field: int
    when: int
    values: Array  # on the finer grid


def too_coarse(model: Model, method: PathLike, t0: float, t: Array, y: Array | None = None) -> str | None:
    """The warning for a run with outputs at the times `t`, if it needs one. Without those, `y`, it makes the run."""
    space = model.system.space
    if not (space and space.motions and len(t) and t[-1] > t0) or _has_own_stencil(method):
        return None
    if y is None and (y := _solved(model, len(space.cells), t0, t)) is None:
        return None
    with np.errstate(all="ignore"):
        chosen = _judged(model, space, t0, t, y)
        found = _solution_error(model, space, method, t0, t[chosen], y[:, chosen])
    if not found:
        return None
    evidence, needed = found.evidence, found.cells
    unit = 10 ** (len(str(math.ceil(needed))) - 2) if needed >= 10 else 1
    cells, most = unit * math.ceil(needed / unit), most_cells(model.system)
    remedy = f"It needs {'at least' if found.at_least else 'about'} {cells:,} cells: set cells = {cells} under [space]."
    if cells > most:
        remedy = (
            f"It needs more than the {most:,} cells that this model may have. Use that many, or shorten the domain."
        )
    return f"the grid of {len(space.cells):,} cells is too coarse: {evidence}. {remedy}"


def _has_own_stencil(method: PathLike) -> bool:
    if method == "auto":
        return False
    from nsfd_core.schemes.table import SCHEMES  # not before, since "auto" needs none of the schemes

    return method not in SCHEMES


def _judged(model: Model, space: Space, t0: float, t: Array, y: Array) -> Any:
    """The places of the output times at which the error is taken."""

    def at(shares: Array) -> Any:
        return np.unique(t.searchsorted(t0 + (t[-1] - t0) * shares).clip(max=len(t) - 1))

    early = at(_EARLY)
    speed = np.max([_size(field.drift) for field in _fields(model, space, t[early], y[:, early])], axis=0)
    early = early[speed * (t[early] - t0) >= _CROSSED * float(space.width)]
    return np.union1d(early, at(np.linspace(_SETTLING, 1, _MOST_TIMES)))


def _solution_error(
    model: Model, space: Space, method: PathLike, t0: float, times: Array, y: Array
) -> Shortfall | None:
    n, fields = len(space.cells), list(_fields(model, space, times, y))
    missed, elapsed = missed_profile(model, space, np.append(t0, times)), _elapsed(model, times - t0)
    if not (missed or any(_error_bound(field, space, elapsed) > TOO_LARGE for field in fields)):
        return None
    width, smears = float(space.width), [_smear(field, space, elapsed) for field in fields]

    def smeared(cells: int) -> float:
        return max(smear(width * n / cells) for smear in smears)

    wanted = math.ceil(missed.cells / n) if missed else 2
    factor = max(2, min(wanted, _MOST_STATES // len(y)))
    lost = Shortfall(missed.evidence, missed.cells) if missed and not missed.harmonic else None
    if lost and factor < wanted:  # the finer grid could miss it too
        return lost
    own = y if method == "auto" else _solved(model, n, t0, times)
    if own is None or (first := _change(model, fields, t0, times, own, factor)) is None:
        if lost or not smeared(n) > 2 * TOO_LARGE:
            return lost
        name = fields[int(np.argmax([smear(width) for smear in smears]))].name
        evidence = f"by an estimate, numerical diffusion spreads {name} much further than the model's diffusion does"
        return Shortfall(evidence, _enough(n, smeared))

    def error_on(cells: int, change: Change) -> float:
        """It falls as the added diffusion does: at order 2, but at order 1 where the drift dominates."""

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
    # Two grids that both smear a pulse differ by less than either is wrong, so the estimate of that counts too.
    needed = _enough(last.cells, lambda cells: max(error_on(cells, last), smeared(cells)))
    finer = "twice as many" if first.finer == 2 * n else f"{first.finer:,} cells"
    evidence = (
        f"on {finer}, {fields[first.field].name} changes by {first.size:.0%} at t = {times[first.when]:.6g}"
    )
    if missed:
        evidence, needed = f"{missed.evidence}, and {evidence}", max(needed, math.ceil(missed.cells))
    return Shortfall(evidence, needed, last.size > _UNRELATED)


def _change(model: Model, fields: list[Field], t0: float, times: Array, y: Array, factor: int) -> Change | None:
    """From the run `y` to one on at least `factor` times its cells; None if that cannot be made."""
    coarse = y.reshape(len(fields), -1, len(times))
    cells = coarse.shape[1]
    diffusing = ((f, own) for f, own in zip(fields, coarse, strict=True) if f.uniform and f.diffusion.any())
    if any(_roughness(f, own, 1).max() > _STEEP for f, own in diffusing):
        factor = max(factor, min(_FOR_A_FRONT, _MOST_STATES // len(y)))
    if (fine := _solved(model, factor * cells, t0, times)) is None:
        return None
    means = fine.reshape(len(fields), cells, factor, -1).mean(axis=2)
    sizes = np.nan_to_num([_difference(*each) for each in zip(fields, coarse, means, strict=True)])
    k, when = np.unravel_index(sizes.argmax(), sizes.shape)
    return Change(cells, factor * cells, float(sizes[k, when]), int(k), int(when), fine)


def _difference(field: Field, values: Array, better: Array) -> Array:
    """At each time. A jump, as at a membrane or a shock, is inside one cell on any grid, so one cell alone counts
    only toward the total, and only where no membrane can be.
    """
    errors = np.abs(values - better)
    in_two_cells = np.minimum(errors[1:], errors[:-1]).max(axis=0) / _scale(field.start, better)
    if not field.uniform:
        return in_two_cells
    start, total = (np.abs(own).mean(axis=0, keepdims=True) for own in (field.start, better))
    return np.maximum(in_two_cells, errors.mean(axis=0) / _scale(start, total))


def _elapsed(model: Model, times: Array) -> Array:
    """The times for which an ordinary model would spread as far as one with Caputo derivatives does."""
    orders = model.values_of(set(model.system.memory.orders or ()))
    return np.max([times**order / math.gamma(1 + order) for order in orders], axis=0) if orders else times


def _fields(model: Model, space: Space, times: Array, y: Array) -> Iterator[Field]:
    system, n = model.system, len(space.cells)
    values = model.bindings | {TIME: times} | dict(zip(system.y, y, strict=True))
    for first, motion in zip(range(0, len(y), n), space.motions, strict=True):
        found = evaluate([part for face in motion.faces for part in face], values)
        both = np.array([np.broadcast_to(own, times.shape) for own in found])
        name = without_cell(system.states[first])
        start = np.array(model.y0[first : first + n])[:, None]
        uniform = len({diffusion for diffusion, _ in motion.faces}) == 1
        yield Field(name, start, y[first : first + n], both[::2], both[1::2], space.periodic, uniform)


def _size(values: Array) -> Any:
    return np.abs(values).max(axis=0)


def _scale(start: Array, values: Array) -> Array:
    """What an error is a share of, at each time."""
    return np.maximum(_size(values), _FADED * max(_size(start).max(), _size(values).max()))


def _roughness(field: Field, values: Array, order: int) -> Array:
    """The size of the differences of that order, as a share of the state's."""
    if len(values) <= order:
        return np.ones(values.shape[1])
    return np.nan_to_num(_size(np.diff(values, order, axis=0)) / _scale(field.start, values))


def _added_diffusion(field: Field, width: float) -> Array:
    """By the flux of Scharfetter and Gummel: c((P/2) coth(P/2) - 1), where P is the cell's Péclet number."""
    upwind = np.abs(field.drift) * width / 2
    added = np.where(upwind > 0, upwind / np.tanh(upwind / field.diffusion) - field.diffusion, 0)
    return np.maximum(added, 0).max(axis=0)


def _smear(field: Field, space: Space, elapsed: Array) -> Callable[[float], float]:
    """The error that the added diffusion makes on cells of a given width, were the state only to drift and spread."""
    width, length = float(space.width), float(space.right - space.left)
    if not field.periodic:  # what has crossed the whole range is gone, or at rest
        elapsed = np.minimum(elapsed, length / np.abs(field.drift).max(axis=0))
    # These are the squares of the lengths over which the state varies. The run itself shows too long a one.
    seen = width**2 / _roughness(field, field.values, 2)
    started = width**2 / _roughness(field, field.start, 2) + 2 * field.diffusion.min(axis=0) * elapsed
    return lambda other: float(np.nan_to_num(elapsed * _added_diffusion(field, other) / np.fmin(seen, started)).max())


def _error_bound(field: Field, space: Space, elapsed: Array) -> float:
    """The truncation error as if it added up for the whole run and was never damped, and that of the profile itself."""
    width, (second, third, fourth) = float(space.width), (_roughness(field, field.values, k) for k in (2, 3, 4))
    spreading = field.diffusion.max(axis=0) * fourth / 12 + _added_diffusion(field, width) * second
    rate = spreading / width**2 + np.abs(field.drift).max(axis=0) * third / (6 * width)
    return max(float((2 * elapsed * rate + second).max()), _smear(field, space, elapsed)(width))


def _solved(model: Model, cells: int, t0: float, times: Array) -> Array | None:
    """By "auto" on so many cells; None if the model cannot be put on them, or solved there."""
    if cells > most_cells(model.system):
        return None
    try:
        other = on_cells(model, cells, split=True)
        if other is not model:  # the code that was compiled for an earlier run serves again
            other.system = model.system.remembered(("on cells", cells), lambda: other.system)
        method = choose_method(other.system, "auto", None, None, 1e-4, None)
        span = t0, float(times[-1])
        run = Integrator.of(other.system, method).run(method, other.values, span, times, _MOST_ATTEMPTS)
    except InputError:
        return None
    return run.y[: len(other.y0)] if len(run.t) == len(times) else None


def _enough(cells: int, error_on: Callable[[int], float]) -> int:
    while cells < 1e6 and error_on(cells) > AIMED_AT:
        cells = math.ceil(1.1 * cells)
    return cells
