import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsfd_core import Model, analyse

SIR = ["S -> I : b*S*I", "I -> R : g*I"]
WANING = [*SIR, "S -> R : v*S", "R -> S : w*R"]
CROWDED = ["-> S : r*S", "S -> : c*S^3", "S -> I : S*I", "I -> : (1 + z)*I"]
CAPPED = ["S -> I : min(b, c)*S*I", "I -> S : g*I"]


def epidemic(flows, start, infected="I", **parameters):
    return Model(flows, initial=start, parameters=parameters, infected=infected.split())


def test_hepatitis(models, nsfd):
    result = analyse(models / "hbv.toml")
    right = {"beta": 1, "k": 1, "lam": 0.5, "d": -0.5, "a": -0.5, "b": 0, "delta": -1, "c": -1}
    assert result.r0 == pytest.approx(20 / 3) and result.r0_sensitivity == pytest.approx(right, abs=1e-9)
    assert result.as_dict()["r0_sensitivity"] is None
    assert "lam 10 +0.5" in " ".join(nsfd("analyse", models / "hbv.toml", "--sensitivity").out.split())


def test_ross(models):
    right = {"a": 1, "b": 0.5, "c": 0.5, "m": 0.5, "r": -0.5, "mu": -0.5}
    assert analyse(models / "ross.toml").r0_sensitivity == pytest.approx(right)


@pytest.mark.parametrize(
    ("model", "right"),
    [
        (epidemic(SIR, {"S": "N - 1", "I": 1, "R": 0}, b=1, g=2, N=9), {"b": 1, "g": -1, "N": 1}),
        (epidemic([*SIR, "S -> R : v*S"], {"S": 8, "I": 1, "R": 0}, b=1, g=2, v=1), {"b": 1, "g": -1, "v": 0}),
        (epidemic(WANING, {"S": 8, "I": 1, "R": 0}, b=1, g=2, v=1, w=3), {"b": 1, "g": -1, "v": -0.25, "w": 0.25}),
        (epidemic(CROWDED, {"S": 1, "I": 1}, r=2, c=3, z=0), {"r": 0.5, "c": -0.5, "z": 0}),
        (epidemic(CAPPED, {"S": 1, "I": 1}, b=2, c=2, g=1), {"b": None, "c": None, "g": -1}),
    ],
    ids=["through the start", "at the start", "through a total", "through a searched state", "at a corner"],
)
def test_known_elasticities(model, right):
    assert analyse(model).r0_sensitivity == pytest.approx(right, abs=1e-8)


def test_where_there_is_no_derivative_there_is_no_number():
    flows = ["S -> A : a*S*A", "S -> B : b*S*B", "A -> S : A", "B -> S : B"]
    strains = epidemic(flows, {"S": 1, "A": 0, "B": 0}, "A B", a=2, b=2)
    assert analyse(strains).r0_sensitivity == {"a": None, "b": None}
    assert analyse(strains, parameters={"b": 3}).r0_sensitivity == {"a": 0, "b": 1}
    assert "no elasticities" in str(analyse("covid-sir", sensitivity=True))


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(0, 2**32 - 1))
def test_contact_matrices_against_differences(size, seed):
    random, groups = np.random.default_rng(seed), range(size)
    names = [f"c{i}{j}" for i in groups for j in groups] + [f"{x}{i}" for x in "Lg" for i in groups]
    values = random.uniform(0.1, 2, len(names))

    def r0(x):
        contacts, births, recovery = x[: size**2].reshape(size, size), *x[size**2 :].reshape(2, size)
        return max(abs(np.linalg.eigvals(births[:, None] * contacts / recovery)))

    flows = [f"S{i} -> I{i} : S{i}*({' + '.join(f'c{i}{j}*I{j}' for j in groups)})" for i in groups]
    flows += [text for i in groups for text in (f"-> S{i} : L{i}", f"S{i} -> : S{i}", f"I{i} -> : g{i}*I{i}")]
    start, infected = {f"{x}{i}": 1 for x in "SI" for i in groups}, " ".join(f"I{i}" for i in groups)
    model = epidemic(flows, start, infected, **dict(zip(names, values, strict=True)))
    steps = 1e-5 * np.eye(len(names))
    right = [(r0(values * (1 + step)) - r0(values * (1 - step))) / 2e-5 / r0(values) for step in steps]
    assert list(analyse(model).r0_sensitivity.values()) == pytest.approx(right, abs=1e-7)
