"""Cell averages of expressions that jump in space, such as "1 if x < 0.37 else 0".

An inequality in x *cuts* a cell where it changes between true and false. The expression is evaluated at the middle of
each piece between the cuts, and averaged by the pieces' widths. All of this works on templates, for all cells at once.
A position within a cell runs from -1/2 at its left face to 1/2 at its right face.
"""

from __future__ import annotations

import itertools
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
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
    symbols_in,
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
_MOST_CUTS = 32  # a cell with more cuts than this is divided into equal pieces instead
_HALVINGS, _MOST_BOXES = 24, 200_000  # limits of the interval bisection that finds the cuts
_AT_A_FACE = 1e-9  # a cut within this fraction of a cell's width from a face is ignored


class Piece(NamedTuple):
    """The part of a cell between the positions `low` and `high`, with an expression's `value` at its middle."""

    low: Expr
    high: Expr
    value: Expr


class CellAverager:
    """Rewrites templates as cell averages.

    The results must be expanded in its `scope`, which gains arrays of cut positions.
    """

    def __init__(self, space: Space, scope: Mapping[str, Any]) -> None:
        self.space, self.scope = space, ChainMap[str, Any]({}, scope)  # type: ignore[arg-type]
        self._cuts: dict[tuple[frozenset[Expr], Expr], list[Expr]] = {}

    def position(self, index: Index) -> Expr:
        return Expr("pick", value=Pick("x", (self.space.cells,), (Item(index),)))

    def averaged(self, template: Expr) -> Expr:
        """The template with each subexpression that jumps inside a cell replaced by its mean over that cell."""

        def within_sums(node: Expr, args: list[Expr]) -> Expr:
            over_cells = node.op == "sum" and node.value.stratum.cells
            return rebuilt(node, [self._averaged(args[0], node.value)] if over_cells else args)

        (found,) = fold([template], within_sums)
        for index in (index for index in free_indices(found) if index.stratum.cells):
            found = self._averaged(found, index)
        return found

    def _averaged(self, template: Expr, index: Index) -> Expr:
        """Average over the cell `index`.

        Only coefficients are averaged, so terms that cancel between equations still cancel.
        """
        whole, x = self.space.written_out(template, index), self.position(index)
        if not (inequalities := self.inequalities(whole, index)):
            return template
        jumps, has_x = _contains(whole, inequalities), _contains(whole, [x])
        cellwise = _contains(whole, (node for node in walk([whole]) if node is not x and _reads_cells(node)))
        means: dict[Expr, Expr] = {}

        def parts(node: Expr) -> list[Expr]:
            """The subexpressions whose means give the node's mean by linearity, or [] if there are none."""
            if node.op in ("add", "sub", "neg") and cellwise[node]:
                return list(node.args)
            varying = [factor for factor in factors(node) if has_x[factor[0]]]
            return [varying[0][0]] if len(varying) == 1 and varying[0][1] and varying[0][0] is not node else []

        stack, order = [whole], []
        while stack:
            if jumps[node := stack.pop()]:
                order.append(node)
                stack += parts(node)
        for node in reversed(order):
            if node in means:
                continue
            if node.op in ("add", "sub", "neg") and parts(node):
                means[node] = rebuilt(node, [means.get(arg, arg) for arg in node.args])
                continue
            varying = product([factor for factor in factors(node) if has_x[factor[0]]])
            mean = means[varying] if parts(node) else total(_weighed(*piece) for piece in self.pieces(varying, index))
            means[node] = product([(mean, True), *(factor for factor in factors(node) if not has_x[factor[0]])])
        return means.get(whole, template)

    def inequalities(self, root: Expr, index: Index) -> list[Expr]:
        """The inequalities in x whose cuts do not move in time.

        A moving cut is left out: following it inside the cells would make a run many times slower. So is an inequality
        that guards a reference to a neighbour, as in "u[x - 1] if x > 1 else 0".
        """
        x, nodes = self.position(index), walk([root], {node: None for node in walk([root]) if node.op == "sum"})
        if not any(node.op in ("lt", "le") for node in nodes):
            return []
        has_x = _contains(root, [x])
        others = _contains(root, (n for n in nodes if n is not x and (_reads_cells(n) or self._moves(n))))
        shifted = _contains(root, (n for n in nodes if _reads_cells(n) and n.op == "pick" and _is_shifted(n.value)))
        guards = set(walk(node.args[0] for node in nodes if node.op == "where" and shifted[node]))
        return [n for n in nodes if n.op in ("lt", "le") and has_x[n] and not others[n] and n not in guards]

    def exact_inequalities(self, root: Expr, index: Index) -> list[Expr]:
        """The `inequalities` for which every cut is found.

        The other inequalities are located by `_by_chord`, which misses two cuts in one cell.
        """
        x = self.position(index)
        return [test for test in self.inequalities(root, index) if _in_x_alone(test, x) or _roots(test, x)]

    def _moves(self, node: Expr) -> bool:
        """Whether the node is t or a state, or is an indexed name that depends on them."""
        leaves = walk(self.scope[node.value.name].members.flat) if node.op == "pick" else [node]
        return not self.space.variables.isdisjoint(leaves)

    def pieces(self, root: Expr, index: Index) -> list[Piece]:
        """The pieces of a cell, from left to right.

        In a cell without cuts, one piece is the whole cell and the others are empty.
        """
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
        """The positions of the cuts in a cell, sorted.

        An inequality whose only name is x is solved numerically, and any other gives its cuts as formulas.
        """
        fixed = [test for test in inequalities if _in_x_alone(test, x)]
        places = self._tables([replaced(test, {x: POSITION}) for test in fixed], x) if fixed else []
        width = const(self.space.width)
        for test in (test for test in inequalities if test not in fixed):
            roots = _roots(test, x)
            for place in [_by_chord(test, x, width)] if roots is None else [(root - x) / width for root in roots]:
                place = minimum(maximum(place, -HALF), HALF)
                for k, other in enumerate(places):
                    places[k], place = minimum(other, place), maximum(other, place)
                places.append(place)
        return places

    def _tables(self, inequalities: list[Expr], x: Expr) -> list[Expr]:
        """Find the cuts numerically.

        The k-th result is an indexed name that holds the k-th cut of every cell, or 1/2 in a cell with fewer cuts.
        """
        space, rows = self.space, [set[Fraction]() for _ in self.space.cells.labels]
        faces = np.linspace(float(space.left), float(space.right), len(rows) + 1)
        for root in (root for test in inequalities for root in cut_positions(test, faces).tolist()):
            cell, offset = divmod((Fraction(f"{root:.15g}") - space.left) / space.width, 1)
            if _AT_A_FACE < offset < 1 - _AT_A_FACE and 0 <= cell < len(rows):
                rows[int(cell)].add(offset)
        equal = [Fraction(k + 1, _MOST_CUTS + 1) for k in range(_MOST_CUTS)]
        cuts = [sorted(row) if len(row) <= _MOST_CUTS else equal for row in rows]
        picks = []
        for column in itertools.zip_longest(*cuts):
            name = f"cut.{len(self.scope.maps[0])}"
            members = [HALF if offset is None else const(offset - HALF.value) for offset in column]
            self.scope[name] = Family.of(name, (space.cells,), members)
            picks.append(Expr("pick", value=x.value._replace(name=name)))
        return picks


