"""The subset of Python: what it means in packs, and what it refuses."""

from __future__ import annotations

import inspect

import numpy as np
import pytest

from nsfd_core.compiler.language import Flag, Floats, Integer, Known, Real, Reals, across, noinline, one_by_one
from nsfd_core.compiler.records import Record
from nsfd_core.compiler.statements import CompileError
from nsfd_core.compiler.tiers import Kernel, forced, pack_width


class State(Record):
    size: Known
    x: Real
    turns: Integer
    odd: Flag
    row: Reals
    table: Floats
    total: float


@noinline
def halved(x):
    return 0.5 * x


def largest(state):
    found = 0.0
    for i in across(state.size):
        found = max(found, state.row[i])
    return found


def collatz(state):
    """Every lane takes its own way, for its own number of turns."""
    x, peak = state.x, 0.0
    while x > 1.0:
        state.odd = int(x) & 1 == 1
        if state.odd:
            x = 3.0 * x + 1.0
            for i in range(state.size):
                state.row[i] += x / (i + 1)
        elif x > 100.0 and not state.turns & 1:
            x, peak = halved(x), max(peak, x)
        else:
            x *= 0.5
        state.turns += 1
        if state.turns < 4:
            with one_by_one():
                state.total += state.table[state.turns] * x
    for k, weight in enumerate((1.0, 0.0, 2.0)):
        if weight:
            peak += weight * state.row[k]
    state.x = peak + largest(state)
    return 7


@pytest.mark.parametrize("size", [3, 13])
def test_each_lane_of_a_pack_runs_as_the_interpreter_does(size):
    def run(tier, starts):
        state = State(len(starts), size=size, row=size, table=np.array([0.0, 1, 2, 4]))
        state.floats[state.slots["x"] :][: len(starts)] = starts
        with forced(tier):
            assert Kernel(collatz)(state) == 7
        x, turns = (list(state.ints[state.slots[name] :][: len(starts)]) for name in ("x", "turns"))
        return list(zip(x, turns, np.atleast_2d(state.row.T)[:, :size].tolist(), strict=True)), state.total

    starts = [1.0, 27.0, *range(96, 94 + pack_width())]
    alone = [run("interpreted", [x]) for x in starts]
    assert alone[1][0][0][1] == 111
    for tier in ("quick", "optimised"):
        assert [run(tier, [x]) for x in starts] == alone
    assert run("optimised", starts) == ([lanes[0] for lanes, _ in alone], sum(total for _, total in alone))


def with_a_list(state):
    state.x = [1.0, 2.0][0]


def with_try(state):
    try:  # noqa: SIM105
        state.x = 1.0
    except ValueError:
        pass


def set_in_a_branch(state):
    if state.x > 0.0:
        y = 1.0
    state.x = y


def leaving_in_some_lanes(state):
    if state.x > 0.0:
        return 1


def sharing_a_number(state):
    state.total = state.x


def indexing_by_a_pack(state):
    state.x = state.table[state.turns]


def summing_across(state):
    total = 0.0
    for i in across(state.size):
        total += state.row[i]


def changing_type(state):
    total = 0
    while state.x > total:
        total += 0.5


def misspelling(state):
    state.z = 1.0


@pytest.mark.parametrize(
    ("function", "lanes", "line", "message"),
    [
        (with_a_list, 1, 1, r"the expression `\[1.0, 2.0\]`"),
        (with_try, 1, 1, "the statement `try:`"),
        (set_in_a_branch, 1, 3, "`y`, which is not assigned on every path"),
        (leaving_in_some_lanes, 8, 2, "only some lanes"),
        (sharing_a_number, 8, 1, "a number that all share"),
        (indexing_by_a_pack, 8, 1, "differs between SIMD lanes, where one number is needed"),
        (summing_across, 1, 2, "gathers `total` by other means"),
        (changing_type, 1, 3, "type of `total`"),
        (misspelling, 1, 1, "no field of State"),
    ],
)
def test_what_the_subset_lacks_is_an_error_with_its_file_and_line(function, lanes, line, message):
    place = rf"test_language.py, line {inspect.getsourcelines(function)[1] + line}: cannot compile .*"
    with forced("optimised"), pytest.raises(CompileError, match=place + message):
        Kernel(function)(State(lanes, size=20, row=20, table=np.zeros(4)))
