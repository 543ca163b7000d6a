"""MkDocs hooks that add the README, the results and the example models to the site.

Pages link to each other by their places in the repository, so that they read as Markdown too. On the site the contents
of docs/ stand at the top, beside those folders, and each link is adjusted for that.
"""

from __future__ import annotations

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent.parent
_BESIDE_DOCS = ("results", "examples", "nsfd_core/catalog")
_RELATIVE_LINK = re.compile(r"\[([^][]*)\]\((?!https?:)([^)#\s]+)([^)]*)\)")


def on_files(files: Files, config: Any) -> Files:
    paths = [ROOT / "README.md", *(path for name in _BESIDE_DOCS for path in sorted((ROOT / name).rglob("*")))]
    for path in filter(Path.is_file, paths):
        files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = posixpath.dirname(page.file.src_uri)
    in_repository = folder if page.file.src_dir == str(ROOT) else posixpath.join("docs", folder)

    def on_site(link: re.Match[str]) -> str:
        text, path, anchor = link.groups()
        target = posixpath.normpath(posixpath.join(in_repository, path))
        if (ROOT / target).is_dir():  # a site has no page for a folder
            return text
        return f"[{text}]({posixpath.relpath(target.removeprefix('docs/'), folder or '.')}{anchor})"

    pieces = re.split(r"(^```.*?^```)", markdown, flags=re.DOTALL | re.MULTILINE)
    pieces[::2] = [_RELATIVE_LINK.sub(on_site, prose) for prose in pieces[::2]]
    return "".join(pieces)
