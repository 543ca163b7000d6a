"""The pages on the commands and the Python API are current, and the docstrings behind them are whole and true."""

import doctest
import inspect
import re

import pytest

import nsfd_core
from docs.tools import reference

PUBLIC = dict(reference.public_objects())


def test_the_stored_pages_are_current():
    for path, page in reference.pages().items():
        assert path.read_text(encoding="utf-8") == page, "run `make pages`"


def test_an_option_is_listed_with_its_choices():
    assert "\n- `--repeats keep|sum`: " in reference.pages()[reference.FOLDER / "commands.md"]


def test_the_page_has_every_exported_name_and_every_method_that_the_guides_call():
    assert set(nsfd_core.__all__) <= PUBLIC.keys()
    guides = "".join(page.read_text(encoding="utf-8") for page in reference.FOLDER.parent.glob("*.md"))
    methods = {name for item in PUBLIC.values() if inspect.isclass(item) for name in vars(item) if name[0] != "_"}
    assert methods & set(re.findall(r"\.(\w+)\(", guides)) <= {name.partition(".")[2] for name in PUBLIC}


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_arguments_result_and_an_example_that_runs(name, examples, monkeypatch):
    item, sections = PUBLIC[name], reference.sections(PUBLIC[name])
    described = re.findall(r"\w+", " ".join(re.findall(r"^(\S.*?): ", sections.get("Args", ""), re.MULTILINE)))
    assert {parameter.name for parameter in reference.parameters(item)} <= set(described)
    assert inspect.isclass(item) or "Returns" in sections or item.__annotations__["return"] == "None"
    if name.endswith(".to_frame"):
        pytest.importorskip("pandas")
    monkeypatch.chdir(examples.parent)
    example = doctest.DocTestParser().get_doctest(sections["Example"], {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted and not result.failed
