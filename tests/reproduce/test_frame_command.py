"""The command, on a copy of the frame with two toy papers in place of the real ones."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from reproduce.frame import command
from reproduce.frame.workers import uninterrupted

ROOT = Path(__file__).parents[2]
TOY = """
import os, sys, time
from reproduce.frame.command import run_alone

def build(report):
    if os.environ.get("TOY") == "slow":
        print("worker", os.getpid(), file=sys.stderr, flush=True)
        time.sleep(600)
    if os.environ.get("TOY") == "dies":
        os._exit(1)
    report.about("NAME and co-authors", "Title", "toys")
    report.finding("NAME is off.", report.number("x", "Table 1", "x is 1.0.", "1.0", 2.0))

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
    assert ["all", "2", "0", "0", "2", "0", "0"] in [line.split() for line in out.splitlines()]
    page = (home / "results" / "README.md").read_text(encoding="utf-8")
    assert "| [beta and co-authors](beta/README.md): toys | 1 | 0 | 0 | 1 | 0 | 0 |" in page
    assert "- alpha is off. (Table 1: refuted)" in page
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
    page.write_bytes(page.read_bytes().replace(b"| all | 2", b"| all | 3"))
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
