"""The kernels for the routines that a scheme's step may contain, such as a matrix function or a linear solve.

Each routine reads its arguments from a work array, and leaves its results there. Each function `_*_loops` lays out that
array and lists the kernels to call on it.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable

from nsfd_core.compiler.language import Ints, Reals, across, any_lane, fma, packed
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import padded
from nsfd_core.compiler.staged import Loops, Staged
from nsfd_core.expr.routines import Routine, Subroutine
from nsfd_core.graphs import strong_components
from nsfd_core.schemes.exponential import SMALL_NORM, TERMS, Phi1
from nsfd_core.schemes.linear import PositiveSolve
from nsfd_core.schemes.pivots import elimination
from nsfd_core.schemes.reductions import Elementwise, Reduction
from nsfd_core.schemes.weighted import LARGEST_RATIO, WeightedTransfers


def in_stages(whole: Program, reserve: Callable[[int], int]) -> Staged:
    """The program, split at each routine so that the routine's kernels run between the parts."""
    return Staged(whole, functools.cache(_loops_of), reserve)


def _loops_of(routine: Routine) -> Loops:
    match routine:
        case Subroutine():
            return _subroutine_loops(routine)
        case Elementwise():
            return _elementwise_loops(routine)
        case Reduction():
            n, sign = routine.terms, {"max": 1, "min": -1, "add": 0}[routine.operation]
            return Loops([(_reduce, n, sign)], n + 1, range(n), n, 2 * n)
        case Phi1():
            return _phi1_loops(routine)
        case WeightedTransfers():
            return _weighted_loops(routine)
    assert isinstance(routine, PositiveSolve)
    return _positive_solve_loops(routine)


def _subroutine_loops(routine: Subroutine) -> Loops:
    result = padded(len(routine.inputs))
    work = result + routine.size

    def reserve(count: int) -> int:
        nonlocal work
        work += count
        return work - count

    inputs = {node: ("values", k) for k, node in enumerate(routine.inputs)}
    program = in_stages(Program(dict(enumerate(routine.results, result)), inputs), reserve)
    return Loops([(_run, program)], work, range(len(routine.inputs)), result, program.operations)


def _run(work: Reals, program: Program) -> None:
    program(work, work, work, 0.0, 0.0)


def _elementwise_loops(routine: Elementwise) -> Loops:
    n, end = routine.size, routine.size * len(routine.variables)
    inputs = {name: ("x", k * n) for k, name in enumerate(routine.variables)}
    inputs |= {name: ("values", k) for k, name in enumerate(routine.shared, end)}
    result = end + len(routine.shared)
    program = Program({result: routine.result}, inputs)
    return Loops([(_run_on_each, program, n)], result + n, range(result), result, n * len(program.nodes))


def _run_on_each(work: Reals, program: Program, n: int) -> None:
    for i in range(n):
        program(work[i:], work, work[i:], 0.0, 0.0)


def _reduce(work: Reals, n: int, sign: int) -> None:
    """Reduce n terms to their maximum if `sign` is 1, their minimum if it is -1, or else their sum. NaN propagates."""
    found = work[0]
    for i in range(1, n):
        term = work[i]
        if sign:
            found = found if sign * found > sign * term or found != found else term
        else:
            found += term
    work[n] = found


def _phi1_loops(routine: Phi1) -> Loops:
    n, column = routine.size, padded(routine.size)
    places = [*(j * column + i for i, j in routine.pattern), *range(n * column, n * column + n)]
    size = (n + 1) * column
    given = n, column, SMALL_NORM, tuple(1 / math.factorial(k) for k in range(1, TERMS + 1))
    return Loops([(_phi1, *given)], 6 * size, places, 4 * size + n * column, 4 * n * n * column)


