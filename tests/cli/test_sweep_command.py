import io

import numpy as np
import pytest
from matplotlib.image import imread


@pytest.fixture
def decay(tmp_path):
    path = tmp_path / "decay.toml"
    path.write_text('flows = ["A -> B : k*A"]\n[parameters]\nk = 1\n[initial]\nA = 1\nB = 0\n')
    return path


def test_a_grid_as_csv(nsfd, decay, monkeypatch):
    monkeypatch.setattr("nsfd_core.cli.sweep._ROWS_AT_ONCE", 7)
    run = nsfd("sweep", decay, "--until", 2, "--every", 1, "--vary", "k=0:1:3", "--vary", "A=1:4/2:2", "--set", "B=5")
    assert run.status == 0 and run.out.startswith("k,A(0),t,A,B\n")
    k, start, t, A, B = np.loadtxt(io.StringIO(run.out), delimiter=",", skiprows=1, unpack=True)
    assert [*zip(k, start, t, strict=True)] == [(k, a, t) for k in (0, 0.5, 1) for a in (1, 2) for t in (0, 1, 2)]
    np.testing.assert_allclose([A, B], [start * np.exp(-k * t), 5 + start * -np.expm1(-k * t)], rtol=1e-5)


def test_arrays_and_a_plot_with_a_failed_member(nsfd, decay, tmp_path, monkeypatch):
    monkeypatch.setattr("nsfd_core.cli.sweep._ROWS_AT_ONCE", 7)
    out, plot = tmp_path / "runs.npz", tmp_path / "runs.png"
    run = nsfd("sweep", decay, "--until", 2, "--vary", "k=-1:2:4", "--workers", 2, "--out", out, "--plot", plot)
    assert (run.status, run.out) == (1, "") and "1 of 4 members failed" in run.err
    with np.load(out) as saved:
        assert saved["format"] == 1 and saved["states"].tolist() == ["A", "B"] and saved["varied"].tolist() == ["k"]
        assert np.isnan(saved["y"][0]).all()
        np.testing.assert_allclose(saved["y"][1:, 0], np.exp(-saved["values"][1:] * saved["t"]), rtol=1e-5)
    assert imread(plot).std() > 0.05


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary k", "not a name and a value"),
        ("--vary k=0:1", "lowest value, the highest and how many"),
        ("--vary k=0:1:0.1", "not a step"),
        ("--vary k=0:1:1", "2 or more"),
        ("--vary k=0:nan:3", '"nan"'),
        ("--vary q=0:1:3", 'unknown parameter or state "q"'),
        ("--vary k=0:1:3 --vary k=1:2:3", "twice"),
        ("--vary k=0:1:3 --set k=2", "also given by --set"),
        ("--vary k=0:1:1e300 --vary A=0:1:1e300", "the output would take"),
        ("--vary k=0:1:1e5 --every 1e-6", "the output would take"),
        ("--vary A=-2:-1:3", "initial value of A is -2"),
        ("--vary k=0:1:3 --workers 0", "workers"),
        ("--vary k=0:1:3 --method nsfd", "Give their size h"),
        ("--vary k=0:1:3 --plot x.gif", ".png"),
    ],
)
def test_bad_input(nsfd, decay, words, message):
    run = nsfd("sweep", decay, "--until", 1, *words.split())
    assert (run.status, run.out) == (2, "") and message in run.err


def test_a_range_that_is_no_time_may_look_like_a_date(nsfd, decay):
    assert "\n980.0,0.0," in nsfd("sweep", decay, "--until", 1, "--vary", "A=1000-10-10:1000:2").out
