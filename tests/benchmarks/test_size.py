"""How the cost of `auto` grows from 200 states to 2,000."""

import functools
import time

import numpy as np
import pytest

from baselines.peers.fresh import in_fresh_process
from baselines.peers.timing import settle, timed
from nsfd_core import Model, solve

SIZES = (2000, 200)
smooth_and_stiff = pytest.mark.parametrize("onset", [0.3, 1e5], ids=["smooth", "stiff"])


def patches(size, onset):
    """SEIR in size/4 patches, each coupled to the mean of all. Every 50 patches repeat the first 50."""
    count = size // 4
    steps = ("S{0} -> E{0} : 0.3*S{0}*(I{0} + 0.1*mean)", "E{0} -> I{0} : onset*E{0}", "I{0} -> R{0} : 0.1*I{0}")
    return Model(
        [step.format(i) for i in range(count) for step in steps],
        let={"mean": f"({' + '.join(f'I{i}' for i in range(count))})/{count}"},
        parameters={"onset": onset},
        initial={
            f"{kind}{i}": {"S": 1, "I": 1e-3 * (i % 50 == 0)}.get(kind, 0) for i in range(count) for kind in "SEIR"
        },
    )


def answer(model):
    return solve(model, (0, 300), t_eval=[300]).y


def first_answer(size, onset):
    """The seconds that making the model takes, and then its first solve. The imports are done by then."""
    import llvmlite.binding  # noqa: F401
    import llvmlite.ir  # noqa: F401

    model, making = timed(lambda: patches(size, onset))
    return making, timed(lambda: answer(model))[1]


@smooth_and_stiff
def test_first_answer(race, onset):
    seconds = {size: [] for size in SIZES}

    def entrant(size):
        return lambda: seconds[size].append(in_fresh_process(first_answer, size, onset))

    race.run({size: entrant(size) for size in SIZES}, repeats=2, clock=time.perf_counter, warm_up=False)
    making, solving = ({size: min(pair[k] for pair in seconds[size]) for size in SIZES} for k in (0, 1))
    for size in SIZES:
        race.ratio(f"{size} states, first solve (s)", solving[size])
    race.ratio("2000 / 200, first solve", solving[2000] / solving[200], at_most=12)
    whole = {size: making[size] + solving[size] for size in SIZES}
    race.ratio("2000 / 200, with making the model", whole[2000] / whole[200], at_most=12)


@smooth_and_stiff
def test_later_answers(race, onset):
    entrants = {size: functools.partial(answer, patches(size, onset)) for size in SIZES}
    for run in entrants.values():
        settle(run, 3)
    seconds = race.run(entrants, repeats=15)
    np.testing.assert_allclose(race.results[2000][:200], race.results[200], rtol=1e-4)
    for size in SIZES:
        race.ratio(f"{size} states (ms)", 1e3 * seconds[size])
    race.ratio("2000 / 200", seconds[2000] / seconds[200], at_most=12)
