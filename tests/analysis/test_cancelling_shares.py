"""Shares that sum to 1 on paper leave exactly nothing, though 1 - 0.8 - 0.2 is below 0 in floating point."""

import numpy as np
import pytest

from nsfd_core import InputError, Model
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.analysis.equilibria.listing import equilibria
from nsfd_core.analysis.equilibria.next_generation import next_generation
from nsfd_core.analysis.equilibria.r0_formula import SympyFormulas
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.numeric import evaluate

FORMS = {
    "flows": [
        "-> S : 0.1", "S -> : 0.1*S", "S -> E : 2*S*(A + B + C)", "E -> A : (1 - p - q)*k*E", "E -> B : p*k*E",
        "E -> C : q*k*E", "A -> : A", "B -> : B", "C -> : C/2",
    ],
    "equations": {
        "S": "0.1 - 0.1*S - 2*S*(A + B + C)", "E": "2*S*(A + B + C) - k*E", "A": "(1 - p - q)*k*E - A",
        "B": "p*k*E - B", "C": "q*k*E - C/2",
    },
}  # fmt: skip


@pytest.fixture(params=[(form, *shares) for form in FORMS for shares in ((0.8, 0.2), ("5/6", "1/6"))], ids=str)
def model(request):
    form, p, q = request.param
    start = {"S": 0.9, "E": 0.1, "A": 0, "B": 0, "C": 0}
    return Model(**{form: FORMS[form]}, parameters={"p": p, "q": q, "k": 0.3}, initial=start, infected=list("EABC"))


def test_r0_and_the_endemic_state(model):
    p, q, _ = model.p
    found = next_generation(model)
    assert found.r0 == pytest.approx(2 * (p + 2 * q), rel=1e-14)
    assert evaluate([SympyFormulas(model, found).r0], model.bindings)[0] == pytest.approx(found.r0, rel=1e-14)
    _, endemic = equilibria(model).points
    assert endemic.state[0] == pytest.approx(1 / found.r0, rel=1e-14) and endemic.state[2] == 0


def test_the_audited_step_and_the_printed_one_are_taken(model):
    names = {}
    exec(python_source(model), names)
    printed = names["step"](0, model.y0, 0.5)
    assert printed[2] == 0 and printed[3] == pytest.approx(0.15 * model.p[0] * 0.1 / 1.15 / 1.5, rel=1e-14)
    np.testing.assert_allclose(StepMap(model, "nsfd")(model.y0, 0.5), printed, rtol=1e-14)
    with pytest.raises(ValueError, match="negative"):
        names["step"](0, model.y0, 0.5, q=model.p[1] + 1e-12)


def test_initial_values_and_parameters_given_as_text():
    model = Model(
        ["S -> I : S*I", "I -> R : I/2"],
        parameters={"s": 0.9, "i": 0.1, "none": "2 - sqrt(2)^2"},
        initial={"S": "s", "I": "i", "R": "1 - s - i"},
    )
    assert model.y0 == (0.9, 0.1, 0) and model.parameters["none"] == 0
    s, i, _ = model.system.p
    assert not evaluate([model.starts[2]], {s: np.arange(101) / 100, i: np.arange(101)[::-1] / 100})[0].any()
    assert model.replace({"s": 0.5}).y0[2] == 1 - 0.5 - 0.1
    with pytest.raises(InputError, match="initial value of R is -1"):
        model.replace({"i": 0.1 + 1e-12 + 1e-15})
