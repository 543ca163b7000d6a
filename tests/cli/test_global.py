"""The flags --global, --for-all, --assume, --latex and --plot."""

import json
import shlex

import pytest


def test_analyse_prints_the_lyapunov_function_and_its_derivative(nsfd, examples):
    done = nsfd("analyse", examples / "seir.toml", "--global")
    assert done.status == 0 and "Global stability: proved" in done.out and "V' = -" in done.out


def test_the_json_keys(nsfd, examples):
    assert json.loads(nsfd("analyse", examples / "seir.toml", "--json").out)["global_stability"] is None
    found = json.loads(nsfd("analyse", examples / "seir.toml", "--global", "--json").out)["global_stability"]
    assert found.keys() >= {"status", "equilibrium", "function", "region", "witness"}
    assert found["equilibrium"]["S"] == pytest.approx(264) and found["witness"] is None


def test_the_counterexample_of_a_model_replays(nsfd, examples, tmp_path):
    words = examples / "reinfection.toml", "--set", "beta=8", "--global", "--json", "--plot", tmp_path / "paths.png"
    found = json.loads(nsfd("analyse", *words).out)["global_stability"]
    replay = shlex.split(found["witness"]["replay"])[3:]
    assert nsfd("solve", words[0], *replay, "--out", tmp_path / "run.csv").status == 0
    header, *_, last = (line.split(",") for line in (tmp_path / "run.csv").read_text("utf-8").splitlines())
    assert abs(float(last[header.index("I")]) - found["equilibrium"]["I"]) > 100
    assert (tmp_path / "paths.png").stat().st_size > 10_000


def test_a_failure_of_global_stability_sets_the_status_of_an_audit(nsfd, examples):
    passed = nsfd("audit", examples / "seir.toml", "--method", "nsfd", "--global", "--json")
    assert passed.status == 0 and json.loads(passed.out)["checks"]["global_stability"]["function"]
    failed = nsfd("audit", examples / "seir.toml", "--method", "euler", "--global")
    assert failed.status == 1 and "global stability: fails" in failed.out


def test_latex_has_the_theorem_for_all_parameters(nsfd, examples):
    text = nsfd("analyse", examples / "seir.toml", "--for-all", "--latex").out
    assert all(part in text for part in ("Theorem", "Proof", "LaSalle", r"0 &= \sigma\,E^{*}", r"\le 1", "> 1"))


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["analyse", "--assume", "h < 1"], "parameters alone"),
        (["analyse", "--assume", "bta < 1"], 'Did you mean "beta"'),
        (["analyse", "--assume", "beta < 0"], "assum"),
        (["analyse", "--latex", "--vary", "beta=1:2:3"], "apart"),
        (["analyse", "--global", "--plot", "paths.txt"], ".png"),
        (["audit", "--method", "nsfd", "--plot", "runs.png"], "Add --global"),
    ],
)
def test_bad_input_is_refused_before_anything_is_printed(nsfd, examples, words, remedy):
    done = nsfd(words[0], examples / "seir.toml", *words[1:])
    assert done.status == 2 and remedy in done.err and not done.out
