"""The command, on a copy of the frame with two toy papers in place of the real ones."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from reproduce.frame import command
from reproduce.frame.ownership import is_own
from reproduce.frame.stored import read_claims
from reproduce.frame.workers import uninterrupted

ROOT = Path(__file__).parents[2]
# Each release's example paper, and the results that it wrote: 74db6c2's in this folder, and feeadcc's in a subfolder.
RELEASED = Path(__file__).with_name("released")
TOY = """
import os, sys, time
from reproduce.frame.command import run_alone

def build(report):
    if os.environ.get("TOY") == "slow":
        print("worker", os.getpid(), file=sys.stderr, flush=True)
        time.sleep(600)
    if os.environ.get("TOY") == "dies":
        os._exit(1)
    report.about("NAME and co-authors", "Title", "toys", read="a preprint")
    claim = report.number("x", "Table 1", "x is 1.0.", "1.0", 2.0, quote="the value of x")
    report.finding("NAME is off.", claim, kind="number")

if __name__ == "__main__":
    run_alone(__file__)
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    home = tmp_path_factory.mktemp("toys")
    shutil.copytree(ROOT / "reproduce" / "frame", home / "reproduce" / "frame")
    for name in ("__init__.py", "__main__.py"):
        shutil.copy(ROOT / "reproduce" / name, home / "reproduce")
    for name in ("alpha", "beta"):
        (home / "reproduce" / f"{name}.py").write_text(TOY.replace("NAME", name))
    return home, run(home, "reproduce", "all")


@pytest.fixture
def home(built, tmp_path):
    return shutil.copytree(built[0], tmp_path / "copy")


