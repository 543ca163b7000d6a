"""Space in one dimension: equal cells, with diffusion and drift as flows between neighbours."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from nsfd_core.errors import InputError, check_keys, located, quoted
from nsfd_core.expr.graph import ZERO, Expr, call, const, exprel, maximum, where
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import Scope, parse, parse_number, template
from nsfd_core.expr.strata import Family, Stratum
from nsfd_core.lazy import lazy
from nsfd_core.model.arrays import as_array, expanded, for_each, is_single
from nsfd_core.model.flows import ONE_UNIT, Flow
from nsfd_core.model.keys import MAX_LABELS, table
from nsfd_core.model.names import Names

_KEYS = ("x", "cells", "ends", "diffusion", "drift")


@dataclass(frozen=True, eq=False)
class Space:
    left: Fraction
    right: Fraction
    cells: Stratum

    @property
    def width(self) -> Fraction:
        return (self.right - self.left) / len(self.cells)

    @lazy
    def centres(self) -> list[Expr]:
        first, width = self.left + self.width / 2, self.width
        return [const(first + k * width) for k in range(len(self.cells))]

    @property
    def x(self) -> Array:
        return np.array([float(centre.value) for centre in self.centres])


def read_space(given: object) -> Space | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or is_single(given.get("x")) or len(given["x"]) != 2 or "cells" not in given:
        raise InputError("it needs its two ends and its number of cells, such as x = [0, 10] and cells = 100.")
    check_keys(given, _KEYS)
    with located("x"):
        left, right = (const(parse_number(end, {})).value for end in given["x"])
        if not left < right:
            raise InputError(f"it runs from {float(left):g} to {float(right):g}. Give the lower end first.")
    count = given["cells"]
    if not isinstance(count, numbers.Integral) or not 2 <= int(count) <= MAX_LABELS:
        raise InputError(f"cells is {quoted(count)}. Give a whole number from 2 to {MAX_LABELS:,}.")
    return Space(left, right, Stratum("x", tuple(map(str, range(1, int(count) + 1))), cells=True))


def transport(space: Space, given: Mapping[str, Any], names: Names) -> Iterator[Flow]:
    """The flows of Scharfetter and Gummel. On a face, each coefficient is the mean of the two cells'."""
    n, ends = len(space.cells), given.get("ends", "closed")
    if not (isinstance(ends, Mapping) or ends in ("closed", "periodic")):
        raise InputError(f'ends is {quoted(ends)}. Give "closed", "periodic", or fixed values, as in {{ u = [1, 0] }}.')
    diffusion, drift = (coefficients(given.get(title), title, names) for title in ("diffusion", "drift"))
    fixed = _fixed_ends(ends, space, names) if isinstance(ends, Mapping) else {}
    paces = functools.cache(functools.partial(paces_across, space.width))
    for first in range(0, len(names.y), n):
        y, sides = names.y[first : first + n], [((i, ONE_UNIT),) for i in range(first, first + n)]
        c, d = ([own.get(i, ZERO) for i in range(first, first + n)] for own in (diffusion, drift))
        for a in range(n - (ends != "periodic")) if set(c + d) != {ZERO} else ():
            b = (a + 1) % n
            for i, j, pace in zip((a, b), (b, a), paces(_mean(c[a], c[b]), _mean(d[a], d[b]), 1), strict=True):
                if pace is not ZERO:
                    yield Flow(sides[i], sides[j], pace * y[i], names.signed_among((first + i, first + j)))
        for k, outward in ((0, 1), (n - 1, 0)):  # half a cell from the end
            if first + k in fixed:
                both, own = paces(c[k], d[k], 2), names.signed_among([first + k])
                if both == (ZERO, ZERO):
                    raise InputError(f"ends: {names.states[first + k]} does not move. Give it diffusion or drift.")
                flows = (sides[k], (), both[outward] * y[k]), ((), sides[k], both[1 - outward] * fixed[first + k])
                yield from (Flow(source, target, rate, own) for source, target, rate in flows if rate is not ZERO)


def _mean(a: Expr, b: Expr) -> Expr:
    return a if a is b else (a + b) / 2


def paces_across(width: Fraction | Expr, c: Expr, d: Expr, nearness: int) -> tuple[Expr, Expr]:
    """The share of itself that a cell gives in unit time to the right, and to the left."""
    spread = c * (nearness / width**2)
    upwind = maximum(d, 0) / width, maximum(-d, 0) / width
    if d is ZERO or c is ZERO:
        return (spread, spread) if d is ZERO else upwind
    peclet = d * (width / nearness) / c
    right, left = spread / exprel(-peclet), spread / exprel(peclet)
    if c.op == "const":
        return right, left
    return where(call("eq", c, 0), upwind[0], right), where(call("eq", c, 0), upwind[1], left)


def coefficients(given: Any, title: str, names: Names) -> dict[int, Expr]:
    found: dict[int, Expr] = {}
    if given is not None and not hasattr(given, "keys"):
        raise InputError(f"{title} has a value for each state that moves. Write it like {title} = {{ u = 0.5 }}.")
    for key, value in table(given, title).items():
        with located(f"{title} of {key}"):
            indices, places = names.locate(key, "state")
            if is_single(value):
                entries = expanded(value, indices, names.scope)
            else:
                listed = given[key] = as_array(value, [index.stratum for index in indices])
                entries = np.frompyfunc(lambda item: parse(item, names.scope), 1, 1)(listed)
            found.update(zip(places.ravel().tolist(), entries.flat, strict=True))
            if title == "diffusion" and any(entry.op == "const" and entry.value < 0 for entry in entries.flat):
                raise InputError("it is negative. Give a value of 0 or more.")
    return found


def _fixed_ends(ends: Mapping[str, Any], space: Space, names: Names) -> dict[int, Expr]:
    """By the state of the first or last cell."""
    found: dict[int, Expr] = {}
    for key, pair in table(ends, "ends").items():
        with located(f"ends of {key}"):
            indices, places = names.locate(key, "state")
            if is_single(pair) or len(pair) != 2 or space.cells.index not in indices:
                raise InputError('give its values at the two ends, such as [1, 0]. Either may be "closed".')
            for k, value, x in zip((0, -1), pair, (space.left, space.right), strict=True):
                if value != "closed":
                    there = Family.of("x", (space.cells,), [const(x)] * len(space.cells))
                    scope: Scope = {**names.scope, "x": there}
                    entries = for_each(template(value, scope), indices, scope)[..., k]
                    found.update(zip(places[..., k].ravel().tolist(), entries.flat, strict=True))
    return found
