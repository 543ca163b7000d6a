"""How the work on a model's structure grows with its size: ten times the states may cost twelve times as much."""

import collections
import gc
import math
import time

import pytest

from nsfd_core import Model, derive
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.schemes.table import SCHEMES


def patches(size):
    """SEIR in size/4 patches, each coupled to the mean of all."""
    count = size // 4
    steps = (("S{0}", "E{0}", "0.3*S{0}*(I{0} + 0.1*mean)"), ("E{0}", "I{0}", "k*E{0}"), ("I{0}", "R{0}", "0.1*I{0}"))
    flows = [[part.format(i) for part in step] for i in range(count) for step in steps]
    return flows, {"mean": f"({' + '.join(f'I{i}' for i in range(count))})/{count}"}


def chain(size):
    return [(f"X{i}", f"X{i + 1}", f"k*X{i}") for i in range(size - 1)], {}


def diffusion(size):
    return [(f"u{a}", f"u{b}", f"k*u{a}") for i in range(size - 1) for a, b in ((i, i + 1), (i + 1, i))], {}


def tables(shape, size, form):
    flows, lets = shape(size)
    equations = {state: "0" for flow in flows for state in flow[:2]}
    for source, target, rate in flows:
        equations[source] += f" - {rate}"
        equations[target] += f" + {rate}"
    written = {"flows": ["{} -> {} : {}".format(*flow) for flow in flows], "equations": equations}
    return {form: written[form], "let": lets, "parameters": {"k": 0.3}, "initial": dict.fromkeys(equations, 1.0)}


STAGES = {
    "Model": lambda model: model,
    "conserved": lambda model: model.system.conserved,
    "flows from empty sources": lambda model: model.system.empty_source_flows,
    "invariants": lambda model: model.system.invariants,
    "nsfd step": lambda model: SCHEMES["nsfd"].step(model.system),
}
DERIVE = {
    "derive": lambda model: str(derive(model)),
    "derive --latex": lambda model: derive(model).latex(),
    "derive --python": python_source,
}


def seconds_until(jobs, given):
    """The time from a model's text to the end of each job, done in turn."""
    gc.collect()  # free the previous model, or this model would reuse its expressions
    start = time.process_time()
    model, found = Model(**given), {}
    for name, job in jobs.items():
        job(model)
        found[name] = time.process_time() - start
    return found


@pytest.mark.parametrize("form", ["flows", "equations"])
@pytest.mark.parametrize("shape", [patches, chain, diffusion])
def test_ten_times_the_states(race, shape, form):
    """A small model's time is a mean of three runs, since one short run could be luckier than any long run."""
    best = collections.defaultdict(lambda: math.inf)

    def run(size, count):
        given = tables(shape, size, form)
        for jobs in (STAGES, *({name: job} for name, job in DERIVE.items())):
            laps = [seconds_until(jobs, given) for _ in range(count)]
            for name in jobs:
                best[name, size] = min(best[name, size], sum(lap[name] for lap in laps) / count)

    race.run({2000: lambda: run(2000, 1), 200: lambda: run(200, 3)}, repeats=3, warm_up=False)
    for name in STAGES | DERIVE:
        race.ratio(f"{name}, 2000 / 200", best[name, 2000] / best[name, 200], at_most=12)
