import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import Model, load_model, solve
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.expr.graph import TIME, H
from nsfd_core.expr.numeric import evaluate
from nsfd_core.model.files import catalog_names

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXAMPLES = Path(__file__).parents[2] / "examples"
FILES = [path for path in EXAMPLES.glob("*.toml") if "[initial]" in path.read_text("utf-8")]
REFUSED = ("lockdown", "mobility", "fractional_sir", "incubation", "mackey_glass")
SKIPPED = (*REFUSED, "spread")  # spread is large, and test_indexed.py covers smaller grids.
SHIPPED = [*catalog_names(), *sorted(path for path in FILES if path.stem not in SKIPPED)]


def module(model):
    names = {}
    exec(python_source(model), names)
    return names


def assert_agrees(model, h, steps):
    made = module(model)
    states = [made["START"]]
    for k in range(steps):
        states.append(made["step"](k * h, states[-1], h))
    assert made["STATES"] == model.states
    expected = solve(model, (0, steps * h), "nsfd", h=h).y
    np.testing.assert_allclose(np.transpose(states), expected, rtol=1e-11, atol=1e-300)


@pytest.mark.parametrize("source", SHIPPED, ids=lambda source: Path(source).stem)
@pytest.mark.parametrize("h", [0.125, 1.0])
def test_shipped_models_agree_with_solve(source, h):
    assert_agrees(load_model(source), h, 60)


def test_it_runs_with_the_standard_library_alone():
    script = python_source(load_model("rsv"))
    script += "print(*step(0, (1/2, 1/4, 1/4), math.log(2), b0=1, b1=0, mu=1, nu=1, gamma=1))"
    done = subprocess.run([sys.executable, "-I", "-S", "-c", script], capture_output=True, text=True, check=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([29 / 40, 23 / 160, 21 / 160], rel=1e-14)


def test_a_huge_step_does_not_overflow():
    assert_agrees(load_model("rsv"), 1e6, 3)


def test_names_and_text_never_become_code():
    names = "lambda math h y min max exprel exp "
    names += "ratio phi x1 S_next step None __debug__ warnings lambda_ ValueError β ｉｆ_ all"
    parameters = {name: 0.1 + k / 50 for k, name in enumerate(names.split())}
    title = 'a """ \' \\ \n raise SystemExit\r\x00 #'
    model = Model(
        [*(f"S -> class : {name}*S*abs(cos(t))" for name in parameters), "class -> S : import*class", "S -> : 0.01"],
        initial={"S": 1, "class": 2},
        parameters=parameters,
        let={"import": "math*S/(1 + class)"},
        name=title,
    )
    made = module(model)
    assert made["NAME"] == title and "lambda is called lambda__" in made["step"].__doc__
    assert_agrees(model, 0.125, 10)
    imports = [node for node in ast.walk(ast.parse(python_source(model))) if isinstance(node, ast.Import)]
    assert [alias.name for node in imports for alias in node.names] == ["math", "warnings"]


@pytest.mark.parametrize(
    "rate",
    [
        "A/(1 + exp(1000*(t - 1)))",
        "A/(1 + (2/B)^2)",
        "A*exp(-1/B)",
        "sqrt(A)*B^0.5 + A*exprel(-B)",
        "A*(log(B)^2/(1 + log(B)^2) if B > 0 else 1)",
        "A*(1/3 if t < 1 or not t < 3 else 2^-t*pi)",
        "(2 if 1 < t < 2 else 0)",
    ],
)
def test_rates_at_their_edges(rate):
    assert_agrees(Model([f"A -> B : {rate}", "B -> C : B/2"], initial={"A": 1, "B": 0, "C": 0}), 0.25, 16)


def test_a_switch_in_the_death_rate_changes_the_denominator():
    assert_agrees(Model(["-> N : 1", "N -> : (2 if t <= 1 else 3)*N"], initial={"N": 5}), 0.5, 6)


def test_each_event_gets_a_function():
    events = [{"at": 1, "every": 2, "set": {"S": "0.8*S", "V": "V + 0.2*S"}}, {"at": 9, "set": {"S": "S - 50"}}]
    model = Model(["V -> S : w*V"], initial={"S": 10, "V": 1}, parameters={"w": 0.3}, events=events)
    made = module(model)
    after = made["event_1"](1, made["step"](0, made["START"], 1))
    assert after == pytest.approx(solve(model, (0, 1), "nsfd", h=1).y[:, -1])
    with pytest.raises(ValueError, match="negative"):
        made["event_2"](9, after)


def test_what_solve_refuses_or_warns_of_is_raised_too(examples):
    made = module(load_model("rsv"))
    with pytest.raises(ValueError, match="S -> I"):
        made["step"](0.35, made["START"], 0.1, b1=2)
    with pytest.raises(ValueError, match="above 0"):
        made["step"](0, made["START"], -1)
    with pytest.warns(UserWarning, match="only what is there"):
        assert module(load_model(examples / "doses.toml"))["step"](0, (10, 0), 1) == (0, 10)


def test_two_hundred_compartments():
    names = [f"X{k}" for k in range(200)]
    flows = [f"{a} -> {b} : {a}/N" for a, b in zip(names, [*names[1:], names[0]], strict=True)]
    assert_agrees(Model(flows, initial=dict.fromkeys(names, 0) | {"X0": 1}, let={"N": "+".join(names)}), 0.5, 3)


KINDS = [
    "{0} -> {1} : {k}*{0}", "{0} -> {1} : {k}*{0}*{2}", "{0} + {1} -> {2} : {k}*{0}*{1}", "2 {0} -> {1} : {k}*{0}^2",
    "{0} -> {1} + {2} : {k}*{0}", "-> {0} : {k}", "{0} -> : {k}*{0}", "{0} -> {1} : {k}", "{0} + {1} -> {2} : {k}*{0}",
]  # fmt: skip


@st.composite
def random_flows(draw):
    return draw(st.sampled_from(KINDS)).format(*draw(st.permutations("ABCD")), k=draw(st.integers(1, 20)) / 4)


@given(st.lists(random_flows(), min_size=1, max_size=7), st.sampled_from([0.01, 0.7, 30.0]))
def test_the_python_and_the_printed_equations_are_the_scheme(flows, h):
    model = Model(flows, initial={"A": 1, "B": 0.3, "C": 2, "D": 0.7})
    assert_agrees(model, h, 4)

    stages = Stages(model.system)
    values = dict(zip(stages.y, model.y0, strict=True)) | {TIME: 0.0, H: h}
    for left, right in (stages.denominators | stages.before).items():
        values[left] = evaluate([right], values)[0]
    rows = zip(stages.solved, stages.y, stages.phi, stages.differences, strict=True)
    residuals = [(new - y) / phi - rhs for new, y, phi, rhs in rows]
    points = (dict(zip(stages.solved, point, strict=True)) for point in [np.zeros(4), *np.eye(4)])
    offset, *columns = (np.array(evaluate(residuals, values | point)) for point in points)
    solved = np.linalg.solve(np.transpose(columns - offset), -offset)
    values |= dict(zip(stages.solved, np.where(abs(solved) < 1e-12, 0, solved), strict=True))
    for left, right in stages.after.items():
        values[left] = np.nan_to_num(evaluate([right], values)[0], nan=1)  # a flow that asks for nothing
    expected = solve(model, (0, h), "nsfd", h=h).y[:, -1]
    assert [values[new] for new in stages.next] == pytest.approx(expected, rel=1e-8, abs=1e-9)
