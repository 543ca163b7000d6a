"""Speed is judged by ratios within one run, each side at the best of its interleaved repeats."""

import math
import time

import pytest
from tabulate import tabulate

_RATIOS = pytest.StashKey[list]()


class Race:
    def __init__(self, benchmark, node):
        self.benchmark, self.node = benchmark, node
        self.seconds, self.results = {}, {}

    def run(self, entrants, repeats=7, clock=time.process_time, warm_up=True):
        """The best seconds of each named function, called in turn. A test can do this once.

        `repeats` may map names to counts, so that a slow entrant runs less often. pytest-benchmark's own
        table shows the first entrant; the others run between its rounds.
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
