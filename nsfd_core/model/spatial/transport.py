"""Diffusion and drift, discretised as flows between neighbouring cells."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import ZERO, Expr, call, const, dependence_on, exprel, maximum, walk, where
from nsfd_core.expr.parser import Scope, parse, template
from nsfd_core.expr.strata import Exprs, Family, Index
from nsfd_core.expr.templates import SPACE, TERMS, replaced
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.names import Names
from nsfd_core.model.reading.arrays import as_array, expanded, for_each, is_single, key_template
from nsfd_core.model.reading.keys import table
from nsfd_core.model.spatial.cell_averages import HALF, CellAverager, in_series
from nsfd_core.model.spatial.grid import End, Motion, Space


class Halves(NamedTuple):
    """The diffusion coefficient in the left and the right half of a cell.

    For a coefficient that depends on the states, `left_beside` and `right_beside` are the same two values, evaluated
    with the states of the neighbouring cell on that side.
    """

    left: Expr = ZERO
    right: Expr = ZERO
    left_beside: Expr = ZERO
    right_beside: Expr = ZERO


def transport(space: Space, given: Mapping[str, Any], names: Names) -> Iterator[Flow]:
    """The flows between cells and through the two ends, by the Scharfetter-Gummel scheme.

    This also fills `space.motions`.
    """
    n, ends = len(space.cells), given.get("ends", "closed")
    if not (isinstance(ends, Mapping) or ends in ("closed", "outflow", "periodic")):
        raise InputError(
            f'ends is {quoted(ends)}. Give "closed", "outflow", "periodic", or fixed values, as in {{ u = [1, 0] }}.'
        )
    diffusion = diffusion_of(given.get("diffusion"), space, names)
    drift = coefficients(given.get("drift"), "drift", names)
    named = _named_ends(ends, space, names) if isinstance(ends, Mapping) else {}
    usual = End("closed" if isinstance(ends, Mapping) else ends)
    rates, on_face = functools.cache(functools.partial(transfer_rates, space.width)), functools.cache(face_diffusion)
    for first in range(0, len(names.y), n):
        y, sides = names.y[first : first + n], [((i, ONE_UNIT),) for i in range(first, first + n)]
        c = [diffusion.get(i, Halves()) for i in range(first, first + n)]
        d = [drift.get(i, ZERO) for i in range(first, first + n)]
        pairs = [(a, (a + 1) % n) for a in range(n - (ends != "periodic"))]
        faces = [(on_face(c[a], c[b]), _mean(d[a], d[b])) for a, b in pairs]
        for (a, b), face in zip(pairs, faces, strict=True):
            for i, j, per_capita in zip((a, b), (b, a), rates(*face, 1), strict=True):
                if per_capita is not ZERO:
                    yield Flow(sides[i], sides[j], per_capita * y[i], names.signed_among((first + i, first + j)))
        left = named.get(first, usual)._replace(diffusion=c[0].left, drift=-d[0])
        right = named.get(first + n - 1, usual)._replace(diffusion=c[-1].right, drift=d[-1])
        space.motions.append(Motion((left, right), tuple(dict.fromkeys(faces))))
        for k, end in ((0, left), (n - 1, right)):
            if end.kind == "fixed":  # the boundary value lies half a cell from the cell's centre
                out, back = rates(c[0].left, d[0], 2)[::-1] if k == 0 else rates(c[k].right, d[k], 2)
                if out is back is ZERO:
                    raise InputError(f"ends: {names.states[first + k]} does not move. Give it diffusion or drift.")
                back = back * end.value
            elif end.kind == "outflow":  # the gradient is 0 at this end, so only the drift carries anything across
                out, back = rates(ZERO, end.drift, 1)
                back = back * y[k]
            else:
                continue
            flows, signed = ((sides[k], (), out * y[k]), ((), sides[k], back)), names.signed_among([first + k])
            yield from (Flow(source, target, rate, signed) for source, target, rate in flows if rate is not ZERO)


def _mean(a: Expr, b: Expr) -> Expr:
    return a if a is b else (a + b) / 2


def harmonic_mean(a: Expr, b: Expr) -> Expr:
    if a is b or a.op == b.op == "const":
        return a if a is b else 2 * a * b / (a + b)
    return where(call("eq", a + b, 0), 0, 2 * a * (b / (a + b)))


def face_diffusion(before: Halves, after: Halves) -> Expr:
    """The diffusion coefficient at the face between two cells.

    The two half cells act as resistances in series, so the mean over x is harmonic. The mean over the two cells' states
    is arithmetic, since a harmonic mean would be 0 next to an empty cell and stop a front from advancing.
    """
    return _mean(harmonic_mean(before.right, after.left_beside), harmonic_mean(before.right_beside, after.left))


def transfer_rates(width: Fraction | Expr, c: Expr, d: Expr, nearness: int) -> tuple[Expr, Expr]:
    """The per-capita rates across a face, to the right and to the left, for the diffusion c and the drift d.

    `nearness` is 1 between two cell centres, and 2 between a centre and a boundary, which is half as far.
    """
    spread = c * (nearness / width**2)
    upwind = maximum(d, 0) / width, maximum(-d, 0) / width
    if d is ZERO or c is ZERO:
        return (spread, spread) if d is ZERO else upwind
    peclet = d * (width / nearness) / c
    right, left = spread / exprel(-peclet), spread / exprel(peclet)
    if c.op == "const":
        return right, left
    return where(call("eq", c, 0), upwind[0], right), where(call("eq", c, 0), upwind[1], left)


def _lines(given: Any, title: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "keys"):
        raise InputError(f"{title} has a value for each state that moves. Write it like {title} = {{ u = 0.5 }}.")
    return table(given, title)


def _listed(given: Any, key: str, indices: Sequence[Index], scope: Scope) -> Exprs:
    """Parse a coefficient that is given as a list, by label or by a file.

    The entry of `given` is replaced by its array.
    """
    given[key] = as_array(given[key], [index.stratum for index in indices])
    return np.frompyfunc(lambda item: parse(item, scope), 1, 1)(given[key])


def coefficients(given: Any, title: str, names: Names) -> dict[int, Expr]:
    """The mean in each cell of the coefficient `title`, such as "drift", by state index."""
    found: dict[int, Expr] = {}
    for key, value in _lines(given, title).items():
        with located(f"{title} of {key}"):
            indices, places = names.locate(key, "state")
            scope = names.scope
            entries = expanded(value, indices, scope) if is_single(value) else _listed(given, key, indices, scope)
            found.update(zip(places.ravel().tolist(), entries.flat, strict=True))
    return found


def diffusion_of(given: Any, space: Space, names: Names) -> dict[int, Halves]:
    """The diffusion coefficient in each half cell, by state index."""
    found: dict[int, Halves] = {}
    for key, value in _lines(given, "diffusion").items():
        with located(f"diffusion of {key}"):
            indices, places = names.locate(key, "state")
            if is_single(value):
                parts = _halves(*key_template(value, indices, names.scope), space, names)
            else:
                parts = [_listed(given, key, indices, names.scope)] * 4
            if any(entry.op == "const" and entry.value < 0 for part in parts for entry in part.flat):
                raise InputError("the coefficient is negative. Give a value of 0 or more.")
            found.update(zip(places.ravel().tolist(), map(Halves, *(part.flat for part in parts)), strict=True))
    return found


def _halves(written: Expr, indices: Sequence[Index], space: Space, names: Names) -> list[Exprs]:
    """The four fields of Halves for a diffusion template, each as an array over the key's members."""
    averager, cell = CellAverager(space, {**names.scope, SPACE: None, TERMS: None}), space.cells.index
    written = space.written_out(written, cell)
    pieces = averager.pieces(written, cell)
    halves = [in_series(pieces, *half) if pieces[1:] else written for half in ((-HALF, ZERO), (ZERO, HALF))]
    moves = dependence_on(names.y)
    picks = [node for node in walk([written]) if node.op == "pick" and node.value.items[-1].of == cell]
    picks = [node for node in picks if any(map(moves, names.scope[node.value.name].members.flat))]
    for half, shift in zip(halves[:2], (1, -1), strict=True):
        beside = {node: Expr("pick", value=node.value._replace(name=f"{node.value.name}.{shift}")) for node in picks}
        for node, moved in beside.items():
            family = names.scope[node.value.name]
            averager.scope[moved.value.name] = Family(family.name, family.axes, np.roll(family.members, shift, -1))
        halves.append(replaced(half, beside))
    members = {half: for_each(half, indices, averager.scope) for half in dict.fromkeys(halves)}
    return [members[half] for half in halves]


def _named_ends(ends: Mapping[str, Any], space: Space, names: Names) -> dict[int, End]:
    """The boundary conditions that `ends` gives for single states, by the state index of the first or the last cell."""
    found: dict[int, End] = {}
    words = ["closed", *(["outflow"] if "outflow" not in names.scope else [])]
    for key, pair in table(ends, "ends").items():
        with located(f"ends of {key}"):
            indices, places = names.locate(key, "state")
            if is_single(pair) or len(pair) != 2 or space.cells.index not in indices:
                raise InputError(
                    'give its values at the two ends, such as [1, 0]. Either may be "closed" or "outflow".'
                )
            for k, value, x in zip((0, -1), pair, (space.left, space.right), strict=True):
                states = places[..., k].ravel().tolist()
                if value in words:
                    found |= dict.fromkeys(states, End(value))
                    continue
                there = Family.of("x", (space.cells,), [const(x)] * len(space.cells))
                scope: Scope = {**names.scope, "x": there, SPACE: None}
                written = space.written_out(template(value, scope), space.cells.index)
                entries = for_each(written, indices, scope)[..., k]
                found |= {i: End("fixed", value=entry) for i, entry in zip(states, entries.flat, strict=True)}
    return found
