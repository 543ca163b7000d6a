"""Where the inequalities on x in an expression cut the cells, and its mean over the pieces of a cell.

All of this works on templates. A place within a cell runs from -1/2 at its left face to 1/2 at its right.
"""

from __future__ import annotations

import itertools
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nsfd_core.expr.graph import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    call,
    const,
    fold,
    maximum,
    minimum,
    symbol,
    total,
    walk,
    where,
)
from nsfd_core.expr.intervals import bounds
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.strata import Family, Index, Item, Pick
from nsfd_core.expr.templates import INDEXED, factors, free_indices, product, rebuilt, replaced

if TYPE_CHECKING:
    from nsfd_core.model.spatial.grid import Space

HALF = const(Fraction(1, 2))
POSITION = symbol("space.x")
_MOST_CUTS = 32  # of one cell. Past that it is cut into equal pieces.
_HALVINGS, _MOST_BOXES = 24, 200_000
_AT_A_FACE = 1e-9  # of a cell's width


class Piece(NamedTuple):
    low: Expr
    high: Expr
    value: Expr  # read at its middle


class Cutter:
    """Rewrites templates. What it gives is to be expanded in its `scope`, to which it adds tables of cuts."""

    def __init__(self, space: Space, scope: Mapping[str, Any]) -> None:
        self.space, self.scope = space, ChainMap[str, Any]({}, scope)  # type: ignore[arg-type]
        self._cuts: dict[tuple[frozenset[Expr], Expr], list[Expr]] = {}

    def position(self, index: Index) -> Expr:
        return Expr("pick", value=Pick("x", (self.space.cells,), (Item(index),)))

    def averaged(self, template: Expr) -> Expr:
        """With each part that jumps inside a cell replaced by its mean over that cell."""

        def within_sums(node: Expr, args: list[Expr]) -> Expr:
            over_cells = node.op == "sum" and node.value.stratum.cells
            return rebuilt(node, [self._averaged(args[0], node.value)] if over_cells else args)

        (found,) = fold([template], within_sums)
        for index in (index for index in free_indices(found) if index.stratum.cells):
            found = self._averaged(found, index)
        return found

    def _averaged(self, template: Expr, index: Index) -> Expr:
        """The mean is linear, so it is taken of coefficients alone. Terms that balance each other then still do."""
        whole, x = self.space.written_out(template, index), self.position(index)
        if not (inequalities := self.inequalities(whole, index)):
            return template
        jumps, placed = _holding(whole, inequalities), _holding(whole, [x])
        cellwise = _holding(whole, (node for node in walk([whole]) if node is not x and _reads_cells(node)))
        means: dict[Expr, Expr] = {}

        def parts(node: Expr) -> list[Expr]:
            """Those whose means give its mean; none if it is averaged whole."""
            if node.op in ("add", "sub", "neg") and cellwise[node]:
                return list(node.args)
            moving = [factor for factor in factors(node) if placed[factor[0]]]
            return [moving[0][0]] if len(moving) == 1 and moving[0][1] and moving[0][0] is not node else []

        waiting, order = [whole], []
        while waiting:
            if jumps[node := waiting.pop()]:
                order.append(node)
                waiting += parts(node)
        for node in reversed(order):
            if node in means:
                continue
            if node.op in ("add", "sub", "neg") and parts(node):
                means[node] = rebuilt(node, [means.get(arg, arg) for arg in node.args])
                continue
            moving = product([factor for factor in factors(node) if placed[factor[0]]])
            mean = means[moving] if parts(node) else total(_weighed(*piece) for piece in self.pieces(moving, index))
            means[node] = product([(mean, True), *(factor for factor in factors(node) if not placed[factor[0]])])
        return means.get(whole, template)

    def inequalities(self, root: Expr, index: Index) -> list[Expr]:
        """Those whose edges stand still. One that guards a neighbour, as in u[x - 1] if x > 1 else 0, is left out.

        An edge that moves passes every centre in turn, and to follow it within the cells takes many times as long.
        """
        x, nodes = self.position(index), walk([root], {node: None for node in walk([root]) if node.op == "sum"})
        if not any(node.op in ("lt", "le") for node in nodes):
            return []
        placed = _holding(root, [x])
        others = _holding(root, (n for n in nodes if n is not x and (_reads_cells(n) or self._moves(n))))
        shifted = _holding(root, (n for n in nodes if _reads_cells(n) and n.op == "pick" and _is_shifted(n.value)))
        guards = set(walk(node.args[0] for node in nodes if node.op == "where" and shifted[node]))
        return [n for n in nodes if n.op in ("lt", "le") and placed[n] and not others[n] and n not in guards]

    def exact_inequalities(self, root: Expr, index: Index) -> list[Expr]:
        """Those of `inequalities` whose every edge is found. A chord misses two edges that lie in one cell."""
        x = self.position(index)
        gaps = {own: own.args[0] - own.args[1] for own in self.inequalities(root, index)}
        return [own for own, gap in gaps.items() if _in_x_alone(own, x) or _solved(gap, ZERO, x, _holding(gap, [x]))]

    def _moves(self, node: Expr) -> bool:
        leaves = walk(self.scope[node.value.name].members.flat) if node.op == "pick" else [node]
        return not self.space.variables.isdisjoint(leaves)

    def pieces(self, root: Expr, index: Index) -> list[Piece]:
        """From left to right. In a cell that is not cut, one is the whole cell and the others are empty."""
        x, inequalities = self.position(index), self.inequalities(root, index)
        if (key := (frozenset(inequalities), x)) not in self._cuts:
            self._cuts[key] = self._places(inequalities, x)
        at_centres = {node: node for node in walk([root]) if node.op in (*COMPARISONS, "sum")}
        at_centres = {node: node for node in at_centres if node not in inequalities}
        return [
            Piece(low, high, replaced(root, at_centres | {x: x + (low + high) * (self.space.width / 2)}))
            for low, high in itertools.pairwise([-HALF, *self._cuts[key], HALF])
        ]

    def _places(self, inequalities: list[Expr], x: Expr) -> list[Expr]:
        """In order. Those that depend on x alone are found as numbers, and the others as formulas."""
        fixed = [own for own in inequalities if _in_x_alone(own, x)]
        places = self._tables([replaced(own, {x: POSITION}) for own in fixed], x) if fixed else []
        width = const(self.space.width)
        for gap in (own.args[0] - own.args[1] for own in inequalities if own not in fixed):
            roots = _solved(gap, ZERO, x, _holding(gap, [x]))
            for place in [_by_chord(gap, x, width)] if roots is None else [(root - x) / width for root in roots]:
                place = minimum(maximum(place, -HALF), HALF)
                for k, other in enumerate(places):
                    places[k], place = minimum(other, place), maximum(other, place)
                places.append(place)
        return places

    def _tables(self, inequalities: list[Expr], x: Expr) -> list[Expr]:
        space, rows = self.space, [set[Fraction]() for _ in self.space.cells.labels]
        faces = np.linspace(float(space.left), float(space.right), len(rows) + 1)
        for root in (root for own in inequalities for root in changes(own, faces).tolist()):
            cell, rest = divmod((Fraction(f"{root:.15g}") - space.left) / space.width, 1)
            if _AT_A_FACE < rest < 1 - _AT_A_FACE and 0 <= cell < len(rows):
                rows[int(cell)].add(rest)
        equal = [Fraction(k + 1, _MOST_CUTS + 1) for k in range(_MOST_CUTS)]
        cuts = [sorted(row) if len(row) <= _MOST_CUTS else equal for row in rows]
        picks = []
        for column in itertools.zip_longest(*cuts):
            name = f"cut.{len(self.scope.maps[0])}"
            members = [HALF if rest is None else const(rest - HALF.value) for rest in column]
            self.scope[name] = Family.of(name, (space.cells,), members)
            picks.append(Expr("pick", value=x.value._replace(name=name)))
        return picks