def start(home, *words, toy=""):
    environment = os.environ | {"TOY": toy, "PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([sys.executable, "-m", *words], cwd=home, env=environment, start_new_session=True, **pipes)


def run(home, *words, toy=""):
    process = start(home, *words, toy=toy)
    out, err = process.communicate(timeout=120)
    return process.returncode, out, err


def contents(home):
    return {path: path.read_bytes() for path in (home / "results").rglob("*") if path.is_file()}


def test_progress_then_the_scoreboard(built):
    home, (status, out, err) = built
    assert status == 0
    assert "[1/2]" in err and "[2/2]" in err
    assert ["all", "0", "2", "0", "0"] in [line.split() for line in out.splitlines()]
    page = (home / "results" / "README.md").read_text(encoding="utf-8")
    assert "- **[beta and co-authors](beta/README.md)** (toys): All its claims are refuted." in page
    assert "| [beta and co-authors](beta/README.md) | 0 | 1 | 0 | 0 |" in page
    assert "| all | 0 | 2 | 0 | 0 |" in page and "The authors have not been asked" in page
    assert "- alpha is off. ([evidence](alpha/README.md#finding-1))" in page
    assert "benchmark" not in page


@pytest.mark.parametrize("words", [("reproduce", "beta"), ("reproduce.beta",)])
def test_one_paper_alone_keeps_the_scoreboard_whole(home, words):
    before = contents(home)
    shutil.rmtree(home / "results" / "beta")
    (home / "results" / "README.md").unlink()
    assert run(home, *words)[0] == 0
    assert contents(home) == before


def test_the_scoreboard_names_what_is_absent_and_links_the_benchmark(home):
    (home / "other" / "benchmark").mkdir(parents=True)
    (home / "other" / "benchmark" / "README.md").write_text("# Benchmark")
    assert run(home, "reproduce", "alpha", "--out", "other")[0] == 0
    page = (home / "other" / "README.md").read_text(encoding="utf-8")
    assert "No results yet for: beta." in page and "(benchmark/README.md)" in page


def test_check_fails_once_the_code_changes_and_writes_nothing(home):
    before = contents(home)
    assert run(home, "reproduce", "check")[0] == 0
    (home / "reproduce" / "beta.py").write_text(TOY.replace("NAME", "beta").replace("2.0", "1.01"))
    status, out, _ = run(home, "reproduce", "check")
    assert status == 1
    assert "has, for x, the verdict 'refuted'; the code gives 'reproduced'" in out and "alpha" not in out
    assert contents(home) == before


def test_check_reads_the_scoreboard_too(home):
    page = home / "results" / "README.md"
    page.write_bytes(page.read_bytes().replace(b"| all | 0", b"| all | 3"))
    status, out, _ = run(home, "reproduce", "check")
    assert status == 1 and "not the scoreboard of the stored claims" in out


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("send, number, status", [("killpg", "SIGINT", 130), ("kill", "SIGKILL", -9)])
def test_a_stopped_run_leaves_no_worker_and_earlier_results_whole(home, send, number, status):
    before = contents(home)
    process = start(home, "reproduce", "alpha", toy="slow")
    assert any(line.startswith("worker") for line in process.stderr)
    getattr(os, send)(process.pid, getattr(signal, number))
    _, err = process.communicate(timeout=60)  # the pipes close only when the sleeping worker has gone too
    assert process.returncode == status and "Traceback" not in err
    assert contents(home) == before


def test_a_worker_that_dies_is_reported(home):
    status, _, err = run(home, "reproduce", "all", toy="dies")
    assert status == 1 and "a worker process died" in err and "Traceback" not in err


def test_ctrl_c_waits_for_the_end_of_a_write():
    written = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        written.append("all")
    assert written == ["all"]


@pytest.mark.parametrize(
    "words, message",
    [
        (["khalsarei"], 'Did you mean "khalsaraei"?'),
        (["all", "--out", "README.md"], "cannot write in README.md: it is a file"),
        (["all", "--out", "README.md/below"], "cannot write in"),
        (["khalsaraei", "--out", "blocked"], "it is a file"),
        (["all", "--out", "."], "is not a scoreboard, and would be lost"),
        (["all", "--out", ""], "--out is empty"),
        (["check", "khalsarei"], 'Did you mean "khalsaraei"?'),
        (["conte", "khalsaraei"], "only check takes further papers"),
        (["check", "conte", "--out", ".", "--texts", "blocked"], "conte.txt: no such file"),
        (["check", "--figures", "pdf"], "check writes no figures"),
        (["check"], "there is no folder results"),
    ],
)
def test_bad_input_is_refused_before_any_work(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "in_workers", None)
    Path("README.md").write_text("# My project")
    Path("blocked").mkdir()
    Path("blocked/khalsaraei").touch()
    assert command.main(words) == 2
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["README.md", "blocked"]


def test_check_of_one_paper(home):
    (home / "reproduce" / "beta.py").write_text("this is no Python")
    status, out, err = run(home, "reproduce", "check", "alpha")
    assert status == 0 and "for alpha agree" in out and "beta" not in err and "warning" not in err


def test_check_holds_a_paper_to_the_rules_and_a_run_only_warns(home):
    (home / "reproduce" / "beta.py").write_text(TOY.replace("NAME", "beta").replace(', quote="the value of x"', ""))
    status, _, err = run(home, "reproduce", "beta")
    assert status == 0 and "warning: beta: claim x has none of the paper's words (rule 1)" in err
    status, out, _ = run(home, "reproduce", "check", "beta")
    assert status == 1 and "(rule 1)" in out and "differ" not in out


def test_check_looks_up_the_quotations(home):
    (home / "alpha.txt").write_text("Here the value\nof $x$ is one.")
    (home / "beta.txt").write_text("Here the value of y is one.")
    status, out, _ = run(home, "reproduce", "check", "--texts", ".")
    assert status == 1 and "beta: claim x quotes words" in out and "alpha" not in out


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"Table 1"', '"Tab. 1"', 'reproduce/beta.py, line 12: claim x: the source "Tab. 1" is not like "Table 2"'),
        ("def build(report):", "def build(report)", "reproduce/beta.py, line 5: SyntaxError: expected ':'"),
        ("2.0", "two", "reproduce/beta.py, line 12: NameError: name 'two' is not defined"),
        ("def build", "def make", "reproduce/beta.py: it has no function build(report)"),
        (
            "    claim =",
            "    from reproduce.frame.inline import toml_file; import nsfd_core\n"
            "    nsfd_core.load_model(toml_file('model', 'flows = 3'))\n    claim =",
            "beta.py, line 13: model.toml",
        ),
        ("import os,", "import absent, os,", "line 2: ModuleNotFoundError"),
        ("    claim =", "    report.timing(lambda: 1 / 0)\n    claim =", "line 12: ZeroDivisionError"),
    ],
)
def test_a_malformed_paper_is_bad_input(home, old, new, message):
    before = contents(home)
    (home / "reproduce" / "beta.py").write_text(TOY.replace(old, new))
    status, _, err = run(home, "reproduce", "beta")
    assert status == 2 and message in err and "Traceback" not in err
    assert contents(home) == before


