import csv
import io
import json
import math
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines.reference import reference
from nsfd_core import InputError, Model, SolveError, compare, load_model, solve

MODELS = Path(__file__).parents[1] / "schemes" / "models"
LOGISTIC = MODELS / "logistic.toml"
DECAY = Model(["u -> v : a*u"], parameters={"a": 1}, initial={"u": 2, "v": 0})


def test_one_line_prints_contes_table_2(nsfd):
    steps = 0.0625, 0.125, 0.25, 0.5, 1, 2, 4, 8
    done = nsfd("compare", "covid-sir", "--until", 2000, "--method", "euler", "conte-10", "--h", *steps)
    lines = [line.split() for line in done.out.splitlines() if line.startswith(("euler", "conte-10"))]
    radii = [f"{float(line[-3 if line[-1] == '(1)' else -2]):.4f}" for line in lines]
    assert done.status == 0
    assert radii[:8] == ["0.9997", "0.9993", "0.9987", "0.9973", "0.9946", "0.9892", "2.6821", "6.3642"]
    assert radii[8:] == ["0.9997", "0.9993", "0.9987", "0.9973", "0.9946", "0.9893", "0.9789", "0.9586"]
    assert ["blows" in line for line in lines] == [False] * 6 + [True] * 2 + [False] * 8


def test_one_line_prints_the_errors_on_the_logistic_equation(nsfd):
    text = nsfd("compare", LOGISTIC, "--until", 1, "--method", "nsfd", "--h", 0.1, 0.05, 0.025, "--richardson").out
    for error in ("4.3280e-01", "2.3099e-01", "1.1951e-01", "2.9179e-02", "8.0230e-03", "2.1068e-03"):
        assert error in text


@given(a=st.floats(0.1, 3), count=st.integers(4, 40))
def test_each_figure_has_its_closed_form(a, count):
    h, k = 2 / count, np.arange(count + 1)
    (row,) = compare(DECAY, (0, 2), "euler", h, parameters={"a": a}).rows
    errors = np.abs((1 - a * h) ** k - np.exp(-a * h * k))
    assert row.error == pytest.approx(errors.max() / (1 - math.exp(-2 * a)), rel=1e-8)
    assert row.end_error == pytest.approx(2 * errors[-1], rel=1e-6, abs=1e-11)
    assert row.smallest == pytest.approx(min(0, 2 - 2 * a * h), abs=1e-14)
    assert row.radius == pytest.approx(abs(1 - a * h), abs=1e-12) and row.drift < 1e-14 and row.seconds > 0


def test_errors_against_scipy_and_orders_between_any_steps():
    model = load_model("rsv")
    rows = compare(model, (0, 1), ["heun", "pesn3"], [1e-3, 4e-4]).rows
    run = solve(model, (0, 1), "heun", h=1e-3)
    right = reference(model, run.t)
    assert rows[0].error == pytest.approx((abs(run.y - right).T / right.max(axis=1)).max(), rel=1e-5)
    assert [row.order for row in rows] == [None, pytest.approx(2, abs=0.05), None, pytest.approx(3, abs=0.1)]
    assert all(row.radius is None for row in rows)  # it has seasons


@pytest.mark.parametrize(("method", "denominator", "order"), [("heun", None, 3), ("rk4", "h*exprel(h)", 2)])
def test_extrapolation_gains_an_order(method, denominator, order):
    rows = compare(LOGISTIC, (0, 1), method, [0.01, 0.005], denominator=denominator, richardson=True).as_dict()["rows"]
    assert (rows[1]["order"], rows[1]["plain_order"]) == pytest.approx((order, order - 1), abs=0.1)


def test_an_error_below_what_the_reference_resolves_has_no_order():
    result = compare("michaelis-menten", (0, 50), "chapwanya-23", [2, 1])
    assert result.rows[1].order is None and result.rows[1].error < 1e-11 and "< 1e-1" in str(result)


def test_a_reference_that_cannot_be_trusted_gives_no_errors():
    lorenz = {"x": "10*(y - x)", "y": "(x - 50)*(28 - z) - y + 50", "z": "(x - 50)*(y - 50) - 8/3*z"}
    result = compare(Model(equations=lorenz, initial={"x": 51, "y": 51, "z": 20}), (0, 80), "rk4", 0.01)
    assert result.rows[0].error is None and result.rows[0].smallest > 0 and "cannot be trusted" in str(result)


def test_a_model_that_blows_up_has_no_reference():
    with pytest.raises(SolveError, match="no reference"):
        compare(Model(equations={"u": "u^2"}, initial={"u": 1}), (0, 2), "nsfd", 0.5)


def test_a_run_that_grows_or_stops_says_so():
    (row,) = compare(DECAY, (0, 90), "euler", 3).rows
    assert (row.status, row.error, row.radius) == ("blows up", pytest.approx(2**30), pytest.approx(2))
    (row,) = compare(Model(["S -> V : 1"], initial={"S": 1, "V": 0}), (0, 2), "pesn1", 0.1).rows
    assert (row.status, row.error) == ("stops", None) and '"S -> V : 1"' in row.note


