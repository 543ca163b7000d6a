import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from nsfd_core import InputError
from reproduce.frame.drawing import draw, fault
from reproduce.frame.figures import Curve, Field, Panel
from reproduce.frame.folder import changes, differences
from reproduce.frame.report import Report
from reproduce.frame.stored import read_claims
from reproduce.frame.tables import Table

WRITTEN = ["README.md", "claims.json", "ours.csv", "figure1.png", "timing.md", "timing_table3.csv"]


def toy(scale=1.0, seconds=1.0, table="ours"):
    """Each number lies half way between two roundings, so the least noise changes what would be stored."""
    report = Report("toy", "Authors", "Title", "subject")
    note = f"It is {1.235 * scale:.3g}."
    claim = report.number("x", "Table 1", "x is 1.23.", "1.23", 1.2345678905 * scale, note=note)
    report.holds("sign", "Section 2", "x is positive.", scale > 0, note="By its sign.")
    report.measured("speed", "Table 3", "It is fast.")
    report.finding("It holds.", claim)
    report.table(table, "Caption.", ["name", "value"], [["a", 0.125 * scale]], digits=2)
    t = np.linspace(0, 1, 50)
    report.figure(1, "Caption.", Panel("t", "y", [Curve(t, scale * np.exp(-t), "euler")]))
    report.timing(lambda: Table("table3", "Caption.", ["seconds"], [[seconds]]))
    return report


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return changes(toy(1 - 1e-13), tmp_path_factory.mktemp("empty"))


@pytest.fixture
def folder(files, tmp_path):
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def test_what_a_paper_writes(files):
    assert set(files) == set(WRITTEN)
    record = json.loads(files["claims.json"])
    assert (record["format"], record["paper"]) == (1, "toy")
    assert record["claims"][0] == {
        "id": "x",
        "source": "Table 1",
        "quote": "",
        "statement": "x is 1.23.",
        "published": 1.23,
        "computed": 1.23456789,
        "tolerance": 0.005,
        "verdict": "reproduced",
        "note": "It is 1.23.",
    }


def test_another_machine_changes_only_the_timings(folder, files):
    elsewhere = toy(1 + 1e-13, seconds=7.0)
    assert elsewhere.tables["ours"].csv().encode() != files["ours.csv"]
    assert differences(elsewhere, folder) == []
    assert set(changes(elsewhere, folder)) == {"timing.md", "timing_table3.csv"}


def test_windows_line_ends_are_no_difference(folder, files):
    for name in ("README.md", "claims.json", "ours.csv"):
        (folder / name).write_bytes(files[name].replace(b"\n", b"\r\n"))
    assert differences(toy(), folder) == []


def test_changed_code_shows_in_every_file(folder):
    named = {line.split()[0] for line in differences(toy(1.1), folder)}
    assert named == {"claims.json", "ours.csv", "README.md", "figure1.png"}


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("claims.json", "1.23456789", "1.234568", "for x, the computed"),
        ("claims.json", "1.23456789", "NaN", "for x, the computed"),
        ("claims.json", "1.23456789", "null", "for x, the computed"),
        ("claims.json", '"published": 1.23', '"published": 1.24', "the published"),
        ("claims.json", "0.005", "0.05", "the tolerance"),
        ("claims.json", '"verdict": "reproduced"', '"verdict": "refuted"', "the verdict"),
        ("claims.json", '"id": "sign"', '"id": "other"', "lacks the claim sign"),
        ("claims.json", '"id": "sign"', '"id": "other"', "has the claim other"),
        ("claims.json", "By its sign", "By magic", "the note"),
        ("claims.json", "It holds", "It fails", '"findings"'),
        ("claims.json", '"format": 1', '"format": 2', "format 1"),
        ("claims.json", '"claims": [', '"claims": [3, ', "damaged"),
        ("ours.csv", "0.12", "0.11", "line 2, column 'value'"),
        ("ours.csv", "0.12", "word", "line 2, column 'value'"),
        ("ours.csv", "a,0.12\n", "", "other rows"),
        ("README.md", "| 0.12 |", "| 0.13 |", "differs, first in line"),
        ("README.md", "Caption.\n", "Caption.\n\nMore.\n", "differs, first in line"),
    ],
)
def test_an_edit_is_found_and_repaired_without_loss(folder, name, old, new, message):
    text = (folder / name).read_text(encoding="utf-8")
    assert old in text
    (folder / name).write_text(text.replace(old, new), encoding="utf-8")
    assert any(line.startswith(name) and message in line for line in differences(toy(), folder))
    if name == "claims.json" and read_claims(folder):
        assert name in changes(toy(), folder)
    else:
        with pytest.raises(InputError, match=f"holds {name}, which this program did not write"):
            changes(toy(1 - 1e-13), folder)
        (folder / name).unlink()
        assert name in changes(toy(1 - 1e-13), folder)


