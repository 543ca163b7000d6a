"""How the work on a model's structure grows with its size: ten times the states may cost twelve times as much."""

import functools
import gc
import math
import time

import pytest

from nsfd_core import Model
from nsfd_core.analysis.derive.derivation import derivation
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.schemes.table import SCHEMES


def patches(size):
    """SEIR in size/4 patches, each in touch with the mean of all."""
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
    sides = {state: "0" for flow in flows for state in flow[:2]}
    for source, target, rate in flows:
        sides[source] += f" - {rate}"
        sides[target] += f" + {rate}"
    written = {"flows": ["{} -> {} : {}".format(*flow) for flow in flows], "equations": sides}
    return {form: written[form], "let": lets, "parameters": {"k": 0.3}, "initial": dict.fromkeys(sides, 1.0)}


JOBS = {
    "Model": lambda model: model,
    "conserved": lambda model: model.system.conserved,
    "flows and overdrafts": lambda model: model.system.overdrafts,
    "laws": lambda model: model.system.laws,
    "nsfd step": lambda model: SCHEMES["nsfd"].step(model.system),
    "derive": lambda model: derivation(model.system, Plain),
    "derive --latex": lambda model: derivation(model.system, Latex),
    "derive --python": python_source,
}


@pytest.mark.parametrize("form", ["flows", "equations"])
@pytest.mark.parametrize("shape", [patches, chain, diffusion])
def test_ten_times_the_states(race, shape, form):
    """Each job is timed from the model's text, so that it pays for all that it needs."""
    best = {}

    def run(size):
        given = tables(shape, size, form)
        for name, job in JOBS.items():
            gc.collect()  # of the model before, whose expressions the next would find ready
            start = time.process_time()
            job(Model(**given))
            best[name, size] = min(best.get((name, size), math.inf), time.process_time() - start)

    race.run({size: functools.partial(run, size) for size in (2000, 200)}, repeats=3, warm_up=False)
    for name in JOBS:
        race.ratio(f"{name}, 2000 / 200", best[name, 2000] / best[name, 200], at_most=12)
