"""Every `python` and `sh` block in the README and the docs is run, in order, beside a copy of examples/.

A `toml` or `csv` block whose first line is `# name.toml` or `# name.csv` is saved under that name first.
A block marked `console` or `text` is not run.
"""

import os
import re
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
    shutil.copytree(examples, tmp_path / "examples", copy_function=shutil.copyfile)  # Wine lacks what copy2 calls
    for text in blocks(page, "toml", "csv"):
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", text):
            (tmp_path / named[1]).write_text(text[named.end() :], encoding="utf-8")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    programs = {"python": f'"{sys.executable}"', "nsfd": f'"{sys.executable}" -m nsfd_core.cli'}
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
    for line in [*"".join(blocks(page, "sh")).replace("\\\n", " ").splitlines(), "python page.py"]:
        program, _, rest = re.sub(r"\s+# .*", "", line).partition(" ")
        if program and ("| grep" not in rest or shutil.which("grep")):
            command = f"{programs[program]} {rest}"
            done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True)
            assert done.returncode == 0, done.stderr.decode(errors="replace")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