@pytest.mark.parametrize("name", ["README.md", "claims.json", "ours.csv", "figure1.png", "timing.md"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "zeroed", "folder"])
def test_a_missing_or_damaged_file_is_found(folder, files, name, damage):
    path, half = folder / name, files[name][: len(files[name]) // 2]
    path.unlink()
    if damage == "folder":
        path.mkdir()
    elif damage != "missing":
        path.write_bytes({"empty": b"", "cut": half, "zeroed": half + bytes(len(half))}[damage])
    assert [line.split()[0] for line in differences(toy(), folder)] == [name]


def test_only_a_file_of_an_earlier_run_is_removed(folder):
    (folder / "notes.csv").write_text("mine")
    record = json.loads((folder / "claims.json").read_bytes())
    (folder / "claims.json").write_text(json.dumps(record | {"files": [*record["files"], "../outside.csv"]}))
    assert [name for name, content in changes(toy(table="renamed"), folder).items() if content is None] == ["ours.csv"]


def test_every_kind_of_panel_is_drawn_and_recognised():
    def figure(tiny=1e-30, noise=1e-16, label="a", height=1.0):
        x = np.arange(3.0)
        panels = [
            Panel("x", "y", [Curve(x, [1, 1e-9, tiny], label), Curve(x, [0, -1, np.nan], "b")], yscale="log"),
            Panel("x", "y", [Curve(x, [1, 1e300, -np.inf], "b"), Curve(x, x * noise, noisy=True)], ylim=(0, 2)),
            Panel("x", "y", field=Field(x, x, height * np.eye(3), "u")),
        ]
        return Report("toy").figure("all", "Caption.", *panels)

    stored = draw(figure())
    assert np.asarray(Image.open(io.BytesIO(stored))).std() > 10
    assert fault(figure(noise=-3e-16), stored) is None
    assert fault(figure(tiny=1e-29), stored) == fault(figure(height=1.01), stored) == "shows other data"
    assert fault(figure(label="c"), stored) == "has other panels, labels or curves"


@pytest.mark.parametrize("earlier", [False, True], ids=["in a new folder", "among results"])
@pytest.mark.parametrize("name", WRITTEN)
def test_a_file_of_the_users_is_never_replaced(folder, tmp_path_factory, name, earlier):
    place = folder if earlier else tmp_path_factory.mktemp("new")
    (place / name).write_text("name,value\nmine,1\n")
    with pytest.raises(InputError, match=name):
        changes(toy(1.1), place)


def test_its_own_files_are_replaced_whatever_their_line_ends(folder, files):
    for name in files.keys() - {"figure1.png"}:
        (folder / name).write_bytes(files[name].replace(b"\n", b"\r\n"))
    assert set(changes(toy(1.1, seconds=2.0), folder)) == set(files)


def test_an_edited_table_is_not_removed(folder):
    (folder / "ours.csv").write_text("name,value\nmine,1\n")
    assert None not in changes(toy(table="renamed"), folder).values()


@pytest.fixture
def vectors(folder):
    files = changes(toy(), folder, ["pdf", "svg"])
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return files


def test_vector_figures_are_fit_to_print_and_the_same_each_time(folder, vectors):
    assert "figure1.png" not in vectors
    assert ElementTree.fromstring(vectors["figure1.svg"]).tag.endswith("svg")
    assert vectors["figure1.pdf"].startswith(b"%PDF") and b"/Type3" not in vectors["figure1.pdf"]
    assert b"<image" not in vectors["figure1.svg"] and b"/Subtype /Image" not in vectors["figure1.pdf"]
    assert changes(toy(), folder, ["pdf", "svg"]) == vectors


def test_a_vector_figure_follows_its_png(folder, vectors):
    assert "figure1.svg" not in changes(toy(), folder)
    (folder / "figure1.svg").write_bytes(vectors["figure1.svg"].replace(b"\n", b"\r\n"))
    assert {"figure1.pdf", "figure1.svg"} < set(changes(toy(1.1), folder))
    bare = toy()
    del bare.figures["figure1"]
    assert [changes(bare, folder)[f"figure1.{kind}"] for kind in ("png", "pdf", "svg")] == [None] * 3


@pytest.mark.parametrize("kind", ["pdf", "svg"])
@pytest.mark.parametrize("edit", [lambda content: content + b" ", lambda content: b"mine"], ids=["edited", "replaced"])
def test_a_users_vector_figure_is_kept(folder, vectors, kind, edit):
    name = f"figure1.{kind}"
    (folder / name).write_bytes(edit(vectors[name]))
    assert name not in changes(toy(1.1), folder)
    with pytest.raises(InputError, match=name):
        changes(toy(), folder, [kind])
