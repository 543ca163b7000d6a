"""The scheme locally-exact: its error beside each paper's best scheme, and the cost of a step."""

import functools

import pytest

from baselines.peers.timing import settle
from baselines.reference import peak_error, reference
from nsfd_core import load_model, solve

pytestmark = pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")


@pytest.mark.parametrize(
    ("name", "end", "h", "theirs"),
    [
        ("covid-sir", 2000, 2, ["conte-10", "conte-16"]),
        ("mm-sir", 200, 2, ["chapwanya-42", "chapwanya-51"]),
        ("mseir", 1000, 10, ["khalsaraei"]),
        ("whooping-cough", 25, 0.005, ["matrix-2", "matrix-3", "matrix-4"]),
        ("rsv", 25, 0.01, ["mickens-washington"]),
    ],
)
def test_error_at_the_papers_step(race, name, end, h, theirs):
    model, methods = load_model(name), ["locally-exact", "pesn2", *theirs]
    race.run({method: functools.partial(solve, model, (0, end), method, h=h) for method in methods}, 1)
    right = reference(model, race.results["pesn2"].t)
    errors = {method: peak_error(run.y, right) for method, run in race.results.items()}
    best = race.ratio("the paper's best", min(errors[method] for method in theirs))
    race.ratio("pesn2", errors["pesn2"])
    race.ratio("locally-exact", errors["locally-exact"], at_most=best / 10)


@pytest.mark.parametrize("h", [0.1, 10])
def test_cost_of_a_step(race, h):
    """The disease is endemic, since a state that dies out reaches subnormal numbers, on which arithmetic is slow."""
    model, end = load_model("mseir").replace({"beta": 0.5}), 50_000 * h
    exact = functools.partial(solve, model, (0, end), "locally-exact", h=h, t_eval=[end])
    rk4 = functools.partial(solve, model, (0, 5000), "rk4", h=0.1, t_eval=[5000])  # as many steps, at a stable h
    settle(exact), settle(rk4)
    best = race.run({"locally-exact": exact, "rk4": rk4}, 15)
    race.ratio("locally-exact / rk4", best["locally-exact"] / best["rk4"], at_most=15)
