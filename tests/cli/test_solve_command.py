import io
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from nsfd_core import solve

FIXED = ("solve", "rsv", "--until", 1, "--method", "nsfd", "--h", 0.1)


def table(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1).T


def test_it_prints_the_solution_at_full_precision(nsfd):
    done = nsfd(*FIXED, "--set", "b0=37", "--set", "I=1/500")
    expected = solve("rsv", (0, 1), "nsfd", h=0.1, parameters={"b0": 37}, initial={"I": 0.002})
    assert (done.status, done.err, done.out.splitlines()[0]) == (0, "", "t,S,I,R")
    assert np.array_equal(table(done.out), [expected.t, *expected.y])


@pytest.mark.parametrize(("every", "times"), [(0.3, [0, 0.3, 0.6, 0.9, 1]), ("1/3", [0, 1 / 3, 2 / 3, 1]), (5, [0, 1])])
def test_every_ends_at_the_end(nsfd, every, times):
    assert table(nsfd(*FIXED, "--every", every).out)[0] == pytest.approx(times)


def test_files(nsfd, tmp_path):
    done = nsfd(*FIXED, "--out", tmp_path / "a.csv", "--plot", tmp_path / "a.png")
    assert (done.status, done.out) == (0, "")
    assert (tmp_path / "a.csv").read_text() == nsfd(*FIXED).out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.png"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "nuu=1"], 'Did you mean "nu"'), (["--set", "nu"], "--set beta=0.5"), (["--set", "nu=0,5"], "comma"),
        (["--set", "nu=1", "--set", "nu=2"], "twice"), (["--set", "nu=-1"], "negative rate"),
        (["--set", "beta=1"], "[let]"), (["--h", "0"], "above 0"), (["--h", "big"], "Give a number"),
        (["--every", "0"], "above 0"), (["--every", "1e-14"], "GB"), (["--out", "no/where.csv"], "does not exist"),
        (["--h", "nan"], "finite"), (["--plot", "a.xyz"], ".png"), (["--method", "conte-10"], "covid-sir"),
    ],
    ids=str,
)  # fmt: skip
def test_bad_input_ends_with_status_2(nsfd, words, message):
    done = nsfd(*FIXED, *words)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_the_model_file_is_never_overwritten(nsfd, examples, tmp_path):
    text = (examples / "school.toml").read_text()
    (model := tmp_path / "m.toml").write_text(text)
    assert nsfd("solve", model, "--until", 1, "--out", model).status == 2
    assert model.read_text() == text


def test_a_failed_run_ends_with_status_1_and_keeps_the_old_file(nsfd, tmp_path):
    (out := tmp_path / "a.csv").write_text("old")
    done = nsfd("solve", "rsv", "--until", 50, "--method", "euler", "--h", 1, "--out", out)
    assert (done.status, out.read_text()) == (1, "old")
    assert "stopped at t = " in done.err


def test_a_warning_is_one_plain_line(nsfd, examples):
    done = nsfd("solve", examples / "doses.toml", "--until", 50, "--method", "nsfd", "--h", 1)
    assert done.status == 0
    assert done.err.startswith("nsfd: warning: the flow") and done.err.count("\n") == 1


def test_a_small_job_imports_nothing_heavy():
    script = (
        "import sys; from nsfd_core.cli import main; main(['solve', 'rsv', '--until', '1']);"
        "sys.exit(sorted({'numba', 'sympy', 'scipy', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_compiled_run_and_keeps_the_old_file(tmp_path):
    (out := tmp_path / "a.csv").write_text("old")
    script = (
        "import signal, sys; from nsfd_core import solve; from nsfd_core.cli import main;"
        "solve('rsv', (0, 1), 'nsfd', h=1e-7, t_eval=[1]);"
        "signal.signal(signal.SIGALRM, signal.default_int_handler); signal.alarm(1); sys.exit(main(sys.argv[1:]))"
    )
    words = ["solve", "rsv", "--until", "90", "--method", "nsfd", "--h", "1e-9", "--every", "90", "--out", out]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, timeout=300)
    assert (done.returncode, out.read_text()) == (128 + signal.SIGINT, "old")
    assert "Traceback" not in done.stderr
