import io
import itertools
import shlex
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def models():
    return Path(__file__).parents[1] / "schemes" / "models"


@pytest.fixture
def scheme_file(tmp_path):
    """Writes a scheme with a formula for each state. The file's name needs quoting in a shell."""
    numbers = itertools.count()

    def write(table="differences", head="", **formulas):
        path = tmp_path / f"my 'own' scheme; $x{next(numbers)}.toml"
        path.write_text(f"{head}\n[{table}]\n" + "".join(f'"{key}" = "{text}"\n' for key, text in formulas.items()))
        return path

    return write


@pytest.fixture
def replay(nsfd):
    """Runs a failure's replay command. Gives a row of states for each time, or the error text if `status` is not 0."""

    def run(finding, status=0):
        assert finding.status == "fails"
        program, *words = shlex.split(finding.witness.replay)
        done = nsfd(*words)
        assert (program, done.status) == ("nsfd", status), done.err
        if status:
            return done.err
        rows = np.loadtxt(io.StringIO(done.out), delimiter=",", skiprows=1)[:, 1:]
        assert len(rows) == finding.witness.steps + 1 and rows[0].tolist() == [*finding.witness.state.values()]
        return rows

    return run
