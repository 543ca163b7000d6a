"""The flag `--infected`."""

import json

import pytest

from nsfd_core.cli import COMMANDS

MODEL = """
flows = ["S[g] -> I[g] : 3*S[g]*sum(I)", "I[g] -> : 2*I[g]"]
[strata]
g = ["a", "b"]
[initial]
"S[g]" = 1
"I[g]" = 0
"""


@pytest.mark.parametrize("names", ["I", "I[a], I[b]"])
def test_it_names_the_infected_of_a_model_file(nsfd, tmp_path, names):
    (tmp_path / "m.toml").write_text(MODEL)
    done = nsfd("analyse", tmp_path / "m.toml", "--infected", names, "--json")
    assert done.status == 0 and json.loads(done.out)["r0"] == pytest.approx(3)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_it(nsfd, command):
    assert "--infected" in nsfd(command, "--help").out


@pytest.mark.parametrize(("names", "message"), [("J", 'unknown state "J"'), (",", "names no state")])
def test_a_wrong_name(nsfd, names, message):
    done = nsfd("derive", "rsv", "--infected", names)
    assert done.status == 2 and message in done.err
