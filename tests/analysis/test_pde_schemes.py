"""Scheme files on a grid: their ghost cells, their refinement, and their audit along a relation."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsfd_core import InputError, Model, audit, compare, load_model, solve
from nsfd_core.plotting import new_figure

SPACE = Path(__file__).parents[1] / "model" / "space"
FISHER, CARRIED, MICKENS = SPACE / "fisher.toml", SPACE / "carried.toml", SPACE / "carried_scheme.toml"
SOUND, ALWAYS = SPACE / "fisher_sound_scheme.toml", SPACE / "fisher_always_positive_scheme.toml"
WAVE = "(1 + exp(x/sqrt(6) - 5*t/6))^-2"
LAPLACIAN = "(u[x + 1] - 2*u + u[x - 1])/dx^2"


@pytest.fixture
def scheme(scheme_file):
    """A scheme file with one formula, for the state u."""
    return lambda formula, table="differences", head="": scheme_file(table, head, u=formula)


def rod(initial="1 + x^2", rate="0", parameters=None, let=None, **space):
    """The heat equation on five cells with the source `rate`. Further keywords replace keys of its [space]."""
    space = {"x": [0, 1], "cells": 5, "diffusion": {"u": 1}} | space
    return Model(equations={"u": rate}, space=space, initial={"u": initial}, parameters=parameters, let=let)


def one_step(model, method, h=0.01):
    return solve(model, (0, h), method, h=h).y[:, -1]


@pytest.mark.parametrize("ends", ["closed", "periodic", "outflow", {"u": ["2 + t", "outflow"]}, {"u": ["closed", 3]}])
def test_ghost_cells_give_the_models_own_ends(scheme, ends):
    model, flux = rod(ends=ends), '[let]\nF = "(u[x + 1] - u)/dx"'
    for written in (scheme(LAPLACIAN), scheme("(F - F[x - 1])/dx", head=flux)):
        assert_allclose(one_step(model, written), one_step(model, "euler"), rtol=1e-13)


def test_two_cells_beyond_an_end_and_the_next_step(scheme):
    model = rod([1, 2, 3, 4, 5], ends={"u": ["10 + t", "closed"]})
    assert one_step(model, scheme("u[x - 2]", "updates")).tolist() == [18, 19, 1, 2, 3]
    assert one_step(model, scheme("u[x + 2]", "updates")).tolist() == [3, 4, 5, 5, 4]
    assert one_step(model, scheme("u_next[x - 1]"), h=1)[0] == (1 + 2 * 11) / 2


def test_an_inflow_is_carried_in_unchanged(scheme):
    for end, entering in ((7, 7), ("closed", 0)):
        model = rod([1, 2, 3, 4, 5], diffusion={}, drift={"u": 1}, ends={"u": [end, "outflow"]})
        assert one_step(model, scheme("u[x - 1]", "updates")).tolist() == [entering, 1, 2, 3, 4]


@pytest.mark.parametrize("ends", ["closed", {"u": [1, 2]}])
def test_ends_with_drift_are_of_second_order(scheme, ends):
    steady = "exp(x)" if ends == "closed" else "1 + expm1(x)/expm1(1)"
    central = scheme(f"{LAPLACIAN} - (u[x + 1] - u[x - 1])/(2*dx)")
    model = rod(steady, drift={"u": 1}, ends=ends)
    result = compare(model, (0, 0.25), central, "dx^2/4", cells=[16, 32], exact={"u": steady})
    assert result.rows[1].order == pytest.approx(2, abs=0.1)


def test_the_ends_may_have_their_own_lines():
    model = SPACE / "stencil.toml"
    assert_allclose(one_step(model, SPACE / "stencil_scheme.toml"), one_step(model, "euler"))


@pytest.mark.filterwarnings("ignore:the model conserves")
def test_a_dx_that_the_user_defines_is_used_and_cannot_be_refined(scheme):
    for model, head in ((rod(parameters={"dx": 3}), ""), (rod(), "[parameters]\ndx = 3"), (rod(), "[let]\ndx = 3")):
        assert one_step(model, written := scheme("dx", "updates", head)).tolist() == [3] * 5
        with pytest.raises(InputError, match='its own "dx"'):
            compare(model, (0, 1), written, "dx", cells=[5, 10])


def test_mickens_scheme_for_advection_is_exact():
    start = "(0.3 + 0.2*sin(pi*(x - t)/5))"
    result = compare(CARRIED, (0, 12), MICKENS, "dx", cells=[20, 50], exact={"u": f"1/(1 + (1/{start} - 1)*exp(-t))"})
    assert max(row.error for row in result.rows) < 1e-12


def test_an_exact_scheme_carries_a_jump_exactly(scheme):
    model = rod("1 if 0.2 < x < 0.43 else 0", diffusion={}, drift={"u": 1}, ends="periodic")
    exact = {"u": "1 if 0.2 < (x - t) % 1 < 0.43 else 0"}
    result = compare(model, (0, 1), scheme("u[x - 1]", "updates"), "dx", cells=[10, 20], exact=exact)
    assert [row.error for row in result.rows] == [0, 0] and "The given solution" not in str(result)


def test_a_slip_in_the_exact_solution_is_pointed_out():
    def doubts(wave):
        notes = compare(FISHER, (0, 4), SOUND, "dx^2/2", cells=60, exact={"u": wave}).notes
        return [note for note in notes if note.startswith("The given solution")]

    (speed,), (place,) = doubts(WAVE.replace("5*t", "4*t")), doubts(WAVE.replace("x/", "(x - 1)/"))
    assert not doubts(WAVE) and "does not seem to solve" in speed and "does not begin" in place


def test_the_errors_of_two_schemes_for_fishers_equation(nsfd):
    words = ["--method", SOUND, ALWAYS, "--cells", 60, 120, 240, "--h", "dx^2/2", "--exact", f"u={WAVE}", "--json"]
    rows = json.loads(nsfd("compare", FISHER, "--until", 4, *words).out)["rows"]
    assert [row["cells"] for row in rows] == [60, 120, 240] * 2
    errors = [0.19291, 0.060779, 0.016199, 0.50014, 0.47143, 0.46200]
    assert [row["end_error"] for row in rows] == pytest.approx(errors, rel=5e-5)
    assert rows[2]["order"] == pytest.approx(np.log2(errors[1] / errors[2]), abs=1e-3)


def test_the_figure_has_the_error_against_dx_and_the_last_profile():
    result = compare(FISHER, (0, 4), SOUND, "dx^2/2", cells=[60, 120], exact={"u": WAVE})
    errors, profiles = result.plot().axes
    assert errors.lines[0].get_xydata().tolist() == [[0.5, result.rows[1].error], [1, result.rows[0].error]]
    assert np.abs(profiles.lines[0].get_ydata() - profiles.lines[1].get_ydata()).max() == result.rows[0].end_error


def test_a_finer_grid_serves_as_the_reference():
    (row,) = compare(FISHER, (0, 4), SOUND, "dx^2/2", cells=120).rows
    assert abs(row.end_error - 0.060779) < row.resolution < 1e-3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--cells 10 20 --h 0.1", "one expression in the cell's width dx"),
        ("--cells 10 20 --h dx dx/2", "one expression"),
        ("--cells 10 20000 --h dx", "from 2 to 10,000"),
        ("--cells 10 10 --h dx", "given twice"),
        ("--cells 5000 --h dx", "give the exact solution"),
        ("--cells 10 --h dx*u", "dx and the parameters alone"),
        ("--cells 10 --h 0*dx", "above 0"),
        ("--cells 10 --h dx --exact v=1", 'unknown state "v"'),
        ("--cells 10 --h dx --exact u=u", "x, t and the parameters"),
        ("--cells 10 --h dx --exact u=sqrt(x)", "is not finite at t = 0"),
        ("--cells 10 --h dx --richardson", "halves h alone"),
    ],
)
def test_bad_refinement(nsfd, words, message):
    done = nsfd("compare", FISHER, "--until", 1, "--method", SOUND, *words.split())
    assert (done.status, done.out) == (2, "") and message in done.err


def test_what_cannot_be_refined(scheme_file):
    for model, method, message in (
        ("rsv", "euler", r"with \[space\]"),
        (rod([1, 2, 3, 4, 5]), "euler", "cell by cell"),
        (rod(), scheme_file(**{"u": "0", "u[5]": "1"}), "counts cells"),
    ):
        with pytest.raises(InputError, match=message):
            compare(model, (0, 1), method, "dx", cells=[10])


def verdicts(model, method, assume, **more):
    checks = audit(model, method, assume=assume, **more).checks
    return checks["consistency"], checks["positivity"]


def statuses(*args, **more):
    return [finding.status for finding in verdicts(*args, **more)]


@pytest.mark.parametrize("relation", ["h == dx^2/2", "2*h == dx*dx", "h/dx^2 == 0.5", "dx == sqrt(2*h)", "h <= dx^2/2"])
def test_the_sound_scheme_is_proved(relation):
    consistent, positive = verdicts(FISHER, SOUND, relation)
    assert (consistent.status, positive.status, consistent.details["order"]) == ("proved", "proved", 2)


def test_the_always_positive_scheme_solves_another_equation(nsfd, scheme):
    update = scheme("(u + h*(u[x + 1] + u[x - 1])/dx^2 + h*u)/(1 + 2*h/dx^2 + h*u)", "updates")
    for method in (update, ALWAYS):
        consistent, positive = verdicts(FISHER, method, "h == dx^2/2")
        assert consistent.details["solves"] == ["2*u_t = u_xx + u*(1 - u)"] and positive.status == "proved"
    assert nsfd("audit", FISHER, "--method", ALWAYS, "--assume", "h == dx^2/2").status == 1
    assert verdicts(FISHER, ALWAYS, "h == dx")[0].details["solves"] == ["2*u_t = 0"]
    assert verdicts(FISHER, ALWAYS, "h == dx^2.5")[0].details["order"] == 0.5
    assert verdicts(FISHER, ALWAYS, "h <= dx^2/2")[0].status == "fails"


def test_lax_and_friedrichs_add_diffusion_if_the_step_is_too_short(scheme):
    method = scheme("(u[x + 1] + u[x - 1])/2 - h*(u[x + 1] - u[x - 1])/(2*dx)", "updates")
    model = rod(diffusion={}, drift={"u": 1}, ends="periodic")
    consistent, positive = verdicts(model, method, "h == dx/2")
    assert (consistent.details["order"], positive.status) == (1, "proved")
    assert verdicts(model, method, "h == dx^2/2")[0].details["solves"] == ["u_t = u_xx - u_x"]


def test_the_order_that_is_special_to_one_relation(scheme):
    assert verdicts(rod(), scheme(LAPLACIAN), "h == dx^2/6")[0].details["order"] is None  # it is 4
    assert verdicts(rod(), scheme(LAPLACIAN), "h == dx^2/5")[0].details["order"] == 2


def test_a_failure_of_positivity_replays(nsfd):
    positive = verdicts(FISHER, SOUND, "h == 0.6*dx^2")[1]
    last = nsfd(*shlex.split(positive.witness.replay.replace("\\", "/"))[1:]).out.splitlines()[-1]
    assert min(map(float, last.split(","))) == pytest.approx(positive.details["value"]) == -0.05 / 1.15


def test_positivity_is_judged_on_finer_grids_and_at_the_ends(scheme):
    coarse = rod(x=[0, 20])
    assert "On 20 cells" in verdicts(coarse, scheme(LAPLACIAN), "h == dx")[1].summary
    fixed = rod(ends={"u": [0, 0]})
    assert verdicts(fixed, scheme(LAPLACIAN), "h == dx^2/2")[1].details["state"] == "u[1]"
    assert verdicts(fixed, scheme(LAPLACIAN), "h == dx^2/3")[1].status == "proved"
    assert verdicts(fixed, scheme(LAPLACIAN.replace("u", "u_next")), "h == dx")[1].status == "proved"
    growing = verdicts(rod(rate="u"), scheme(f"{LAPLACIAN} + u_next"), "h == dx^2/2")[1]
    assert growing.status == "proved" and "dx <= 0.2" in growing.summary


def test_an_epidemic_with_strata_for_all_parameters(scheme_file):
    model = Model(
        ["S[age] -> I[age] : beta*S[age]*sum(I[b] for b in age)"], strata={"age": ["young", "old"]},
        space={"x": [0, 1], "cells": 4, "diffusion": {"S": "D", "I": "D"}},
        parameters={"beta": 2, "D": 1}, initial={"S[age]": 1, "I[age]": "x"},
    )  # fmt: skip
    infection = "beta*S_next[age]*sum(I[b] for b in age)"
    S, I = (f"({u}[age, x + 1] - 2*{u}[age] + {u}[age, x - 1])/dx^2" for u in "SI")
    right = scheme_file(**{"S[age]": f"D*{S} - {infection}", "I[age]": f"D*{I} + {infection}"})
    wrong = scheme_file(**{"S[age]": f"D*{S} - {infection}", "I[age]": f"1*{I} + {infection}"})
    assert statuses(model, right, "h <= dx^2/(2*D)", for_all=True) == ["proved"] * 2
    assert verdicts(model, wrong, "h == dx^2/4")[0].status == "proved"
    solves = verdicts(model, wrong, "h == dx^2/4", for_all=True)[0].details["solves"]
    assert solves[0].startswith("I[young]_t = I[young]_xx")


def test_a_relation_between_two_denominators(scheme):
    mickens = "(u[x + 1] - 2*u + u[x - 1])/(4*sin(dx/2)^2) + u - u_next*(u[x + 1] + u + u[x - 1])/3"
    method = scheme(mickens, head='denominator = "exp(h) - 1"')
    assert statuses(rod(rate="u*(1 - u)"), method, "phi == 2*sin(dx/2)^2") == ["proved"] * 2


def test_a_narrow_source_that_the_scheme_leaves_out(scheme):
    source = "(10 if 0.3 < x < 0.3001 else 0)"
    assert verdicts(rod(rate=source), scheme(LAPLACIAN), "h == dx^2/2")[0].status == "fails"
    assert verdicts(rod(rate=source), scheme(f"{LAPLACIAN} + {source}"), "h == dx^2/2")[0].status == "proved"


def test_coefficients_that_vary(scheme):
    model = rod(diffusion={"u": "c"}, let={"c": "(1 + x^2)*u"})
    flux = scheme("(F - F[x - 1])/dx", head='[let]\nF = "(c + c[x + 1])/2*(u[x + 1] - u)/dx"')
    assert verdicts(model, flux, "h == dx^2")[0].status == "proved"
    assert verdicts(model, scheme(f"c*{LAPLACIAN}"), "h == dx^2")[0].status == "fails"


def test_a_built_in_method_is_not_called_consistent():
    assert statuses(rod(), "euler", "h == dx^2") == ["not-applicable", "fails"]


@pytest.mark.parametrize("relation", ["h >= dx", "h == 1 + dx", "h == 1/dx", "h == dx*u[1]", "h == dx and dx == 1"])
def test_bad_relations(relation):
    with pytest.raises(InputError, match="Write it like"):
        audit(load_model(FISHER), SOUND, assume=relation)


@pytest.mark.filterwarnings("ignore:the model conserves")
@pytest.mark.parametrize("kind", ["diffusion", "drift"])
def test_the_flux_must_be_continuous_between_layers(scheme, kind):
    model = rod(**{"diffusion": {}, kind: {"u": "c"}}, ends="periodic", let={"c": "2 if x < 0.53 else 1"})
    flux, pointwise = {
        "diffusion": ("(c + c[x + 1])/2*(u[x + 1] - u)/dx", f"c*{LAPLACIAN}"),
        "drift": ("-c*u", "-c*(u - u[x - 1])/dx"),
    }[kind]
    sound, wrong = scheme("(F - F[x - 1])/dx", head=f'[let]\nF = "{flux}"'), scheme(pointwise)
    assert verdicts(model, sound, "h == dx^2/8")[0].status == "no-counterexample"
    found = verdicts(model, wrong, "h == dx^2/8")[0]
    assert (found.status, found.details["x"]) == ("fails", pytest.approx(0.53))
    assert one_step(model, sound).sum() == pytest.approx(sum(model.y0)) != one_step(model, wrong).sum()


@pytest.mark.parametrize("rate", ["-max(u - 5, 0)", "1 if t > 1e5 else 0", "min(u, 1e6) - u"])
def test_a_term_that_the_scheme_leaves_out_past_a_threshold(scheme, rate):
    assert verdicts(rod(rate=rate), scheme(LAPLACIAN), "h == dx^2/2")[0].status == "fails"


def test_a_bound_on_a_state_holds_in_every_cell(scheme):
    model = rod(0.5, "-max(u - 5, 0)", drift={"u": "u/2"}, ends="periodic")
    burgers = scheme(f"{LAPLACIAN} - u_next*(u - u[x - 1])/dx")
    assert statuses(model, burgers, ["h == dx^2/2", "u <= 1"]) == ["proved"] * 2
    assert statuses(model, burgers, ["h == dx^2/2", "u[2] <= 1"]) == ["fails"] * 2


def test_a_proof_does_not_overlook_a_separate_formula_for_one_cell(scheme):
    method = scheme(LAPLACIAN, head='denominator = { u = "h", "u[3]" = "9*h" }')
    result = audit(rod(), method, assume="h == dx^2/2")
    assert result.checks["positivity"].status == "fails" and "consistency at (u[3])" in result.not_judged


def test_positivity_is_lost_on_a_very_fine_grid_or_at_other_values(scheme):
    assert "On 2,000 cells" in verdicts(rod(), scheme(LAPLACIAN), "h == dx/1000")[1].summary
    model = rod(diffusion={"u": "D"}, parameters={"D": 1})
    found = verdicts(model, scheme(f"D*{LAPLACIAN}"), "h == dx^2/2", for_all=True)[1]
    assert found.status == "fails" and found.witness.parameters["D"] > 1


@pytest.mark.parametrize("bound", ["dx > 0.7", "h >= 0.001"])
def test_a_lower_bound_leaves_no_limit(bound):
    with pytest.raises(InputError, match="from tending to 0"):
        audit(FISHER, SOUND, assume=["h == dx^2", bound])


def test_reports_and_figures_give_names(scheme):
    method = scheme(LAPLACIAN, head='name = "Explicit"')
    result = audit(FISHER, method, assume="h == dx^2/2")
    assert str(result).startswith("Explicit on fisher\n") and result.as_dict()["method"] == str(method)
    assert solve(FISHER, (0, 1), method, h=0.1).plot("u", ax=new_figure().gca()).get_title() == "fisher (Explicit)"


@pytest.mark.filterwarnings("ignore")
def test_an_implicit_sweep_is_not_said_to_leak_at_a_jump(scheme):
    model = rod(diffusion={}, drift={"u": "c"}, ends={"u": [1, "outflow"]}, let={"c": "2 if x < 0.53 else 1"})
    sweep = scheme("(u + h/dx*c[x - 1]*u_next[x - 1])/(1 + h/dx*c)", "updates")
    found = verdicts(model, sweep, "h == dx")[0]
    assert found.status == "no-counterexample" and "not judged" in found.summary


@pytest.mark.filterwarnings("ignore:the model conserves")
@pytest.mark.parametrize("left", [30_000, 10**6])
def test_layers_far_from_the_origin(scheme, left):
    let = {"c": f"2 if x < {left}.53 else 1"}
    model = rod(1, x=[left, left + 1], diffusion={}, drift={"u": "c"}, ends="periodic", let=let)
    sound, wrong = scheme("(c[x - 1]*u[x - 1] - c*u)/dx"), scheme("c*(u[x - 1] - u)/dx")
    assert [verdicts(model, s, "h == dx/4")[0].status for s in (sound, wrong)] == ["no-counterexample", "fails"]
