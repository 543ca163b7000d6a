import json

import pytest

SCHOOL = ["--observe", "in_bed=I", "--free", "beta", "--free", "gamma"]


@pytest.fixture
def school(nsfd, examples):
    return lambda *words, data=examples / "school.csv": nsfd("fit", examples / "school.toml", data, *words)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json(school, examples):
    done = school(*SCHOOL, "--json", "--start", "1978-01-21", data=examples / "school_spreadsheet.csv")
    report = strict(done.out)
    assert (done.status, done.err, report["warnings"], report["converged"]) == (0, "", [], True)
    assert report["estimates"] == pytest.approx({"beta": 1.669226, "gamma": 0.443450}, rel=1e-5)
    assert report["loss"] == pytest.approx(4121.94, rel=1e-5)
    assert all(low < report["estimates"][name] < high for name, (low, high) in report["intervals"].items())
    assert report["r0_interval"][0] < report["r0"] == pytest.approx(1.669226 / 0.443450, rel=1e-5)


def test_a_first_count_on_the_start_date_suggests_an_earlier_start(school, examples):
    done = school("--observe", "in_bed=flow(S,I)", "--free", "beta", data=examples / "school_spreadsheet.csv")
    assert "hold at 1978-01-22" in done.err and "give --start 1978-01-21." in done.err


def test_table_and_plot(school, tmp_path):
    done = school(*SCHOOL, "--loss", "poisson", "--plot", tmp_path / "fit.png")
    rows = {line.split()[0]: line.split()[1] for line in done.out.splitlines() if line}
    assert [float(rows["beta"]), float(rows["gamma"])] == pytest.approx([1.689435, 0.476117], rel=1e-5)
    assert "R0" in rows and (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_open_ends_are_null_and_warnings_are_in_both_places(school):
    done = school("--observe", "in_bed=I", "--free", "beta", "--free", "N", "--json")
    report = strict(done.out)
    assert done.status == 0 and report["intervals"] == {"beta": [0, None], "N": [0, None]}
    assert "beta and N cannot be told apart" in report["warnings"][0]
    assert done.err.splitlines() == [f"nsfd: warning: {note}" for note in report["warnings"]]


def test_bounds_and_set(school):
    words = ["--observe", "in_bed=rho*I", "--free", "beta=:3/2", "--free", "gamma=0.5:inf", "--set", "rho=1"]
    report = strict(school(*words, "--set", "I=2", "--set", "S=761", "--json").out)
    assert report["estimates"] == {"beta": 1.5, "gamma": 0.5}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--free", "I=3"], "does not give two bounds"),
        (["--free", "I=a:b"], "does not give two bounds"),
        (["--free", "beta"], "twice"),
        (["--observe", "dead=R"], 'unknown column "dead"'),
        (["--set", "gama=1"], 'Did you mean "gamma"'),
        (["--plot", "fit.txt"], ".png"),
    ],
)
def test_bad_flags(school, words, message):
    done = school(*SCHOOL, *words)
    assert (done.status, done.out) == (2, "") and message in done.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("day,ill\n1,3\n2,8\n3,9\n", 'unknown column "in_bed"'),
        ("day,in_bed\n1,3\n2,many\n3,9\n", 'row 3, column "in_bed": "many"'),
        ("day,in_bed\n1,3\n2,8\n3,-9\n", 'row 4, column "in_bed": -9 is negative'),
    ],
)
def test_bad_data(school, tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    done = school(*SCHOOL, data=tmp_path / "bad.csv")
    assert done.status == 2 and f"bad.csv: {message}" in done.err
