import json
import os
import subprocess
import sys

import pytest


def test_json(nsfd):
    done = nsfd("audit", "whooping-cough", "--method", "matrix-3", "--set", "beta=300", "--json")
    result = json.loads(done.out)
    assert (done.status, done.err, result["format"], result["order"]) == (1, "", 1, 1)
    assert list(result["checks"]) == ["consistency", "positivity", "conservation", "fixed_points", "stability"]
    assert result["checks"]["consistency"]["witness"] is None and result["exact_total"]["status"] == "fails"
    witness = result["checks"]["conservation"]["witness"]
    assert witness["h"] > 0 == witness["t"] and list(witness["state"]) == ["S", "I", "R"]
    assert witness["parameters"] == {"beta": 300, "mu": 0.04, "nu": 24} and "--set beta=300" in witness["replay"]


def test_an_inexact_total_is_no_failure(nsfd):
    done = nsfd("audit", "rsv", "--method", "mickens-washington", "--denominator", "h")
    assert done.status == 0 and "exact total (for information): fails" in done.out
    assert "positivity: proved" in done.out
    assert "Not judged, for the reasons below: fixed points; stability." in done.out


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_the_printed_line_runs_in_a_shell_and_is_the_same_in_any_process(nsfd, tmp_path):
    path = tmp_path / "it's a $model.toml"
    path.write_text('flows = ["Σ -> R : λ*Σ"]\n[parameters]\nλ = 2\n[initial]\nΣ = 1\nR = 0\n', encoding="utf-8")
    words = ["audit", str(path), "--method", "euler", "--denominator", "h*(1 + h)"]
    out = nsfd(*words).out
    line = next(line for line in out.splitlines() if "Replay: " in line).partition("Replay: ")[2]
    script = f'nsfd() {{ "$PYTHON" -m nsfd_core.cli "$@"; }}; {line} && nsfd "$@"'
    done = subprocess.run(
        ["sh", "-c", script, "sh", *words], env=os.environ | {"PYTHON": sys.executable}, capture_output=True, text=True
    )
    assert float(done.stdout.splitlines()[2].split(",")[1]) < 0 and done.stdout.endswith(out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rsv"], "--method"),
        (["rsv", "--method", "auto"], "not a fixed-step scheme"),
        (["rsv", "--method", "eulr"], 'Did you mean "euler"'),
        (["rsv", "--method", "conte-10"], "covid-sir"),
        (["rsv", "--method", "missing.toml"], "missing.toml"),
        (["rsv", "--method", "nsfd", "--set", "nu=-1"], "negative rate"),
        (["rsv", "--method", "euler", "--denominator", "h*S"], "h and the parameters"),
    ],
)
def test_bad_input(nsfd, words, message):
    done = nsfd("audit", *words)
    assert (done.status, done.out) == (2, "") and message in done.err
