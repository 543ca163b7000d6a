"""`derive`, `compare` and `audit` on models with Caputo derivatives."""

import json
import math
import re
import shutil
import subprocess

import pytest
from scipy.special import erfcx

from nsfd_core import InputError, Model, audit, compare, derive, solve
from nsfd_core.schemes import fractional


@pytest.mark.parametrize("method", ["nsfd", "grunwald-letnikov"])
def test_a_run_solves_the_printed_equations(binding, method):
    text, h = str(derive(binding, method)).replace("\n        ", " ").replace("^", "**"), 0.3
    lines = dict(re.findall(r"^    (\S.*?) = (.*)$", text, re.MULTILINE))
    run, n, b = solve(binding, (0, 4 * h), method, h=h), 3, [1.0]
    names = {"h": h, "Gamma": math.gamma, "n": n, "b": b}
    for state, a in zip("ABCD", (0.5, 0.8, 0.5, 0.5), strict=True):
        del b[1:]
        for k in range(1, n + 1):
            b.append(eval(lines["b[k]"].partition(", with")[0], names | {"a": a, "k": k}))
        mean = eval(lines["X_mean"].replace("1..n", "range(1, n + 1)"), names | {"X": run[state]})
        names |= {state: run[state][n], f"{state}_next": run[state][n + 1], f"{state}_mean": mean}
    for name in ("phi1", "phi2", "w_1", "w_2"):
        names[name] = eval(lines[name], names)
    equations = [(left, right) for left, right in lines.items() if "_next" in left]
    assert len(equations) == 4
    for left, right in equations:
        assert eval(left, names) == pytest.approx(eval(right, names), rel=1e-11)


def test_derive_from_the_command_line(nsfd, examples):
    path = examples / "fractional_sir.toml"
    found = json.loads(nsfd("derive", path, "--json").out)
    assert "D^alpha S = -beta*S*I" in found["text"] and found["properties"]["positivity"]["status"] == "proved"
    assert found["properties"]["stability"]["status"] == "not-applicable"
    for words in (["--python"], ["--method", "pesn1"]):
        done = nsfd("derive", path, *words)
        assert done.status == 2 and "not supported for a model with Caputo derivatives" in done.err


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(binding, sir, tmp_path):
    body = derive(binding).latex() + derive(sir, "grunwald-letnikov", denominator="1 - exp(-h)").latex()
    page = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout[-500:]


def test_compare_measures_against_the_fractional_solution(relaxation):
    result = compare(relaxation, (0, 4), ["nsfd", "grunwald-letnikov"], [0.002, 0.001], denominator="h + h^2")
    for row in result.rows:
        end = solve(relaxation, (0, 4), row.method, h=row.h, denominator="h + h^2")["y"][-1]
        assert row.end_error == pytest.approx(abs(end - erfcx(2)), rel=1e-6) and row.radius is None
    assert result.rows[1].order == pytest.approx(0.5, abs=0.05)  # the first step has the largest error
    assert re.search(r"order of the end error is (0.99|1.0\d) for nsfd", " ".join(result.notes))
    assert result.equilibrium is None


def test_audit(sir, binding):
    result = audit(sir, "grunwald-letnikov")
    statuses = [finding.status for finding in result.checks.values()]
    assert statuses == ["no-counterexample", "proved", "proved", "proved", "not-applicable"]
    assert result.order == pytest.approx(1, abs=0.1) and result.not_judged == ("stability",)
    mixed = audit(binding, "nsfd").as_dict()["checks"]
    assert mixed["conservation"]["totals"] == ["A + C + D"] and mixed["fixed_points"]["status"] == "not-applicable"
    assert audit(sir, "nsfd", denominator="2*h").checks["consistency"].status == "fails"


def test_the_runs_of_an_audit_would_refute_a_false_proof(monkeypatch):
    monkeypatch.setitem(fractional.RULES, "grunwald-letnikov", lambda x: (0 * x, 3 * x / (1 + x), 1 / (1 + x)))
    model = Model(["y -> : y"], initial={"y": 1}, caputo=0.5)
    assert audit(model, "grunwald-letnikov").checks["positivity"].status == "fails"


@pytest.mark.parametrize("more", [{"method": "euler"}, {"assume": "h < 1"}, {"global_stability": True}])
def test_what_audit_refuses(sir, more):
    with pytest.raises(InputError, match="not supported for a model with Caputo derivatives"):
        audit(sir, **{"method": "nsfd"} | more)


def test_at_order_1_the_analysis_is_the_ordinary_one(relaxation):
    one = {"alpha": 1}
    assert audit(relaxation, "euler", parameters=one).checks["positivity"].status == "fails"
    assert "def " in derive(relaxation, parameters=one).python()
    result = compare(relaxation, (0, 1), "euler", 0.5, parameters=one)
    assert result.rows[0].radius == pytest.approx(0.5)
    assert solve(result.model, (0, 4), parameters={"alpha": 0.5})["y"][-1] == pytest.approx(erfcx(2), rel=1e-6)
