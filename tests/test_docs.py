"""The README and the manual say what the product does.

Every `sh` block of a page is run, and then its `python` blocks as one program, beside a copy of examples/. A `toml` or
`csv` block whose first line is `# name.toml` or `# name.csv` is saved under that name first. A `console` block is not
run. A `text` block is output: its words must have been printed, in order, where `...` stands for any that are left out.
Each picture is one that the page's own examples draw, and `make pictures` copies them to docs/pictures.
"""

import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
WORD = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?|[A-Za-z_]\w*|[^\s-]")


def blocks(page, *kinds):
    return [text for kind, text in FENCED.findall(page.read_text(encoding="utf-8")) if kind in kinds]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    slugs = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
    return slugs | set(re.findall(r'<a id="([^"]+)">', prose(page)))


def same_word(shown, printed):
    """The last digits of a number, and an error at the level of rounding, differ between processors."""
    try:
        return shown == printed or math.isclose(float(shown), float(printed), rel_tol=2e-3, abs_tol=1e-13)
    except ValueError:
        return False


def missing_from(output, shown):
    """The first stretch of `shown` that is not in the output, if any."""
    printed, at = WORD.findall(output), 0
    for stretch in shown.split("..."):
        words = WORD.findall(stretch)
        places = range(at, len(printed) - len(words) + 1)
        at = next((k for k in places if all(same_word(word, printed[k + j]) for j, word in enumerate(words))), None)
        if at is None:
            return stretch
        at += len(words)
    return None


def run_examples(page, folder):
    for text in blocks(page, "toml", "csv"):
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", text):
            (folder / named[1]).write_text(text[named.end() :], encoding="utf-8")
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    programs = {"python": f'"{sys.executable}"', "nsfd": f'"{sys.executable}" -m nsfd_core.cli'}
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    settings = {"shell": True, "cwd": folder, "env": os.environ | {"PYTHONPATH": path, "PYTHONIOENCODING": "utf-8"}}
    output = ""
    for line in [*"".join(blocks(page, "sh")).replace("\\\n", " ").splitlines(), "python page.py"]:
        program, _, rest = re.sub(r"\s+# .*", "", line).partition(" ")
        if program:
            done = subprocess.run(f"{programs[program]} {rest}", capture_output=True, encoding="utf-8", **settings)
            a_check_failed = rest.startswith("audit ") and done.returncode == 1 and not done.stderr
            assert done.returncode == 0 or a_check_failed, done.stderr
            output += done.stdout + done.stderr
    return output


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python", "sh", "text")], ids=lambda page: page.name)
def test_examples_print_and_draw_what_the_page_shows(page, examples, tmp_path):
    if any(".xml" in block for block in blocks(page, "python", "sh")):
        pytest.importorskip("libsbml")
    shutil.copytree(examples, tmp_path / "examples", copy_function=shutil.copyfile)  # Wine lacks what copy2 calls
    output = run_examples(page, tmp_path)
    for name in re.findall(r"pictures/([\w-]+\.png)\)", prose(page)):
        assert (tmp_path / name).exists(), f"no example draws {name}"
        if os.environ.get("REDRAW_PICTURES"):
            shutil.copyfile(tmp_path / name, ROOT / "docs" / "pictures" / name)
    for shown in blocks(page, "text"):
        assert missing_from(output, shown) is None, output


def test_output_that_was_not_printed_is_noticed():
    assert missing_from("R0 = 2.50001\nIt is stable.", "R0 = 2.5 ... stable.") is None
    assert missing_from("R0 = 2.6\nIt is stable.", "R0 = 2.5 ... stable.") == "R0 = 2.5 "
    assert missing_from("It is stable. R0 = 2.5", "R0 = 2.5 ... stable.") == " stable."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub("`.*?`", "", prose(page))):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_links_into_released_pages_keep_working():
    for line in (ROOT / "tests" / "released" / "anchors.txt").read_text(encoding="utf-8").splitlines():
        path, *released = line.split()
        assert set(released) <= anchors(ROOT / path), path
