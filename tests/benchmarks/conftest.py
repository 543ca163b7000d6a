"""Speed is judged by ratios of times within one run. The functions compared take turns, and their best times count."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
import pytest
from tabulate import tabulate

from baselines.release import ROOT
from nsfd_core import solve, sweep
from nsfd_core.compiler.tiers import forced

_RATIOS = pytest.StashKey[list]()


class Race:
    def __init__(self, benchmark, node):
        self.benchmark, self.node = benchmark, node
        self.seconds, self.results = {}, {}

    def run(self, entrants, repeats=7, clock=time.process_time, warm_up=True):
        """Call the named functions in turn, and return the best time of each in seconds.

        A test can call this only once. `repeats` may map names to counts, so that a slow function runs less often.
        pytest-benchmark's table shows only the first function; the others run between its rounds.
        """
        counts = repeats if isinstance(repeats, dict) else dict.fromkeys(entrants, repeats)
        first, *others = entrants
        rounds = max(counts.values())
        done = dict.fromkeys(entrants, 0)

        def lap(name):
            self.results.pop(name, None)
            start = clock()
            self.results[name] = entrants[name]()
            self.seconds[name] = min(self.seconds.get(name, math.inf), clock() - start)
            done[name] += 1

        def between():
            for name in others:
                if done[name] * rounds <= done[first] * counts[name]:
                    lap(name)

        for name in entrants if warm_up is True else warm_up or ():
            entrants[name]()
        self.benchmark.pedantic(lambda: lap(first), setup=between, rounds=rounds)
        self.benchmark.extra_info["best seconds"] = self.seconds
        return self.seconds

    def once(self, job, clock=time.process_time):
        """Time a single call of the job, and return its result."""
        self.run({"once": job}, repeats=1, clock=clock, warm_up=False)
        return self.results["once"]

    @staticmethod
    def peak_memory(job):
        """The most bytes that the job holds at once. tracemalloc sees all, as the compiled loops allocate nothing."""
        tracemalloc.start()
        try:
            job()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def ten_times_the_span(self, model, method, h, end):
        """Check that a run ten times as long takes at most 12 times the time, and about the same memory."""
        runs = {t: functools.partial(solve, model, (0, t), method, h=h, t_eval=[t]) for t in (end, 10 * end)}
        with forced("optimised"):
            seconds, peaks = self.run(runs), [self.peak_memory(run) for run in runs.values()]
        self.ratio("time", seconds[10 * end] / seconds[end], at_most=12)
        self.ratio("memory", peaks[1] / peaks[0], at_most=1.5)

    def sweep_against_loop(self, model, end, name, values):
        """Check that a sweep over the values of one parameter is at least 1.5 times as fast as a loop of `solve`."""
        span, times = (0, end), np.linspace(0, end, 11)
        entrants = {
            "sweep": lambda: sweep(model, span, t_eval=times, parameters={name: values}, workers=1, progress=False),
            "loop": lambda: [solve(model, span, t_eval=times, parameters={name: value}) for value in values],
        }
        with forced("optimised"):
            seconds = self.run(entrants, repeats=3)
        self.ratio("a loop of solve / sweep", seconds["loop"] / seconds["sweep"], at_least=1.5)

    def ratio(self, what, value, at_least=None, at_most=None):
        """Record a figure for the summary. The test fails at its end if the figure misses its target."""
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        bounds = [f"{sign} {bound:g}" for sign, bound in ((">=", at_least), ("<=", at_most)) if bound is not None]
        self.benchmark.extra_info[what] = float(value)
        row = [self.node.name.removeprefix("test_"), what, f"{value:.4g}", ", ".join(bounds), "" if met else "MISSED"]
        self.node.config.stash.setdefault(_RATIOS, []).append(row)
        if not met:
            self.node.stash.setdefault(_RATIOS, []).append(f"{what} is {row[2]}; the target is {row[3]}")
        return value


@pytest.fixture
def race(benchmark, request):
    return Race(benchmark, request.node)


@pytest.fixture
def python(tmp_path):
    """python(*words) runs a new Python process and returns its output. With `cold`, nsfd's cache is empty."""

    def run(*words, cold=False, cwd=None):
        env = os.environ | {"PYTHONPATH": str(ROOT)}
        if cold:
            env["NSFD_CACHE_DIR"] = tempfile.mkdtemp(dir=tmp_path)
        return subprocess.run([sys.executable, *words], cwd=cwd, env=env, check=True, capture_output=True).stdout

    return run


@pytest.fixture
def command(python):
    """command(*words) runs the command `nsfd` in a new process. It takes the keywords of the fixture `python`."""
    return functools.partial(python, "-m", "nsfd_core.cli")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    result = yield
    if misses := item.stash.get(_RATIOS, []):
        pytest.fail("\n".join(misses), pytrace=False)
    return result


def pytest_terminal_summary(terminalreporter, config):
    if rows := config.stash.get(_RATIOS, []):
        terminalreporter.section("ratios")
        headers = ["benchmark", "what", "measured", "target", ""]
        terminalreporter.write_line(tabulate(rows, headers, disable_numparse=True))