def test_the_radius_is_at_the_equilibrium_that_this_start_leads_to():
    allee = Model(equations={"u": "u*(u - 1)*(3 - u)"}, initial={"u": 0.9})
    low, high = (compare(allee, (0, 1), "euler", 0.1, initial={"u": u}) for u in (0.9, 1.1))
    assert (low.equilibrium, low.rows[0].radius) == ({"u": 0}, pytest.approx(0.7))
    assert (high.equilibrium, high.rows[0].radius) == (pytest.approx({"u": 3}), pytest.approx(0.4))


@pytest.mark.parametrize(("name", "values"), [("lotka", {}), ("rosenzweig", {"c": 0.5}), ("hospital", {})])
def test_a_centre_a_cycle_and_a_continuum_have_no_radius(name, values):
    result = compare(MODELS / f"{name}.toml", (0, 5), "heun", 0.1, parameters=values)
    assert result.equilibrium is None and result.rows[0].radius is None and "No spectral radius" in str(result)


def test_a_step_that_is_refused_is_not_said_to_move_the_equilibrium():
    (row,) = compare(MODELS / "logistic.toml", (0, 8), "euler", 4, denominator="sin(h)").rows
    assert (row.status, row.radius, row.rests_elsewhere) == ("stops", None, False)


def test_the_faults_of_nsfd_show_and_pesn_has_none():
    pesn, plain = compare(MODELS / "binding.toml", (0, 20), ["pesn1", "nsfd"], 1).rows
    assert pesn.radius == pytest.approx(math.exp(-math.sqrt(5))) and "runs slow" in pesn.note
    assert plain.radius is None and plain.rests_elsewhere
    assert plain.end_error == pytest.approx(0.6180339887 - 0.57735, abs=1e-5)
    pesn, plain = compare(MODELS / "beddington.toml", (0, 5), ["pesn1", "nsfd"], 0.1).rows
    assert pesn.radius < 1 < plain.radius


def test_a_lost_total_shows_as_drift(examples):
    path = examples / "leaky_scheme.toml"
    (row,) = compare(examples / "school.toml", (0, 14), path, 0.5).rows
    with pytest.warns(match="conserves"):
        totals = solve(examples / "school.toml", (0, 14), path, h=0.5).y.sum(axis=0)
    assert row.drift == pytest.approx(abs(totals / 763 - 1).max())


def test_the_chemostats_weighted_total_is_lost_by_nsfd_and_kept_by_pesn():
    plain, pesn = compare(MODELS / "chemostat.toml", (0, 40), ["nsfd", "pesn1"], 2, initial={"S": 3, "x": 0.5}).rows
    assert plain.drift > 1 and pesn.drift < 1e-14


def test_events_and_a_late_start():
    model = Model(["x -> : x"], initial={"x": 1}, events=[{"at": 1.55, "set": {"x": "x + 1"}}])
    assert compare(model, (1, 3), "heun", [0.02, 0.01]).rows[1].order == pytest.approx(2, abs=0.05)


def test_two_files_may_give_one_parameter_different_values(tmp_path):
    for name, theta in (("a", 0.5), ("b", 1)):
        scheme = '[differences]\nu = "-loss"\nv = "loss"\n[let]\nloss = "a*(theta*u_next + (1 - theta)*u)"'
        (tmp_path / f"{name}.toml").write_text(f"[parameters]\ntheta = {theta}\n{scheme}")
    files = [tmp_path / "a.toml", tmp_path / "b.toml"]
    assert [row.radius for row in compare(DECAY, (0, 1), files, 1).rows] == pytest.approx([1 / 3, 1 / 2])
    assert [row.radius for row in compare(DECAY, (0, 1), files, 0.5, parameters={"theta": 0}).rows] == [0.5, 0.5]


AWKWARD = "=1+$x$ & 5%_#{.toml"