def _in_x_alone(root: Expr, x: Expr) -> bool:
    return all(node is x or node.op not in ("symbol", *INDEXED) for node in walk([root]))


def _weighed(low: Expr, high: Expr, value: Expr) -> Expr:
    """An empty piece adds nothing, even if it has no value."""
    return where(low < high, maximum(high - low, 0) * value, 0)


def _reads_cells(node: Expr) -> bool:
    return node.op == "sum" or node.op == "pick" and node.value.axes[-1].cells


def _is_shifted(pick: Pick) -> bool:
    return bool(pick.items[-1].of and pick.items[-1].shift)


def _holding(root: Expr, parts: Iterable[Expr]) -> dict[Expr, bool]:
    """For each node, whether it holds any of those parts outside a sum."""
    chosen, found = set(parts), dict[Expr, bool]()
    fold([root], lambda node, inner: node in chosen or node.op != "sum" and any(inner), found)
    return found


def changes(inequality: Expr, faces: Array) -> Array:
    """The positions at which it turns true or false. Bounds over ever smaller boxes find a narrow band too."""
    low, high = faces[:-1], faces[1:]
    for _ in range(_HALVINGS):
        ((least, most),) = bounds([inequality.args[0] - inequality.args[1]], {POSITION: (low, high)})
        undecided = np.broadcast_to(np.logical_not((least > 0) | (most < 0)), low.shape)
        low, high = low[undecided], high[undecided]
        if not 0 < len(low) <= _MOST_BOXES / 2:
            break
        middle = (low + high) / 2
        low, high = np.append(low, middle), np.append(middle, high)

    def holds(x: Array) -> Any:
        return np.broadcast_to(evaluate([inequality], {POSITION: x})[0], x.shape)

    changing = holds(low) != holds(high)
    low, high = low[changing], high[changing]
    for _ in range(60 if len(low) else 0):
        middle = (low + high) / 2
        same = holds(middle) == holds(low)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _over(a: Expr, b: Expr) -> Expr:
    """A quotient that is some number where there is none: a needless cut does no harm."""
    return a / b if b.op == "const" and b is not ZERO else a if b is ZERO else where(call("eq", b, 0), 0, a / b)