@pytest.mark.parametrize("name", ["README.md", "alpha/README.md", "alpha/claims.json"])
@pytest.mark.parametrize("edit", ["replaced", "added to"])
def test_a_users_text_among_the_results_is_kept(home, name, edit):
    path = home / "results" / name
    path.write_bytes(path.read_bytes() * (edit == "added to") + b"\nMy own notes.\n")
    before = contents(home)
    status, _, err = run(home, "reproduce", "alpha")
    assert status == 2 and path.name in err and "--out" in err
    assert contents(home) == before


def test_the_manuals_paper_is_one_file_and_prints_the_table_shown(home, tmp_path, monkeypatch):
    guide = (ROOT / "docs" / "reproduce.md").read_text(encoding="utf-8")
    (source,) = re.findall(r"```python\n# reproduce/example.py\n(.*?)```", guide, re.DOTALL)
    (shown,) = re.findall(r"```markdown\n(.*?)```", guide, re.DOTALL)
    (home / "reproduce" / "example.py").write_text(source, encoding="utf-8")
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    status, _, err = run(home, "reproduce", "example", "--figures", "svg", "--figures", "pdf")
    assert status == 0 and "warning" not in err
    page = (home / "results" / "example" / "README.md").read_text(encoding="utf-8")
    assert shown in page and "[differences]" in page and "Proved symbolically, for one set of parameters." in page
    assert "scratch" not in page and ".toml" not in page and not os.listdir(tmp_path / "scratch")
    assert {"figure1.svg", "figure1.pdf", "accuracy.pdf"} < set(os.listdir(home / "results" / "example"))
    row = "[Table 1: the values of I](example/README.md#table-1) | 5 of its 6 numbers are reproduced."
    assert row in (home / "results" / "README.md").read_text(encoding="utf-8")
    assert run(home.rename(tmp_path / "moved"), "reproduce", "check", "example")[0] == 0


def test_the_paper_and_results_of_the_second_release_keep_working(home):
    shutil.rmtree(home / "results")
    shutil.copytree(RELEASED / "feeadcc" / "results", home / "results")
    for file in (RELEASED / "feeadcc").glob("example*"):
        shutil.copy(file, home / "reproduce" / file.name.replace(".txt", ".py"))
    stored = read_claims(home / "results" / "example")

    assert run(home, "reproduce", "alpha")[0] == 0
    assert "(example/README.md) | 1 | 1 | 1 | 0 |" in (home / "results" / "README.md").read_text(encoding="utf-8")

    status, _, err = run(home, "reproduce", "example")
    assert status == 0 and "warning" not in err
    fresh = read_claims(home / "results" / "example")
    assert all(fresh[key] == stored[key] for key in stored.keys() - {"digests"})
    assert run(home, "reproduce", "check", "example")[0] == 0


def test_results_of_the_first_release_open_whole_and_count_as_its_own(home):
    shutil.rmtree(home / "results")
    shutil.copytree(RELEASED / "results", home / "results")
    shutil.copy(RELEASED / "example.txt", home / "reproduce" / "example.py")
    before = contents(home)
    stored = json.loads(before[home / "results" / "example" / "claims.json"])
    assert read_claims(home / "results" / "example") == stored

    assert run(home, "reproduce", "alpha")[0] == 0
    page = (home / "results" / "README.md").read_text(encoding="utf-8")
    assert "Some of its claims are reproduced and some refuted." in page and f"- {stored['findings'][0]}" in page
    assert all(path.read_bytes() == content for path, content in before.items() if path.parent.name == "example")

    assert run(home, "reproduce", "example")[0] == 0
    fresh = read_claims(home / "results" / "example")
    kept = ("id", "source", "statement", "published", "computed", "tolerance", "verdict")
    assert [[c[key] for key in kept] for c in fresh["claims"]] == [[c[key] for key in kept] for c in stored["claims"]]
    assert fresh["findings"] == stored["findings"] and "groups" in fresh


@pytest.mark.parametrize("name", ["README.md", "accuracy.csv", "figure1.png"])
def test_a_users_file_among_those_of_the_first_release_is_kept(tmp_path, name):
    folder = shutil.copytree(RELEASED / "results" / "example", tmp_path / "example")
    assert is_own(folder, name)
    (folder / name).write_text("mine,too\n1,2\n")
    assert not is_own(folder, name)
