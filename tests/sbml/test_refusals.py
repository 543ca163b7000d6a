"""Unsupported SBML constructs are refused by name, and malformed files are refused before libsbml reads them."""

import contextlib
import re
import sys

import numpy as np
import pytest

from nsfd_core import InputError, load_model, solve
from nsfd_core.model.sbml import screening

PACKAGES = "http://www.sbml.org/sbml/level3/version1"
COMP = f'xmlns:comp="{PACKAGES}/comp/version1" comp:required="true"'


def submodels(reference, *names):
    parts = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="{reference}"/>' for name in names)
    return f"<comp:listOfSubmodels>{parts}</comp:listOfSubmodels>"


def including(w, source, file=None):
    external = f'<comp:externalModelDefinition comp:id="other" comp:source="{source}" comp:modelRef="m"/>'
    after = f"<comp:listOfExternalModelDefinitions>{external}</comp:listOfExternalModelDefinitions>"
    return w(root=COMP, inside=submodels("other", "one"), after=after, file=file)


def as_version_1(w, path):
    return w.edit(w.edit(path, "version2/core", "version1/core"), 'version="2"', 'version="1"')


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda w: [w.rule("algebraic", "", "A - 1")], "algebraic rule"),
        (lambda w: [w.reaction("Q", ["A"], [], "delay(A, A)")], "depends on the state A"),
        (lambda w: [w.reaction("Q", ["A"], [], None)], "no kinetic law"),
        (lambda w: [w.reaction("Q", ["A"], [], "kk")], 'unknown id "kk"'),
        (lambda w: [w.parameter("q"), w.reaction("Q", ["A"], [], "q")], 'parameter "q" has no value'),
        (lambda w: [w.parameter("A", 1)], "used twice"),
        (lambda w: [w.rule("rate", "k", "1")], '"k" is constant'),
        (lambda w: [w.rule("rate", "A", "1")], "has a rule"),
        (lambda w: [w.initial("A", "INF")], "infinite or undefined"),
        (lambda w: [w.initial("A", "B"), w.initial("B", "A")], "cycle"),
        (lambda w: [w.function("f", "lambda(x, f(x))"), w.initial("A", "f(1)")], "calls itself"),
        (lambda w: [w.function("f", "lambda(a, a, a)"), w.initial("A", "f(1, 2)")], "two arguments of one name"),
    ],
)
def test_constructs(w, decay, parts, message):
    with pytest.raises(InputError, match=message):
        load_model(w(*decay, *parts(w)))


def test_functions_that_double_at_each_call(w, decay):
    doubling = [w.function(f"f{k + 1}", f"lambda(x, f{k}(x + 1)*f{k}(2*x))") for k in range(60)]
    with pytest.raises(InputError, match="functions expand to over"):
        load_model(w(*decay, w.function("f0", "lambda(x, sin(x))"), *doubling, w.initial("A", "f60(k)")))


def test_functions_that_go_deeper_at_each_use(w, decay):
    parts = [w.function(f"f{k}", f"lambda(a, f{k - 1}(a))" if k else "lambda(a, a)") for k in range(501)]
    with pytest.raises(InputError, match="over 100 deep"):
        load_model(w(*decay, *parts, w.initial("A", " + ".join(f"f{k}(1)" for k in range(0, 501, 50)))))


def test_a_fast_reaction(w, decay):
    path = w.edit(as_version_1(w, w(*decay)), "reversible=", 'fast="true" reversible=')
    with pytest.raises(InputError, match="fast reaction"):
        load_model(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-30], "the XML is damaged"),
        (lambda text: "t,y\n0,1\n", "not SBML"),
        (lambda text: "", "not SBML"),
        (lambda text: "<html><p/></html>", 'not SBML: its first element is "html"'),
        (lambda text: '<!DOCTYPE sbml [<!ENTITY a "b">]>' + text, "DOCTYPE"),
        (lambda text: text.replace("level3/version2/core", "level1"), "Level 1"),
        (lambda text: text.replace("kineticLaw", "kineticLow"), "not valid SBML"),
        (lambda text: text.replace('value="0.5"', 'value="0,5"'), "not valid SBML"),
        (lambda text: text.replace("<ci> k </ci>", "<cn>1,5</cn>"), 'cn "1,5" is not a number'),
        (lambda text: text.replace("<ci> k </ci>", '<cn type="integer" base="2">101</cn>'), "in base 10"),
        (lambda text: text.replace("<times/>", "<times/> 5"), 'text "5" in a formula'),
        (lambda text: re.sub(r"<math (.*)>\s*<apply>", r"<apply \1>", text).replace("</math>", ""), "inside a math"),
        (lambda text: text.replace("<ci> k </ci>", "<plus/>"), '"apply" that ends here holds "times, .*plus'),
        (lambda text: text.replace("<times/>", "<times><cn>2</cn></times>"), '"times" that ends here holds "cn"'),
        (lambda text: text.replace("<times/>", "<gcd/>"), "not valid SBML|not supported"),
        (lambda text: text.replace("<ci> k </ci>", "<apply><minus/>" * 500 + "</apply>" * 500), "nested over"),
        (lambda text: text.replace("<ci> k </ci>", "<ci>k</ci>" * 6000), "terms in a row"),
    ],
)
def test_damage(w, decay, nsfd, damage, message):
    path = w(*decay)
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        load_model(path)
    done = nsfd("solve", path, "--until", 1)
    assert done.status == 2 and path.name in done.err


