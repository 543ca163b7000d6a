"""Whether a run's grid is fine enough for its solution.

Most runs are cleared by a generous bound on the truncation error, which costs little. Any other is solved again on
twice the cells, and only that comparison can fault it. An error is the largest over x, as a share of the peak.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import COMPARISONS, TIME, Expr, fold, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.parser import template
from nsfd_core.expr.templates import INDEXED, replaced
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator
from nsfd_core.model.cuts import POSITION, Cutter
from nsfd_core.model.keys import texts_in
from nsfd_core.model.model import Model
from nsfd_core.model.regridding import most_cells, on_cells, templates_of
from nsfd_core.model.space import Space, without_cell
from nsfd_core.storage import PathLike

TOO_LARGE, AIMED_AT = 0.05, 0.02
_MOST_TIMES, _SETTLING = 8, 0.1  # the first tenth of a run is not judged: no grid resolves a jump in the start
_UNRELATED = 0.4  # two solutions that differ by this much say little of how far either is from the truth
_FADED = 0.1  # of a state's peak over the run; while it is smaller, errors are shares of this
_MOST_ATTEMPTS = 50_000  # at a step of the second run: a few fixed steps may cover a span that auto never could
_SAMPLES = 40_000  # points at which an expression in x is compared with its values at the centres


class Field(NamedTuple):
    """One state over all cells: its start, and its values at the times that are judged, as cells × times."""

    name: str
    start: Array
    values: Array
    diffusion: Array  # on each kind of face, at each time
    drift: Array
    periodic: bool


class Shortfall(NamedTuple):
    evidence: str
    cells: float  # that are needed
    at_least: bool = False


def too_coarse(model: Model, method: PathLike, t0: float, t: Array, y: Array) -> str | None:
    """The warning for a run with the outputs `y` at the times `t`, if it needs one."""
    space = model.system.space
    if not (space and space.motions and len(t) and t[-1] > t0) or _has_own_stencil(method):
        return None
    chosen = np.unique(t.searchsorted(t0 + (t[-1] - t0) * np.linspace(_SETTLING, 1, _MOST_TIMES)).clip(max=len(t) - 1))
    times, y = t[chosen], y[:, chosen]
    with np.errstate(all="ignore"):
        found = _missed_profile(model, space, t0, times) or _solution_error(model, space, method, t0, times, y)
    if not found:
        return None
    evidence, needed = found.evidence, found.cells
    unit = 10 ** (len(str(math.ceil(needed))) - 2) if needed >= 10 else 1
    cells, most = unit * math.ceil(needed / unit), most_cells(model.system)
    remedy = f"It needs {'at least' if found.at_least else 'about'} {cells:,} cells: set cells = {cells} under [space]."
    if cells > most:
        remedy = f"It needs more than the {most:,} cells that this model may have. Use those, or a shorter range of x."
    return f"the grid of {len(space.cells):,} cells is too coarse: {evidence}. {remedy}"


def _has_own_stencil(method: PathLike) -> bool:
    if method == "auto":
        return False
    from nsfd_core.schemes.table import SCHEMES  # not before, since "auto" needs none of the schemes

    return method not in SCHEMES


def _solution_error(
    model: Model, space: Space, method: PathLike, t0: float, times: Array, y: Array
) -> Shortfall | None:
    n, fields = len(space.cells), list(_fields(model, space, times, y))
    elapsed = _elapsed(model, times - t0)
    if not any(_error_bound(field, space, elapsed) > TOO_LARGE for field in fields):
        return None
    smears = [_smear(field, space, elapsed) for field in fields]
    width = float(space.width)
    fine = _solved(model, 2 * n, t0, times)
    own = y if method == "auto" or fine is None else _solved(model, n, t0, times)
    if fine is None or own is None:
        k = int(np.argmax([smear(width) for smear in smears]))
        if not smears[k](width) > 2 * TOO_LARGE:
            return None
        evidence = f"by an estimate, the cells spread {fields[k].name} much further than its own diffusion does"
        return Shortfall(evidence, _enough(n, lambda cells: smears[k](width * n / cells)))

    fine, own = fine.reshape(len(fields), n, 2, -1).mean(axis=2), own.reshape(len(fields), n, -1)
    changes = np.array([_spread(a - b) / _scale(f.start, b) for f, a, b in zip(fields, own, fine, strict=True)])
    k, when = np.unravel_index(np.nan_to_num(changes).argmax(), changes.shape)

    def share_left(cells: int) -> float:
        """Of the error. It falls as the added diffusion does: at order 2, but at order 1 where the drift dominates."""
        added = (_added_diffusion(f, width * n / cells).max() / _added_diffusion(f, width).max() for f in fields)
        return float(np.nanmax([(n / cells) ** 2, *added]))

    error = changes[k, when] / (1 - share_left(2 * n))
    if not error > TOO_LARGE:
        return None
    # Two grids that both smear a pulse differ by less than either is wrong, so the estimate of that counts too.
    needed = _enough(n, lambda cells: max(error * share_left(cells), *(own(width * n / cells) for own in smears)))
    evidence = f"on twice as many, {fields[k].name} changes by {changes[k, when]:.0%} at t = {times[when]:.6g}"
    return Shortfall(evidence, needed, bool(changes[k, when] > _UNRELATED))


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
        yield Field(name, start, y[first : first + n], both[::2], both[1::2], space.periodic)


def _size(values: Array) -> Any:
    return np.abs(values).max(axis=0)


def _spread(errors: Array) -> Any:
    """The largest that two neighbouring cells both reach. A jump, as at a membrane, is inside one cell on any grid."""
    return np.minimum(np.abs(errors[1:]), np.abs(errors[:-1])).max(axis=0)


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
            other.system = model.system.remembered("on twice the cells", lambda: other.system)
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


def _missed_profile(model: Model, space: Space, t0: float, times: Array) -> Shortfall | None:
    """A source or a start so narrow that the centres miss it leaves no trace in the run, so it is looked at itself."""
    system, left, length = model.system, float(space.left), float(space.right - space.left)
    starts = [text for text in texts_in([model.given_starts, model.profiles]) if "x" in text or space.formulas]
    profiles = system.remembered("profiles", lambda: _profiles(model, [*templates_of(model)]))
    for text in starts:
        profiles = profiles | system.remembered(
            ("profiles", text), lambda text: _profiles(model, [(text, template(text, system.scope))]), text
        )
    for profile, text in profiles.items():
        values = model.bindings | {TIME: np.append(t0, times)[:, None]} if TIME in walk([profile]) else model.bindings

        def mean(cells: int, profile: Expr = profile, values: Any = values) -> float:
            x = left + length * (np.arange(cells) + 0.5) / cells
            return float(np.abs(evaluate([profile], values | {POSITION: x})[0]).mean())

        n, right = len(space.cells), mean(_SAMPLES)
        if right > 0 and abs(mean(n) / right - 1) > 2 * TOO_LARGE and abs(mean(_SAMPLES + 7919) / right - 1) < AIMED_AT:
            evidence = f"read at their centres, {quoted(text)} comes to {mean(n) / right:.0%} of its mean over x"

            def error_on(cells: int, right: float = right) -> float:  # of several grids, since one may hit it by luck
                return max(abs(mean(cells + k) / right - 1) for k in range(4)) * (cells < _SAMPLES)

            return Shortfall(evidence, 1.5 * _enough(n, error_on))
    return None


def _profiles(model: Model, texts: list[tuple[str, Expr]]) -> dict[Expr, str]:
    """The largest parts that depend on x, t and parameters alone and are read at the centres, each with its text."""
    space, found = model.system.space, dict[Expr, str]()
    assert space
    cutter, cell, states = Cutter(space, model.system.scope), space.cells.index, model.system.naming.place
    x = cutter.position(cell)
    for text, own in texts:
        whole = space.written_out(own, cell)
        shared, kinds = set(cutter.inequalities(whole, cell)), {x: 1}  # 0 is a constant, 1 a profile, 2 anything else

        def kind(node: Expr, inner: list[int], shared: Any = shared) -> int:
            other = node.op in INDEXED or node in states or node in shared or node.op == "eq" and any(inner)
            return 2 if other else max(inner, default=0)

        fold([whole], kind, kinds)
        guarded = set(walk(node for node in kinds if node.op == "where" and kinds[node.args[0]] == 2))
        parts = [whole, *(arg for node in kinds if kinds[node] == 2 and node not in guarded for arg in node.args)]
        for part in (part for part in parts if kinds[part] == 1 and part.op not in COMPARISONS and part is not x):
            found.setdefault(replaced(part, {x: POSITION}), text)
    return found
