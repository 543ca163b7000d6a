import pickle

import pytest

from nsfd_core import InputError, Model, load_model, solve

SIR = """\
flows = ["S -> I : beta*S*I/N", "I -> R : gamma*I"]
[parameters]
N = 100
beta = 0.5
gamma = "1/10"
[initial]
S = "N - 1"
I = 1
R = 0
"""


@pytest.fixture
def load(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "sir.toml").write_bytes(text.encode(encoding))
        return load_model(tmp_path / "sir.toml")

    return saved


def end(model):
    return solve(model, (0, 20), "nsfd", h=1).y[:, -1].tolist()


def test_an_initial_value_follows_its_parameters_until_it_is_set(load):
    model = load(SIR)
    assert model.parameters == {"N": 100, "beta": 0.5, "gamma": 0.1}
    assert model.replace({"N": 50}).initial == {"S": 49, "I": 1, "R": 0}
    assert model.replace(initial={"S": 7}).replace({"N": 50}).initial["S"] == 7
    assert model.initial["S"] == 99


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_windows_files_greek_names_and_pasted_signs(load, encoding):
    text = SIR.replace("beta", "β").replace("gamma", "lambda").replace("N - 1", "N − 1").replace("->", "→")
    text = text.replace('"1/10"', "“1/10”").replace("I = 1", "I\u00a0= 10e−1").replace("\n", "\r\n")
    assert end(load(text, encoding)) == end(load(SIR))


@pytest.mark.parametrize("name", ["pi", "h", "phi", "exp", "math", "if", "not", "y0", "p", "E", "µ", "β₁", "_"])
def test_any_identifier_is_a_name(load, name):
    assert end(load(SIR.replace("beta", name))) == end(load(SIR))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma*I", "gama*I", r'flow 2 \("I -> R : gama\*I"\): unknown name "gama". Did you mean "gamma"\?'),
        ("R = 0\n", "", r'flow 2 .*unknown state "R".*\[initial\]'),
        ("I = 1", "I = -1", "initial value of I is -1"),
        ("I = 1", 'I = "S/2"', "initial value of I.*parameters alone"),
        ("I = 1", "I = true", "not a number"),
        ("0.5", "0,5", "line 4 .*decimal point, not a comma: 0.5"),
        ("0.5", "nan", "parameter beta.*finite"),
        ("0.5", '"2*gamma"', r"parameter beta.*\[let\]"),
        ('"1/10"', "1/10", "line 5 .*in quotes"),
        ("N = 100", "N = 100\nN = 200", "line 4 .*twice"),
        ("N = 100", "N = 100\nS = 1", r'"S" is in \[initial\] and again in \[parameters\]'),
        ("N = 100", "N = 100\nt = 1", "is the time"),
        ("N = 100", "N = " + "[" * 9999, "too deeply nested"),
        ("N = 100", "N = " + "9" * 9999, "too long"),
        ("R = 0", 'R = 0\ninfected = ["I"]', "Move it above"),
        ("[parameters]", "[paramters]", 'Did you mean "parameters"'),
        ("[parameters]", '[let]\na = "b"\nb = "2*a"\n[parameters]', "cycle: a needs b needs a"),
        ("[parameters]", '[equations]\nS = "0"\n[parameters]', "not both"),
        ("flows", "```toml\nflows", "line 1 .*Delete the lines"),
        ("flows", "format = 2\nflows", "reads format = 1"),
        ("flows", 'infected = ["i"]\nflows', 'infected: unknown state "i"'),
        ("R = 0", "R = 0\n[equations]\nS' = 0", "line 11 .*The equation for dS/dt is written S ="),
        ("R = 0", 'R = 0\n[equations]\n"dS/dt" = 0', "not a name.*The equation for dS/dt is written S ="),
        ("[initial]", "[initial", r"line 6 .*as \[table\]"),
        ('"1/10"', '"1/10', "line 5 .*Close the quotes"),
        ('S = "N - 1"\nI = 1\nR = 0', "", "the model has no states"),
        ("I -> R :", "I -> R", 'one "->", then ":"'),
        ("I -> R", "I <- R", 'one "->"'),
        ("I -> R", "I -> I", "changes nothing"),
        ("R = 0", "R = 0\n[[events]]\nat = 1", "event 1: .*its effect"),
        ("R = 0", 'R = 0\n[[events]]\nat = "S"\nset = {S = 1}', "event 1: at: .*parameters alone"),
        ("R = 0", "R = 0\n[[events]]\nat = 1\nevry = 1", 'Did you mean "every"'),
    ],
    ids=lambda item: item[:20],
)
def test_bad_files_name_the_file_the_place_and_a_remedy(load, old, new, message):
    with pytest.raises(InputError, match=rf"sir\.toml: .*{message}"):
        load(SIR.replace(old, new))


def test_unknown_models_and_values():
    with pytest.raises(InputError, match='Did you mean "rsv"'):
        load_model("rvs")
    with pytest.raises(InputError, match="no such file"):
        load_model("nowhere/model.toml")
    with pytest.raises(InputError, match=r"under \[let\]"):
        load_model("rsv").replace({"beta": 1})
    with pytest.raises(InputError, match="under initial"):
        load_model("rsv").replace({"I": 1})


def test_named_parts_that_double_in_size_cost_nothing():
    let = {"a0": "2*u + 1"} | {f"a{k + 1}": f"a{k}*a{k}" for k in range(200)}
    model = Model(equations={"u": "-u/a200"}, let=let, initial={"u": 0})
    assert end(model) == [0]


def test_a_used_model_pickles(examples):
    model = load_model(examples / "pulse.toml")
    assert end(model) == end(pickle.loads(pickle.dumps(model)))
