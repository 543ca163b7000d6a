"""Solves the linear systems of a step: a small one as unrolled formulas, and a large one by a routine with loops."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.graph import ZERO, Expr, total
from nsfd_core.expr.routines import Routine
from nsfd_core.graphs import strong_components
from nsfd_core.schemes.pivots import LARGE, elimination


def solve_linear(
    main: Sequence[Expr], moves: Mapping[tuple[int, int], Expr], right: Sequence[Expr], column_sums: bool
) -> list[Expr]:
    """Solve d[j] x[j] - sum over i of moves[i, j] x[i] = right[j] for x.

    `main` is the diagonal d. With `column_sums`, `main[i]` is instead d[i] minus all the moves out of i, and the
    elimination is that of Grassmann, Taksar and Heyman. That method never subtracts, so non-negative data give a
    non-negative result in floating point too, however large the moves are.
    """
    if column_sums and len(main) > LARGE and moves:
        return PositiveSolve.of(len(main), tuple(moves))([*main, *right, *moves.values()])
    return _written_out(main, moves, right, column_sums)


class PositiveSolve(Routine):
    """`solve_linear` with `column_sums`, as a routine.

    Its arguments are `main`, `right`, and the moves at the places that `pattern` lists.
    """

    pattern: tuple[tuple[int, int], ...]

    @staticmethod
    def of(size: int, pattern: tuple[tuple[int, int], ...]) -> PositiveSolve:
        op = PositiveSolve(Routine.name_for("positive_solve", size, pattern))
        op.size, op.pattern = size, pattern
        return op

    def written_out(self, arguments: Sequence[Expr]) -> list[Expr]:
        n = self.size
        moves = dict(zip(self.pattern, arguments[2 * n :], strict=True))
        return _written_out(arguments[:n], moves, arguments[n : 2 * n], True)


def _written_out(
    main: Sequence[Expr], moves: Mapping[tuple[int, int], Expr], right: Sequence[Expr], column_sums: bool
) -> list[Expr]:
    if len(main) <= LARGE:
        return _eliminate(main, moves, right, column_sums, False)
    out, into = ([dict[int, Expr]() for _ in main] for _ in range(2))
    for (i, j), amount in moves.items():
        out[i][j] = into[j][i] = amount
    x: dict[int, Expr] = {}
    for block in strong_components(out, into):  # Solving block by block avoids fill-in from the entries between blocks.
        place = {i: k for k, i in enumerate(block)}
        inner = {(k, place[j]): amount for i, k in place.items() for j, amount in out[i].items() if j in place}
        diagonal = [total([main[i], *(a for j, a in out[i].items() if column_sums and j not in place)]) for i in block]
        given = [total([right[j], *(a * x[i] for i, a in into[j].items() if i not in place)]) for j in block]
        x.update(zip(block, _eliminate(diagonal, inner, given, column_sums, True), strict=True))
    return [x[i] for i in range(len(main))]


def _eliminate(
    main: Sequence[Expr], moves: Mapping[tuple[int, int], Expr], right: Sequence[Expr], column_sums: bool, large: bool
) -> list[Expr]:
    """Sparse Gaussian elimination on expressions. `large` says that this system is a block of a large one."""
    main, right = list(main), list(right)
    out: list[dict[int, Expr]] = [{} for _ in main]
    into: list[dict[int, None]] = [{} for _ in main]
    for (i, j), amount in moves.items():
        out[i][j], into[j][i] = amount, None

    eliminated: dict[int, tuple[Expr, dict[int, Expr]]] = {}
    for k in elimination([row.keys() for row in into], large)[0]:
        pivot = total([main[k], *out[k].values()]) if column_sums else main[k]
        arrivals = {i: out[i].pop(k) for i in into[k]}
        for j, amount in out[k].items():
            del into[j][k]
            right[j] = right[j] + amount / pivot * right[k]
            for i, arriving in arrivals.items():
                if i != j:
                    out[i][j], into[j][i] = out[i].get(j, ZERO) + amount / pivot * arriving, None
                elif not column_sums:
                    main[i] = main[i] - amount / pivot * arriving
        if column_sums:
            for i, arriving in arrivals.items():
                main[i] = main[i] + main[k] / pivot * arriving
        eliminated[k] = pivot, arrivals

    x = [ZERO] * len(main)
    for k, (pivot, arrivals) in reversed(eliminated.items()):
        x[k] = total([right[k], *(arriving * x[i] for i, arriving in arrivals.items())]) / pivot
    return x
