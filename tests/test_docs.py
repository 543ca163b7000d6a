"""Every `python` and `sh` block in the README and the docs is run, in order, beside a copy of examples/.

A `toml` or `csv` block whose first line is `# name.toml` or `# name.csv` is saved under that name first.
A block marked `console` or `text` is not run.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *kinds):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [text for kind, text in found if kind in kinds]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python", "sh")], ids=lambda page: page.name)
def test_examples_run(page, examples, tmp_path):
    if page.name == "sbml.md":
        pytest.importorskip("libsbml")
    shutil.copytree(examples, tmp_path / "examples")
    for text in blocks(page, "toml", "csv"):
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", text):
            (tmp_path / named[1]).write_text(text[named.end() :], encoding="utf-8")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    programs = {"python": [sys.executable], "nsfd": [sys.executable, "-m", "nsfd_core.cli"]}
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
    for program, *words in filter(None, (shlex.split(line, comments=True) for line in [*lines, "python page.py"])):
        done = subprocess.run(
            [*programs[program], *words], cwd=tmp_path, env=environment, capture_output=True, errors="replace"
        )
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