# For f(a) = y, or for a ∘ b = y with x in a and then with x in b: the values that the part with x may have.
_INVERSES: dict[str, Callable[[Expr, Expr, bool], list[Expr]]] = {
    "add": lambda y, other, _: [y - other],
    "sub": lambda y, other, first: [y + other if first else other - y],
    "mul": lambda y, other, _: [_over(y, other)],
    "div": lambda y, other, first: [y * other if first else _over(other, y)],
    "min": lambda y, *_: [y],
    "max": lambda y, *_: [y],
    "neg": lambda y, *_: [-y],
    "abs": lambda y, *_: [-y, y],
    "sqrt": lambda y, *_: [y * y],
    "exp": lambda y, *_: [call("log", maximum(y, 1e-300))],
    "log": lambda y, *_: [call("exp", minimum(y, 700))],
}


def _solved(side: Expr, value: Expr, x: Expr, placed: Mapping[Expr, bool]) -> list[Expr] | None:
    """Formulas among which is each x with `side` = `value`, if undoing one operation after another gives them."""
    if side is x:
        return [value]
    inner = [arg for arg in dict.fromkeys(side.args) if placed[arg]]
    first = placed[side.args[0]]
    if side.op == "pow" and side.args[1] is const(2) or side.op == "mul" and side.args[0] is side.args[1]:
        values = [sign * call("sqrt", maximum(value, 0)) for sign in (-ONE, ONE)]
    elif side.op == "mul" and value is ZERO:  # a product is 0 where a factor is
        values = [ZERO]
    elif side.op in ("min", "max") or side.op in _INVERSES and sum(placed[arg] for arg in side.args) == 1:
        values = _INVERSES[side.op](value, side.args[-1 if first else 0], first)
    else:
        return None
    found = [_solved(arg, own, x, placed) for arg in inner for own in values]
    return None if None in found else [root for roots in found for root in roots or ()]


def _by_chord(gap: Expr, x: Expr, width: Expr) -> Expr:
    """Where the straight line between its values at the two faces is 0; the right face if it keeps its sign."""
    left, right = (replaced(gap, {x: x + side * width}) for side in (-HALF, HALF))
    return where(left * right < 0, left / (left - right) - HALF, HALF)
