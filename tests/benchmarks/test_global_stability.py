"""The time that `--global` adds to a command, and tests of its proofs and its search on 300 random models each."""

import collections
import functools
import json
import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from nsfd_core import load_model

ANALYSIS = Path(__file__).parents[1] / "analysis"
book, oracle = (SimpleNamespace(**runpy.run_path(str(ANALYSIS / name))) for name in ("textbook.py", "random_models.py"))

EPIDEMICS = {"SIR": book.sir(), "SEIR": book.seir(), "virus": book.virus()}
PROOFS = {
    **{name: (book.equations(**rhs), ["analyse"], []) for name, rhs in book.STABLE.items()},
    "standard incidence": (book.seir("mu*N", "beta*S*I/N", beta=0.9), ["analyse"], []),
    "four ages": (book.ages(4), ["analyse"], []),
    **{f"{name} for all": (model, ["analyse"], ["--for-all"]) for name, model in EPIDEMICS.items()},
    **{f"nsfd on {name}": (model, ["audit", "--method", "nsfd"], []) for name, model in EPIDEMICS.items()},
}


@pytest.mark.parametrize("name", PROOFS)
def test_a_proof(race, command, name, tmp_path):
    (model, words, flags), path = PROOFS[name], tmp_path / "model.toml"
    model.save(path)
    plain = functools.partial(command, *words, path, "--json")
    entrants = {"global": lambda: plain("--global", *flags), "plain": plain}
    seconds = race.run(entrants, 2, clock=time.perf_counter, warm_up=False)
    report = json.loads(race.results["global"])
    assert report.get("checks", report)["global_stability"]["status"] == "proved"
    race.ratio("--global / plain, the command", seconds["global"] / seconds["plain"], at_most=10)


@pytest.mark.parametrize("words", [["analyse"], ["derive"], ["audit", "--method", "nsfd"]], ids=lambda words: words[0])
def test_ten_age_groups(race, command, words, tmp_path):
    ten, one = ANALYSIS / "models" / "ten_ages.toml", tmp_path / "one.toml"
    one.write_text(ten.read_text("utf-8").replace("a = 10", "a = 1"), encoding="utf-8")
    assert len(load_model(one).states) == 3
    entrants = {10: lambda: command(*words, ten, "--json"), 1: lambda: command(*words, one, "--json")}
    seconds = race.run(entrants, 5, clock=time.perf_counter)
    race.ratio("ten groups / one, the command", seconds[10] / seconds[1], at_most=2.5)


def test_proofs_of_random_models_hold_on_scipys_solutions(race):
    statuses = race.once(lambda: collections.Counter(map(oracle.check_against_scipy, range(300))))
    race.ratio("share proved", statuses["proved"] / 300, at_least=0.6)
    race.ratio("share left open", statuses["no-counterexample"] / 300, at_most=0.15)


def test_the_search_finds_what_a_fine_scan_finds(race):
    counts = race.once(lambda: list(map(oracle.check_against_a_scan, range(300))))
    scanned, found = map(sum, zip(*counts, strict=True))
    race.ratio("equilibria, search / scan", found / scanned, at_least=1)