@pytest.mark.parametrize(
    "formula",
    [
        "<apply><log/><cn>8</cn><logbase><cn>2</cn></logbase></apply>",
        "<apply><root/><cn>8</cn><cn>3</cn></apply>",
        "<apply><root/><degree><cn>3</cn></degree></apply>",
        "<apply><plus/><degree><cn>3</cn></degree><cn>8</cn></apply>",
        "<apply><apply><plus/><cn>1</cn></apply><cn>8</cn></apply>",
        "<piecewise><otherwise><cn>1</cn></otherwise><otherwise><cn>2</cn></otherwise></piecewise>",
    ],
)
def test_mathml_out_of_place(w, decay, formula):
    path = w.edit(w(*decay), "<ci> k </ci>", formula)
    with pytest.raises(InputError, match=r"line \d+: the MathML .* that ends here holds"):
        load_model(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(w, decay, encoding):
    path = w(*decay, name="Müller")
    declaration = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\r\n'
    path.write_bytes((declaration + path.read_text(encoding="utf-8")).encode(encoding))
    assert load_model(path).name == "Müller"


def test_size(w, decay):
    with pytest.raises(InputError, match="larger than the limit"):
        load_model(w(*decay, inside=" " * screening.MAX_BYTES))


@pytest.mark.parametrize(("package", "required"), [("qual", "true"), ("unheard", "true"), ("fbc", "false")])
def test_packages(w, decay, package, required):
    root = f'xmlns:p="{PACKAGES}/{package}/version1" p:required="{required}"'
    with pytest.raises(InputError, match=f'package "{package}" is not supported'):
        load_model(w(*decay, root=root, inside="<p:listOfObjectives/>" * (required == "false")))


def test_layouts_and_notes_are_ignored(w, decay):
    root = f'xmlns:layout="{PACKAGES}/layout/version1" layout:required="false"'
    inside = "<layout:listOfLayouts><layout:odd/></layout:listOfLayouts><notes><p>é</p></notes><annotation/>"
    assert load_model(w(*decay, root=root, inside=inside)).states == ("A", "B")


def test_without_libsbml_installed(w, decay, monkeypatch):
    path = w(*decay)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match="pip install python-libsbml"):
        load_model(path)


def test_a_submodel_from_the_same_folder(w, decay):
    inner = w(*decay, file="inner.xml")
    outer = including(w, "inner.xml")
    assert solve(outer, (0, 2))["one__A"][-1] == pytest.approx(3 / np.e, rel=1e-5)
    w.edit(inner, "0.5", "0.25")
    assert load_model(outer).parameters["one__k"] == 0.25


@pytest.mark.parametrize(
    "source", ["../outside.xml", "link.xml", "{whole}", "file://{whole}", "urn:miriam:x", "near.xml"]
)
def test_no_file_outside_the_folder(w, decay, tmp_path, source):
    outside = w(*decay, file="outside.xml")
    (tmp_path / "own").mkdir()
    with contextlib.suppress(OSError):
        (tmp_path / "own" / "link.xml").symlink_to(outside)
    if source == "link.xml" and not (tmp_path / "own" / source).is_symlink():
        pytest.skip("needs symbolic links")
    including(w, "../outside.xml", "own/near.xml")
    with pytest.raises(InputError, match="outside the model's own folder"):
        load_model(including(w, source.format(whole=outside), "own/model.xml"))


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: re.sub(r"\bcomp(?=[:=])", "c", text),
        lambda text: re.sub(r"<(/?)(sbml|model)\b", r"<\1s:\2", text).replace("xmlns=", "xmlns:s="),
        lambda text: text.replace("xmlns:comp", f'xmlns:c="{PACKAGES}/comp/version1" xmlns:comp'),
    ],
)
def test_submodels_under_any_prefix(w, decay, respell):
    w(*decay, file="inner.xml")
    outer = including(w, "inner.xml")
    outer.write_text(respell(outer.read_text()).replace('name="test"', 'name="a &amp; &lt;b&gt; &quot;c\'"'))
    assert solve(outer, (0, 2))["one__A"][-1] == pytest.approx(3 / np.e, rel=1e-5)
    assert load_model(outer).name == "a & <b> \"c'"


@pytest.mark.parametrize("declared", [COMP.replace("comp/version1", "comp/version2").replace("true", "false"), ""])
def test_submodels_that_libsbml_would_ignore(w, decay, declared):
    inside = submodels("other", "one").replace(">", ">" if declared else f" {COMP.split()[0]}>", 1)
    with pytest.raises(InputError, match='package "comp" is read only as'):
        load_model(w(*decay, root=declared, inside=inside))


def test_an_external_model_of_another_version(w, decay):
    as_version_1(w, w(*decay[:-1], file="inner.xml"))
    with pytest.raises(InputError, match=r'"inner\.xml" is Level 3 Version 1'):
        load_model(including(w, "inner.xml"))


def test_submodels_that_expand_without_limit(w):
    with pytest.raises(InputError, match="holds itself"):
        load_model(including(w, "self.xml", "self.xml"))
    levels = (w.tag("comp:modelDefinition", submodels(f"d{k + 1}", "a", "b") * (k < 30), id=f"d{k}") for k in range(31))
    after = w.tag("comp:listOfModelDefinitions", "".join(levels))
    with pytest.raises(InputError, match="submodels expand to"):
        load_model(w(root=COMP, inside=submodels("d0", "top"), after=after))