def _phi1(work: Reals, n: int, column: int, small_norm: float, c: tuple[float, ...]) -> None:
    """Compute phi1(A) b by scaling and squaring, as `schemes/exponential.py` describes.

    `work` holds six matrices shaped like [A, b], stored by columns of the length `column`. The Taylor series, with the
    coefficients c, is evaluated as a polynomial in the cube of the scaled matrix (Paterson and Stockmeyer). So 12 terms
    take 5 matrix products.
    """
    size, rows = (n + 1) * column, n if packed() else column
    first, second, third = work[size:], work[2 * size :], work[3 * size :]
    found, product = work[4 * size :], work[5 * size :]
    norm, moving = 0.0, False
    for i in across(rows):
        row_sum = 0.0
        for j in range(n):
            row_sum += abs(work[j * column + i])
        norm = max(norm, row_sum)
        moving |= work[n * column + i] != 0.0
    if any_lane(moving):
        scale = 1.0
        while moving and norm * scale > small_norm:
            scale *= 0.5
        for i in across(size):
            first[i] = scale * work[i]
        _multiply(second, first, first, n, column)
        _multiply(third, first, second, n, column)
        for k in range(len(c) - 3, -1, -3):
            if k < len(c) - 3:
                _multiply(product, third, found, n, column)
            for i in across(size):
                rest = fma(c[k + 2], third[i], product[i] if k < len(c) - 3 else 0.0)
                found[i] = fma(c[k], first[i], fma(c[k + 1], second[i], rest))
        while 0.0 < scale < 1.0:
            _multiply(product, found, found, n, column)
            for i in across(size):
                found[i] = fma(2.0, found[i], product[i])
            scale *= 2.0
    for i in across(rows):
        found[n * column + i] = found[n * column + i] if moving else 0.0


def _multiply(out: Reals, left: Reals, right: Reals, n: int, column: int) -> None:
    """Set `out` to the product of the first n columns of `left` with the n + 1 columns of `right`."""
    for i in across(n if packed() else column):
        for j in range(n + 1):
            value = 0.0
            for k in range(n):
                value = fma(left[k * column + i], right[j * column + k], value)
            out[j * column + i] = value


def _weighted_loops(routine: WeightedTransfers) -> Loops:
    """The work array holds the linear solve's arrays, then the collected amounts, then the other arguments."""
    n, solve, collected = routine.size, _positive_solve_loops(routine.solver), len(routine.collected)
    first = solve.scratch + collected
    places = [*range(n), *solve.arguments[2 * n :], *range(solve.scratch, first)]
    width = 1 + n + routine.rates
    end = first + n + routine.stages * width
    tables = places, list(routine.rate_of), routine.sources
    calls = [(_assemble, n, first, routine.stages, width, LARGEST_RATIO, len(places), *tables), *solve.calls]
    if collected:
        sources, targets = map(list, zip(*routine.collected, strict=True))
        calls.append((_collect, solve.result, solve.scratch, collected, sources, targets))
    operations = solve.operations + 3 * routine.stages * (n + len(places))
    return Loops(calls, end + n, [*range(n, 2 * n), *range(first, end)], solve.result, operations)


def _assemble(
    work: Reals, n: int, first: int, stages: int, width: int, largest_ratio: float, count: int, places: Ints,
    rate_of: Ints, sources: Ints,
) -> None:  # fmt: skip
    """Assemble the matrix. Each entry sums a per-capita rate over the stages, scaled by its source's weight."""
    reference, scales = work[first:], work[first + n + stages * width :]
    for e in range(count):
        work[places[e]] = 1.0 if e < n else 0.0
    for k in range(stages):
        stage = work[first + n + k * width :]
        weight, state, rates = stage[0], stage[1:], stage[1 + n :]
        if any_lane(weight != 0.0):
            for i in range(n):
                scales[i] = weight * (min(state[i] / reference[i], largest_ratio) if reference[i] > 0.0 else 1.0)
            for e in range(count):
                work[places[e]] += rates[rate_of[e]] * scales[sources[e]]


def _collect(work: Reals, result: int, amounts: int, count: int, sources: Ints, targets: Ints) -> None:
    for e in range(count):
        work[result + targets[e]] += work[amounts + e] * work[result + sources[e]]


