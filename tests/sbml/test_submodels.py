"""A submodel means the same as it does alone, also where libsbml's flattening would change it."""

import math
import tempfile

import pytest

from nsfd_core import InputError, load_model, solve

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def around(w, inner, *parts, attributes="", deleted=None):
    """A model that holds the file `inner` as the submodel `s`."""
    deletions = f'<comp:listOfDeletions><comp:deletion comp:metaIdRef="{deleted}"/></comp:listOfDeletions>'
    submodel = f'<comp:submodel comp:id="s" comp:modelRef="e" {attributes}>{deletions * bool(deleted)}</comp:submodel>'
    external = f'<comp:externalModelDefinition comp:id="e" comp:source="{inner.name}"/>'
    return w(
        *parts, root=COMP, inside=w.tag("comp:listOfSubmodels", submodel),
        after=w.tag("comp:listOfExternalModelDefinitions", external),
    )  # fmt: skip


def rate_of_decay(path):
    return -math.log(solve(path, (0, 1), rtol=1e-10)["s__A"][-1] / 3)


def test_the_temporary_folder_plays_no_part(w, decay, tmp_path, monkeypatch):
    """On Windows, libsbml cannot open a path with an accent in it."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent é"))
    assert rate_of_decay(around(w, w(*decay))) == pytest.approx(0.5)


def test_a_submodels_conversion_factor(w, decay):
    inner = w.edit(w(*decay, w.parameter("c", 4)), 'id="m"', 'id="m" conversionFactor="c"')
    assert rate_of_decay(around(w, inner)) == pytest.approx(2)


def test_a_local_parameter_hides_no_outer_id(w, decay):
    inner = w(*decay[:-1], w.reaction("R", ["A"], [], "V*k*j*A", {"j": 3}))
    replaced = w.tag("comp:listOfReplacedElements", '<comp:replacedElement comp:submodelRef="s" comp:idRef="k"/>')
    outer = around(w, inner, ("Parameters", w.tag("parameter", replaced, id="j", value=2, constant=True)))
    assert rate_of_decay(outer) == pytest.approx(6)
    assert load_model(outer).parameters["s__R_j"] == 3
    slowed = around(w, inner, w.parameter("j", 10), attributes='comp:timeConversionFactor="j"')
    assert rate_of_decay(slowed) == pytest.approx(0.15)


def test_a_deleted_local_parameter_uncovers_the_global_one(w, decay):
    inner = w(*decay[:-1], w.reaction("R", ["A"], [], "V*k*A", {"k": 3}))
    w.edit(inner, "<localParameter ", '<localParameter metaid="local" ')
    assert rate_of_decay(around(w, inner, w.parameter("k", 7), deleted="local")) == pytest.approx(0.5)


def test_rate_of_with_a_time_conversion_factor(w, decay):
    inner = w(*decay, *w.variable("r", "rateOf(A)"))
    assert solve(around(w, inner), (0, 1))["s__r"][0] == -1.5
    with pytest.raises(InputError, match=r"rateOf is not supported .* timeConversionFactor"):
        load_model(around(w, inner, w.parameter("f", 2), attributes='comp:timeConversionFactor="f"'))


@pytest.mark.parametrize("empty", [MATH.format(" "), MATH.replace(">{}</math>", "/>")])
def test_empty_math_is_no_math(w, decay, empty):
    inner = w(*decay, w.parameter("z", 5, False), ("Rules", w.tag("rateRule", empty, variable="z")))
    assert solve(inner, (0, 1))["z"][-1] == solve(around(w, inner), (0, 1))["s__z"][-1] == 5


def test_a_kinetic_law_without_math(w, decay):
    inner = w.edit(w(*decay[:-1], w.reaction("R", ["A"], [], None)), "</reaction>", "<kineticLaw/></reaction>")
    with pytest.raises(InputError, match='"s__R": it has no kinetic law'):
        load_model(around(w, inner, w.parameter("f", 2), attributes='comp:timeConversionFactor="f"'))
