import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from nsfd_core.cli import main
from nsfd_core.compiler.tiers import forced

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    os.environ["MPLBACKEND"] = "Agg"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore Ctrl-C
    if "NSFD_CACHE_DIR" not in os.environ:  # the user's own cache is left alone
        folder = os.environ["NSFD_CACHE_DIR"] = tempfile.mkdtemp(prefix="nsfd-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parent.parent / "examples"


@pytest.fixture
def run_module():
    """Takes steps of size h with the Python module that a derivation writes, and gives the last state."""

    def run(derivation, h, steps):
        module = {}
        exec(derivation.python(), module)
        y = module["START"]
        for k in range(steps):
            y = module["step"](k * h, y, h)
        return y

    return run


@pytest.fixture
def pdflatex(tmp_path):
    """Compiles a LaTeX fragment, and gives the log. The test is skipped if pdflatex is not installed."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")

    def run(body):
        document = f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{body}\\end{{document}}\n"
        (tmp_path / "all.tex").write_text(document, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-2000:]
        return done.stdout

    return run


@pytest.fixture(params=["quick", "optimised"])
def either_way(request):
    """Runs a test twice: in each tier."""
    with forced(request.param):
        yield request.param


@pytest.fixture
def nsfd(capsys):
    """Runs the command in this process, and gives its status, out and err."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
