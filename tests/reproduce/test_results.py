"""The layout, links and ids of the committed results. `python -m reproduce check` compares their values."""

import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from reproduce.frame import papers
from reproduce.frame.stored import read_claims

RESULTS = Path(__file__).parents[2] / "results"
RELEASED = tomllib.loads((Path(__file__).with_name("released") / "ids.toml").read_text(encoding="utf-8"))
PAGES = [RESULTS / "README.md", *(page for paper in papers.names() for page in (RESULTS / paper).glob("*.md"))]
FIRST_SCREEN = 16  # lines


def text(path):
    return path.read_text(encoding="utf-8")


def each_page(test):
    return pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")(test)


@pytest.mark.parametrize("release, name", [(release, name) for release, ids in RELEASED.items() for name in ids])
def test_no_id_of_a_release_vanishes(paper, release, name):
    report, record = paper(name), read_claims(RESULTS / name)
    ids = RELEASED[release][name]
    claims, remarks, retired = ({entry["id"] for entry in record[key]} for key in ("claims", "remarks", "retired"))
    assert (claims, remarks, retired) == (set(report.claims), set(report.remarks), set(report.retired))
    assert set(ids["claims"].split()) - claims - retired == set()
    assert set(ids.get("remarks", "").split()) - claims - remarks - retired == set()


@pytest.mark.parametrize("name", papers.names())
def test_only_an_id_of_a_release_is_retired_and_with_a_reason(name):
    released = {id for ids in RELEASED.values() for text in ids.get(name, {}).values() for id in text.split()}
    assert all(entry["id"] in released and entry["reason"] for entry in read_claims(RESULTS / name)["retired"])


def test_the_first_screen_has_a_sentence_for_each_paper_and_the_four_tables():
    screen = "\n".join(text(RESULTS / "README.md").splitlines()[:FIRST_SCREEN])
    for name in papers.names():
        summary = read_claims(RESULTS / name)["summary"]
        assert summary in screen and summary.endswith(".") and ". " not in summary
    tables = re.findall(r"\]\((\w+)/README.md#table-(\d)\)", screen)
    assert tables == [("chapwanya", "2"), ("conte", "2"), ("conte", "3"), ("gonzalez_parra", "3")]
    for name, number in tables:
        page = text(RESULTS / name / "README.md")
        assert page.index(f"### Table {number}\n") < page.index("## Findings")


def test_the_one_count_is_of_the_findings_listed():
    page = text(RESULTS / "README.md")
    (total,) = re.findall(r"^\| all \|(.*)\|$", page, re.MULTILINE)
    assert sum(map(int, total.split("|"))) == page.count("[evidence]")


@each_page
def test_no_sentence_is_repeated_down_a_page(page):
    prose = re.sub(r"```.*?```|\*\*.*?\*\*|\*[a-z ]+\*:|Note \d+:", "", text(page), flags=re.DOTALL)
    pieces = (piece.strip("->*“” ") for piece in re.split(r"\n| \| |(?<=[.”]) (?![a-z])|: (?=“)", prose))
    counts = Counter(piece for piece in pieces if (piece.endswith(".") and " " in piece) or len(piece.split()) > 8)
    assert counts and [sentence for sentence, count in counts.items() if count > 1 and "|" not in sentence] == []


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page))
    assert links
    for file, anchor in links:
        target = page.parent / (file or page.name)
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