def _positive_solve_loops(routine: PositiveSolve) -> Loops:
    """Plan the sparse elimination for a `PositiveSolve`, one strongly connected block of unknowns at a time.

    Without the blocks, the transfers between them would cause fill-in. Row r holds the transfers out of the r-th
    unknown to be eliminated, in three parts: to earlier unknowns of its block, to later ones, and to later blocks.
    `bounds` delimits those parts. `sources` gives the index of the argument that each entry starts from. For a fill-in
    entry, it points to a 0 after the arguments.
    """
    n, count = routine.size, len(routine.pattern)
    out, into = ([dict[int, int]() for _ in range(n)] for _ in range(2))
    for k, (i, j) in enumerate(routine.pattern, 2 * n):
        out[i][j] = into[j][i] = k
    order, ends, bounds, columns, sources = list[int](), [0], [0], list[int](), list[int]()
    eliminated = functools.cache(lambda pattern: elimination(pattern, True))  # a grid's blocks repeat
    operations = 0
    for block in strong_components(out, into):
        inside = {i: k for k, i in enumerate(block)}
        pivots, rows = eliminated(tuple(frozenset(inside[j] for j in out[i] if j in inside) for i in block))
        members, later = [block[k] for k in pivots], list[int]()
        for r, (i, row) in enumerate(zip(members, rows, strict=True)):
            neighbours, diagonal = [members[k] for k in row], row.index(r)
            for part in neighbours[:diagonal], neighbours[diagonal + 1 :], [j for j in out[i] if j not in inside]:
                columns += part
                sources += map(out[i].get, part, itertools.repeat(2 * n + count))
                bounds.append(len(columns))
            later.append(len(row) - diagonal)
            operations += 3 * sum(map(later.__getitem__, row[: diagonal + 1]))
        order += members
        ends.append(len(order))
    rank = dict(zip(order, range(0, 3 * n, 3), strict=True))
    x = 2 * n + count + 1
    given = n, x, len(ends) - 1, ends, order, [rank[i] for i in range(n)], bounds, columns or [0], sources or [0]
    return Loops([(_balance, *given)], x + 4 * n + len(columns), range(x - 1), x, operations + 4 * len(columns))


def _balance(
    work: Reals, n: int, at: int, count: int, ends: Ints, order: Ints, rank: Ints, bounds: Ints, columns: Ints,
    sources: Ints,
) -> None:  # fmt: skip
    """The subtraction-free elimination of `schemes/linear.py`, by rows.

    `leaks` holds the fraction of each pivot that leaves its block.
    """
    x, pivots, leaks = work[at:], work[at + n :], work[at + 2 * n :]
    row, entries = work[at + 3 * n :], work[at + 4 * n :]
    for i in range(n):
        x[i] = work[n + i]
    for block in range(count):
        for r in range(ends[block], ends[block + 1]):
            i, first, middle, last = order[r], bounds[3 * r], bounds[3 * r + 1], bounds[3 * r + 2]
            leak, row[i] = work[i], 0.0
            for e in range(first, last):
                row[columns[e]] = work[sources[e]]
            for e in range(last, bounds[3 * r + 3]):
                leak += work[sources[e]]
            for e in range(first, middle):
                k = columns[e]
                move = entries[e] = row[k]
                leak += leaks[k] * move
                for other in range(bounds[rank[k] + 1], bounds[rank[k] + 2]):
                    row[columns[other]] += entries[other] * move
            pivot = leak
            for e in range(middle, last):
                pivot += row[columns[e]]
            pivots[i], leaks[i] = pivot, leak / pivot
            for e in range(middle, last):
                entries[e] = row[columns[e]] / pivot
                x[columns[e]] += entries[e] * x[i]
        for r in range(ends[block + 1] - 1, ends[block] - 1, -1):
            value = x[order[r]] = x[order[r]] / pivots[order[r]]
            for e in range(bounds[3 * r], bounds[3 * r + 1]):
                x[columns[e]] += entries[e] * value
            for e in range(bounds[3 * r + 2], bounds[3 * r + 3]):
                x[columns[e]] += work[sources[e]] * value
