"""Linear systems, eliminated on expressions: the result is a straight-line program as sparse as the system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from nsfd_core.expr.calculus import jacobian
from nsfd_core.expr.graph import CONDITIONS, PHI, ZERO, Expr, substitute, symbols_in, total, walk
from nsfd_core.model.system import System
from nsfd_core.model.terms import Expander, combine, to_expr
from nsfd_core.schemes.pivots import elimination
from nsfd_core.schemes.step import Step, next_state


def solve_linear(
    main: Sequence[Expr], moves: Mapping[tuple[int, int], Expr], right: Sequence[Expr], column_sums: bool
) -> list[Expr]:
    """The x with d[j] x[j] - sum over i of moves[i, j] x[i] = right[j].

    `main` is the diagonal d, or with `column_sums` each d[i] less all the moves out of i. The latter
    is the elimination of Grassmann, Taksar and Heyman: it never subtracts, so non-negative data give
    a non-negative result in floating point too, however large the moves are.
    """
    main, right = list(main), list(right)
    out: list[dict[int, Expr]] = [{} for _ in main]
    into: list[dict[int, None]] = [{} for _ in main]
    for (i, j), amount in moves.items():
        out[i][j], into[j][i] = amount, None

    eliminated: dict[int, tuple[Expr, dict[int, Expr]]] = {}
    for k in elimination([row.keys() for row in into])[0]:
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


def from_differences(system: System, differences: Sequence[Expr], denominator: Expr) -> Step:
    """The step (X_next - X)/phi = differences, solved for the next state if they are linear in it."""
    following = next_state(system)
    slopes = jacobian(differences, following)
    conditions = [node for node in walk(differences) if node.op in CONDITIONS]
    if not symbols_in(*conditions, *(s for row in slopes for s in row.values())).isdisjoint(following):
        return Step(None, {PHI: denominator}, tuple(differences))

    explicit = substitute(differences, dict.fromkeys(following, ZERO))
    right = [y + PHI * part for y, part in zip(system.y, explicit, strict=True)]
    moves = {(i, j): slope for j, row in enumerate(slopes) for i, slope in row.items() if i != j}
    expand = Expander(system.y)
    columns: list[list[Expr]] = [[] for _ in following]
    for row in slopes:
        for i, slope in row.items():
            columns[i].append(slope)
    leaving = [combine((-1, expand(slope)) for slope in column) for column in columns]
    transfers = all(n > 0 for terms in (*leaving, *map(expand, moves.values())) for n in terms.values())
    if transfers:
        main = [1 + PHI * to_expr(terms) for terms in leaving]
    else:
        main = [1 - PHI * row.get(j, ZERO) for j, row in enumerate(slopes)]
    updates = solve_linear(main, {pair: PHI * slope for pair, slope in moves.items()}, right, transfers)
    return Step(tuple(updates), {PHI: denominator}, tuple(differences))
