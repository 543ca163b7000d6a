import json

import pytest

from nsfd_core.cli import COMMANDS, main

MODEL = """
flows = ["S[g] -> I[g] : 3*S[g]*sum(I)", "I[g] -> : 2*I[g]"]
[strata]
g = ["a", "b"]
[initial]
"S[g]" = 1
"I[g]" = 0
"""


@pytest.mark.parametrize("names", ["I", "I[a], I[b]"])
def test_it_names_the_infected_of_a_model_file(tmp_path, capsys, names):
    (tmp_path / "m.toml").write_text(MODEL)
    assert main(["analyse", str(tmp_path / "m.toml"), "--infected", names, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["r0"] == pytest.approx(3)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_it(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "--infected" in capsys.readouterr().out


@pytest.mark.parametrize(("names", "message"), [("J", 'unknown state "J"'), (",", "names no state")])
def test_a_wrong_name(capsys, names, message):
    assert main(["derive", "rsv", "--infected", names]) == 2
    assert message in capsys.readouterr().err
