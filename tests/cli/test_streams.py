"""Where the command's output goes, as a shell arranges it."""

import os
import subprocess
import sys

import pytest

import nsfd_core
from nsfd_core import InputError, Model

NSFD = [sys.executable, "-m", "nsfd_core.cli"]
SOLVE = ["solve", "rsv", "--until", "1", "--every", "1"]


def test_the_version():
    assert subprocess.check_output([*NSFD, "--version"], text=True) == f"nsfd {nsfd_core.__version__}\n"


def test_a_comma_between_two_arguments_is_no_decimal_comma():
    tight, spaced = (Model([f"-> x : {rate}"], initial={"x": 0}) for rate in ("max(0,1-x/2)", "max(0, 1-x/2)"))
    assert tight.system.rhs == spaced.system.rhs
    for rate in ("min(0,5*x, 1)", "exp(0,5)", "0,5*x"):
        with pytest.raises(InputError, match="decimal comma"):
            Model([f"-> x : {rate}"], initial={"x": 0})


def test_a_read_only_file_is_kept(nsfd, tmp_path):
    (path := tmp_path / "kept.csv").write_text("mine")
    path.chmod(0o444)
    done = nsfd(*SOLVE, "--out", path)
    assert done.status == 2 and "read-only" in done.err and path.read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdout")
@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_log_behind_standard_output_is_kept(tmp_path, mode):
    with open(tmp_path / "log", mode) as log:
        print("before", file=log, flush=True)
        subprocess.run([*NSFD, *SOLVE, "--out", "/dev/stdout"], stdout=log, check=True)
        print("after", file=log)
    lines = (tmp_path / "log").read_text().splitlines()
    assert lines[:2] == ["before", "t,S,I,R"] and lines[4:] == ["after"]


@pytest.mark.parametrize(("words", "status"), [(SOLVE, 0), (["audit", "michaelis-menten", "--method", "euler"], 1)])
def test_a_closed_pipe_leaves_the_exit_status(words, status):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*NSFD, *words], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (status, b"")