def in_series(pieces: Sequence[Piece], low: Expr, high: Expr) -> Expr:
    """The harmonic mean of the pieces between `low` and `high`, which span half a cell.

    It is 0 if a piece is 0, and negative if a piece is negative, so that the checks for a negative coefficient see it.
    """
    parts = [(minimum(piece.high, high) - maximum(piece.low, low), piece.value) for piece in pieces]
    found = HALF / total(where(share > 0, share / value, 0) for share, value in parts if value is not ZERO)
    for share, value in parts:
        found = where(call("and", share > 0, call("or", value <= 0, share >= HALF)), value, found)
        if symbols_in(share):  # min() changes no value, but stops the search for invariants from expanding this
            found = minimum(found, sys.float_info.max)
    return found


def _in_x_alone(root: Expr, x: Expr) -> bool:
    return all(node is x or node.op not in ("symbol", *INDEXED) for node in walk([root]))


def _weighed(low: Expr, high: Expr, value: Expr) -> Expr:
    """A piece's width times its value. An empty piece gives 0, even if its value is undefined."""
    return where(low < high, maximum(high - low, 0) * value, 0)


def _reads_cells(node: Expr) -> bool:
    return node.op == "sum" or node.op == "pick" and node.value.axes[-1].cells


def _is_shifted(pick: Pick) -> bool:
    return bool(pick.items[-1].of and pick.items[-1].shift)


def _contains(root: Expr, parts: Iterable[Expr]) -> dict[Expr, bool]:
    """For each node of `root`, whether it contains one of the `parts` outside any sum over a stratum."""
    chosen, found = set(parts), dict[Expr, bool]()
    fold([root], lambda node, inner: node in chosen or node.op != "sum" and any(inner), found)
    return found


def cut_positions(inequality: Expr, faces: Array) -> Array:
    """The positions x at which the inequality changes between true and false.

    Interval bounds on repeatedly halved cells also find a narrow band that sampling would miss.
    """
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
    """a/b, or an arbitrary finite number if b is 0. That can only add a needless cut, which does no harm."""
    return a / b if b.op == "const" and b is not ZERO else a if b is ZERO else where(call("eq", b, 0), 0, a / b)


# For each operator: the values of its operand that contains x, given the result y, the other operand, and whether
# x is in the first operand.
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


def _roots(inequality: Expr, x: Expr) -> list[Expr] | None:
    difference = inequality.args[0] - inequality.args[1]
    return _solved(difference, ZERO, x, _contains(difference, [x]))


def _solved(side: Expr, value: Expr, x: Expr, has_x: Mapping[Expr, bool]) -> list[Expr] | None:
    """Formulas that include every solution x of `side` = `value`, found by inverting one operation at a time.

    The result is None if an operation cannot be inverted.
    """
    if side is x:
        return [value]
    inner = [arg for arg in dict.fromkeys(side.args) if has_x[arg]]
    first = has_x[side.args[0]]
    if side.op == "pow" and side.args[1] is const(2) or side.op == "mul" and side.args[0] is side.args[1]:
        values = [sign * call("sqrt", maximum(value, 0)) for sign in (-ONE, ONE)]
    elif side.op == "mul" and value is ZERO:  # a product is 0 where a factor is
        values = [ZERO]
    elif side.op in ("min", "max") or side.op in _INVERSES and sum(has_x[arg] for arg in side.args) == 1:
        values = _INVERSES[side.op](value, side.args[-1 if first else 0], first)
    else:
        return None
    found = [_solved(arg, target, x, has_x) for arg in inner for target in values]
    return None if None in found else [root for roots in found for root in roots or ()]


def _by_chord(inequality: Expr, x: Expr, width: Expr) -> Expr:
    """Estimate a cut by linear interpolation between the cell's two faces.

    If the inequality is the same at both faces, the result is the right face, which cuts nothing off.
    """
    left, right = (replaced(inequality.args[0] - inequality.args[1], {x: x + side * width}) for side in (-HALF, HALF))
    return where(left * right < 0, left / (left - right) - HALF, HALF)
