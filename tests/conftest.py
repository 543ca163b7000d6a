import os
import shutil
import signal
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
