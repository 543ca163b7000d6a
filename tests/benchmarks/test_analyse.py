"""What an analysis costs: against the model's size, and with a hundred values of a parameter."""

import gc
import time
from pathlib import Path

import pytest

from nsfd_core import Model, analyse

STATUS = Path("/proc/self/status")
TB = Path(__file__).parents[2] / "examples" / "reinfection.toml"
ROSENZWEIG = Path(__file__).parents[1] / "schemes" / "models" / "rosenzweig.toml"


def links(size, rate="k"):
    return [f"X{i} -> X{i + 1} : {rate}*X{i}" for i in range(size - 1)]


def closed(size):
    return {"flows": links(size)}


def fed(size):
    return {"flows": ["-> X0 : 1", *links(size), f"X{size - 1} -> : k*X{size - 1}"]}


def both_ways(size):
    return {"flows": links(size) + [f"X{i + 1} -> X{i} : k*X{i + 1}" for i in range(size - 1)]}


def epidemic(size):
    """X0 is susceptible, and every later stage is infectious."""
    stages = [f"X{i}" for i in range(1, size)]
    flows = ["-> X0 : 1", "X0 -> : X0", f"X0 -> X1 : X0*({' + '.join(stages)})", *links(size, f"{size}*k")[1:]]
    return {"flows": [*flows, f"{stages[-1]} -> : {size}*k*{stages[-1]}"], "infected": stages}


def analysed(shape, size):
    gc.collect()
    model = Model(**shape(size), parameters={"k": 0.3}, initial={f"X{i}": float(i == 0) for i in range(size)})
    return analyse(model).as_dict()


def peak_memory(python, shape, size):
    """The peak memory of a new process, as it reports it. Its rusage would include the test process's peak."""
    job = f"import runpy; m = runpy.run_path({__file__!r}); m['analysed'](m[{shape.__name__!r}], {size})\n"
    job += f"print(open({str(STATUS)!r}).read().split('VmHWM:')[1].split()[0])"
    return int(python("-c", job))


@pytest.mark.parametrize("shape", [closed, fed, both_ways, epidemic])
def test_a_chain_ten_times_as_long(race, python, shape):
    seconds = race.run({size: lambda size=size: analysed(shape, size) for size in (2000, 200)}, 1, warm_up=[200])
    assert len(race.results[2000]["equilibria"]) == len(race.results[200]["equilibria"]) == 1 + (shape is epidemic)
    race.ratio("time, 2000 / 200", seconds[2000] / seconds[200], at_most=12)
    if STATUS.exists():
        race.ratio("memory, 2000 / 200", peak_memory(python, shape, 2000) / peak_memory(python, shape, 200), at_most=12)


@pytest.mark.parametrize(("path", "vary"), [(TB, ("beta", 6, 10)), (ROSENZWEIG, ("c", 0.1, 2))], ids=["tb", "prey"])
def test_a_hundred_values(race, command, path, vary):
    parameter, low, high = vary
    entrants = {
        "command, varied": lambda: command("analyse", path, "--vary", f"{parameter}={low}:{high}:100"),
        "command": lambda: command("analyse", path),
        "function, varied": lambda: analyse(path, vary={parameter: (low, high, 100)}).as_dict(),
        "function": lambda: analyse(path).as_dict(),
    }
    seconds = race.run(entrants, 2, clock=time.perf_counter)
    race.ratio("--vary / plain, the command", seconds["command, varied"] / seconds["command"], at_most=3)
    race.ratio("vary / plain, a warm function", seconds["function, varied"] / seconds["function"])
