import math
import re

from baselines.sbml.__main__ import main

SETTINGS = "start: 0\nduration: 2\nsteps: 1\nvariables: A\nabsolute: 1e-7\nrelative: 1e-4\namount: A\nconcentration:"


def test_the_runner_counts_right_wrong_and_refused_cases(w, decay, tmp_path, capsys):
    for number, (end, more) in enumerate([(6 / math.e, ()), (3 / math.e, ()), (0, [w.rule("algebraic", "", "A")])]):
        (tmp_path / str(number)).mkdir()
        w(*decay, *more, file=f"{number}/{number}-sbml-l3v2.xml")
        (tmp_path / f"{number}/{number}-settings.txt").write_text(SETTINGS)
        (tmp_path / f"{number}/{number}-results.csv").write_text(f"time,A\n0,6\n2,{end}\n")
    assert main([str(tmp_path), "--alone", "--converted"]) == 1
    out = capsys.readouterr().out
    assert "1-sbml-l3v2.xml nsfd wrong: in A" in out
    for line in ("passed 1 1", "wrong 1 1", "refused 1 1", "algebraic rules 1 0 0", "reactions 3 1 1"):
        assert line in re.sub(" +", " ", out)
