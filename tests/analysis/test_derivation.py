import re
from pathlib import Path

import pytest

from nsfd_core import Model, derive, load_model, solve
from nsfd_core.analysis.derive.derivation import ModelWriter, NsfdWriter, breakpoints
from nsfd_core.analysis.derive.latex import Latex, name_to_latex, to_latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.parser import parse
from nsfd_core.model.files import catalog_names

EXAMPLES = Path(__file__).parents[2] / "examples"
SHIPPED = [*catalog_names(), *sorted(p for p in EXAMPLES.glob("*.toml") if "[initial]" in p.read_text("utf-8"))]
AWKWARD = Model(
    [
        "S_1 -> S1 : (h if 1 < t < 2 else phi)*S_1^2",
        "S1 + n -> 2 β : beta*w_1*S1*n/(1 + 1e-7*sqrt(n))",
        "β -> : 2/3*a_b_c*abs(S_1_next - pi)*exprel(_x)",
    ],
    initial={"S_1": 1, "S1": 1, "n": 1, "β": 0},
    parameters=dict.fromkeys(["h", "phi", "beta", "w_1", "a_b_c", "S_1_next", "_x"], 1),
    events=[{"at": 1, "set": {"n": "0"}}],
    name="50% of $5 & #1 \\input{x} ~^_ <β>\n\\end{document}",
)


def sections(model):
    """The derivation of nsfd on one line, without the audit's checks, which are slow."""
    system, write = model.system, Plain(model.system)
    writer = NsfdWriter(ModelWriter(system, write), None, Stages(system.piecewise))
    parts = [*writer.sections(), *breakpoints(system, write)]
    return " ".join(" ".join(parts).split())


def test_rsv_reads_as_mickens_and_washington(nsfd, tmp_path):
    text = nsfd("derive", "rsv").out
    assert "(S + I + R)' = mu - mu*(S + I + R)" in text
    differences = "".join(f'{x} = "{side}"\n' for x, side in re.findall(r"\((\w)_next - \w\)/phi = (.*)", text))
    path = tmp_path / "printed.toml"
    path.write_text(f'denominator = "{re.search(r"  phi = (.*)", text)[1]}"\n[differences]\n{differences}')
    printed, published = (solve("rsv", (0, 3), method, h=0.1).y for method in (path, "mickens-washington"))
    assert printed == pytest.approx(published, rel=1e-11)


def test_each_population_has_its_own_denominator():
    text = sections(load_model(EXAMPLES / "vector_host.toml"))
    for line in ("phi1 = (exp(muh*h) - 1)/muh", "phi2 = (exp(muv*h) - 1)/muv", "(Rh_next - Rh)/phi1", "Iv)/phi2"):
        assert line in text


def test_the_pairing_is_explained():
    assert "pairs their terms into new flows" in sections(load_model(EXAMPLES / "births.toml"))
    assert "pairs their terms into new flows" not in sections(load_model("rsv"))
    text = sections(load_model("covid-sir"))
    assert "inflows or outflows. -> S : b" in text
    assert re.search("continues when its source is empty.* S_fed.* are S -> I : k ", text)


def test_no_denominator_is_exact_where_an_inflow_depends_on_the_states():
    text = sections(Model(["-> N : 2*N", "N -> : N"], initial={"N": 1}))
    assert "an inflow depends on the states" in text and "phi = h" in text


def test_the_scheme_takes_no_name_that_the_model_has():
    text = sections(AWKWARD)
    for name in ("step.phi = step.h", "w_1_ = min(", "S_1_next_ =", "h if 1 < t and t < 2 else phi", "each event"):
        assert name in text
    names = Latex(AWKWARD.system).names
    assert len(set(names.values())) == len(names)


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta", r"\beta"),
        ("λ", r"\lambda"),
        ("Λ2", r"\Lambda_{2}"),
        ("b0", "b_{0}"),
        ("muh", r"\mu_{h}"),
        ("N_host", r"N_{\textit{host}}"),
        ("k_beta", r"k_{\beta}"),
        ("phase", r"\textit{phase}"),
        ("dose2", r"\textit{dose}_{2}"),
        ("_x", r"\textit{\_x}"),
    ],
)
def test_names(name, latex):
    assert name_to_latex(name) == latex


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("-(a + b)*c", r"\left(-\left(a + b\right)\right)\,c"),
        ("(a/b)^c", r"\left(\frac{a}{b}\right)^{c}"),
        ("(a^b)^c", r"\left(a^{b}\right)^{c}"),
        ("a*2*3e-7", r"a \cdot 2 \cdot 3 \cdot 10^{-7}"),
        ("2*(a/3)", r"2\,\frac{a}{3}"),
        ("a*(1/3)", r"a \cdot \tfrac{1}{3}"),
    ],
)
def test_brackets_and_numbers(text, latex):
    letters = {name: symbol(name) for name in "abc"}
    assert to_latex(parse(text, letters), {node: name for name, node in letters.items()}) == latex


def test_users_text_is_escaped():
    title = derive(AWKWARD).latex().splitlines()[1]
    assert r"50\% of \$5 \& \#1 \textbackslash{}input\{x\}" in title and r"\end" not in title


@pytest.mark.parametrize("source", SHIPPED, ids=lambda source: Path(source).stem)
def test_every_state_has_its_equation(source, nsfd):
    text, latex = (nsfd("derive", source, *flags).out for flags in ([], ["--latex"]))
    for state in load_model(source).system.naming.blocks["state"]:
        assert re.search(rf"\({state}_(next|mid)(\[\w+\])? - {state}(_mean)?(\[\w+\])?\)/phi", text)
        assert rf"\frac{{{name_to_latex(state)}^" in latex


def test_the_latex_compiles(pdflatex):
    body = "".join(derive(model).latex() for model in [*SHIPPED, AWKWARD])
    body += "".join(derive(model, f"pesn{k}").latex() for model in ("covid-sir", AWKWARD) for k in (1, 2, 3))
    body += derive("covid-sir", "pesn1", denominator="2*h").latex()
    pdflatex(body)


def test_one_form_at_a_time(nsfd):
    assert nsfd("derive", "rsv", "--latex", "--python").status == 2
    assert "b0=37.0" in nsfd("derive", "rsv", "--python", "--set", "b0=37").out