@pytest.fixture
def awkward(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(AWKWARD).write_text('[updates]\nu = "u + h*r*u*(1 - u/K)"')
    return ["compare", LOGISTIC, "--until", 40, "--method", AWKWARD, "--method", "pesn2", "--h", 4, "1/10", "--h", 0.05]


def test_the_command_and_the_function_agree_in_each_form(nsfd, awkward):
    printed = json.loads(nsfd(*awkward, "--json", "--out", "rows.csv").out)
    result = compare(LOGISTIC, (0, 40), [AWKWARD, "pesn2"], np.array([4, 0.1, 0.05]))
    saved = list(csv.DictReader(io.StringIO(Path("rows.csv").read_text())))
    assert [row["method"] for row in saved] == ["'" + AWKWARD] * 3 + ["pesn2"] * 3
    assert [float(row["radius"]) for row in saved] == [row.radius for row in result.rows]
    returned = result.as_dict()
    for row in (*printed["rows"], *returned["rows"]):
        del row["seconds"]
    assert printed == returned and nsfd(*awkward, "--latex").out == result.latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(nsfd, awkward):
    body = nsfd(*awkward, "--latex").out + nsfd(*awkward, "--latex", "--richardson").out
    body += compare(MODELS / "binding.toml", (0, 1), ["nsfd", "rk4"], [1, 1e-4], richardson=True).latex()
    long = Model(["u -> v : u"], initial={"u": 2, "v": 0}, name="A model with a name that goes on " * 4)
    body += compare(long, (0, 1), ["euler", "heun"], [1 / k for k in range(1, 41)]).latex()
    Path("all.tex").write_text(f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout and "too large" not in done.stdout
    assert max(len(line) for line in body.splitlines() if line.startswith(r"\caption")) < 85


def test_tables_and_legends_use_names(tmp_path):
    paths = [tmp_path / f"{stem}.toml" for stem in ("first", "second", "unnamed")]
    for path, name in zip(paths, ('name = "Euler"', 'name = "Euler"', ""), strict=True):
        path.write_text(f'{name}\n[differences]\nu = "r*u*(1 - u/K)"')
    result, names = compare(LOGISTIC, (0, 1), paths, [0.1, 0.05]), ["Euler (first)", "Euler (second)", "unnamed"]
    figure = result.plot()
    assert [text.get_text() for text in figure.legends[0].texts] == ["reference", *names]
    for text in (str(result), result.latex()):
        assert ".toml" not in text and all(name in text for name in names)
    assert ".toml" not in figure.get_suptitle() and result.rows[0].method == str(paths[0])
    assert r"$\mathrm{rtol} = 10^{-13}$" in result.latex().replace("\n", " ") and "e-" not in result.latex()


def test_no_axis_has_an_offset():
    model = Model(["u -> v : 1e-13*u"], initial={"u": 1e7, "v": 0})
    figure = compare(model, (0, 1), "euler", [0.5, 0.25]).plot()
    figure.draw_without_rendering()
    assert {axis.get_offset_text().get_text() for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)} == {""}
    assert any("10^{-" in label.get_text() for label in figure.axes[-1].get_yticklabels())


def test_the_figure_holds_the_rows_and_the_runs(nsfd, awkward):
    assert nsfd(*awkward, "--plot", "f.png").status == 0 and Path("f.png").read_bytes().startswith(b"\x89PNG")
    result = compare(MODELS / "beddington.toml", (0, 5), ["nsfd", "pesn2"], [0.05, 0.1])
    errors, radii, portrait = result.plot(phase=("y", "x")).axes
    assert errors.lines[1].get_ydata().tolist() == [row.error for row in result.rows[2:]]
    assert radii.lines[0].get_ydata().tolist() == [row.radius for row in result.rows[:2]]
    run = solve(MODELS / "beddington.toml", (0, 5), "nsfd", h=0.1)
    np.testing.assert_array_equal(portrait.lines[1].get_xydata().T, [run["y"], run["x"]])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--method auto --h 1", "not a fixed-step scheme"),
        ("--method eulr --h 1", 'Did you mean "euler"'),
        ("--method conte-10 --h 1", "covid-sir"),
        ("--method euler --h 0", "above 0"),
        ("--method euler --h 1 1", "given twice"),
        ("--method euler euler --h 1", "given twice"),
        ("--method euler --h 1e-10", "larger h"),
        ("--method euler --h 1 --start 5", "nothing to compare"),
        ("--method euler --h 1 --phase S,I", "Add --plot"),
        ("--method euler --h 1 --phase S --plot f.png", "two different states"),
        ("--method euler --h 1 --phase S,X --plot f.png", 'unknown state "X"'),
        ("--method euler --h 1 --plot f.txt", ".png"),
        ("--method euler --h 1 --out missing/f.csv", "folder"),
        ("--method euler --h 1 --richardson --denominator sqrt(h)", "no order above 0"),
    ],
)
def test_bad_input(nsfd, words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = nsfd("compare", "rsv", "--until", 5, *words.split())
    assert (done.status, done.out, list(tmp_path.iterdir())) == (2, "", []) and message in done.err


@pytest.mark.parametrize(("methods", "h"), [([], 1), ("euler", []), ("euler", "fast"), (None, 1), ("euler", None)])
def test_bad_arguments(methods, h):
    with pytest.raises(InputError):
        compare(DECAY, (0, 1), methods, h)


def test_an_end_error_that_the_reference_does_not_resolve_prints_as_a_bound():
    result = compare(LOGISTIC, (0, 100), "nsfd", 1)
    (line,) = (line for line in str(result).splitlines() if line.startswith("nsfd"))
    assert result.rows[0].error > 0.3 and result.rows[0].end_error < 1e-13 and "< " in line


def test_a_step_that_does_not_divide_the_span_is_named():
    assert "steps of h = 3, 0.3. The last step" in " ".join(compare(LOGISTIC, (0, 1), "nsfd", [3, 0.3, 0.1]).notes)
    assert "last step" not in " ".join(compare(LOGISTIC, (0, 0.3), "nsfd", [0.1, 0.05]).notes)


def test_a_comparison_can_be_pickled():
    result = compare("mm-sir", (0, 5), ["nsfd", "euler"], [1, 0.5], richardson=True)
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.as_dict(), str(loaded), loaded.latex()) == (result.as_dict(), str(result), result.latex())
    with pytest.raises(InputError, match="Run compare again"):
        loaded.plot()
    assert result.plot().axes
