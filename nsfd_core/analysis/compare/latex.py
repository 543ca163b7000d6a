"""A comparison as LaTeX tables that fit the page, and need no package."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence

from nsfd_core.analysis.compare.rows import ComparisonRow
from nsfd_core.analysis.compare.tables import cells_of
from nsfd_core.analysis.derive.latex import escape, name_to_latex, typeset, with_power_of_ten
from nsfd_core.analysis.derive.notation import printable, wrapped

_LONGEST_CAPTION = 66  # the characters that fit on one line of an article after "Table 1:"
_MOST_LINES = 28  # the most lines in one table, which leaves room on its page for the notes
_LONGEST_NAME = 24  # a longer method name goes above its rows, and not beside them
_MOST_COLUMNS = 6  # with more columns than this, method names also go above their rows
# The table is set in each of these in turn, until it is no wider than the text.
_SIZES = (
    r"\small\tabcolsep=5pt",
    r"\footnotesize\tabcolsep=4pt\medmuskip=1mu",
    r"\scriptsize\tabcolsep=3pt\medmuskip=0mu",
    r"\tiny\tabcolsep=2pt\medmuskip=0mu",
)


def as_latex(title: str, rows: Sequence[ComparisonRow], remarks: Sequence[str]) -> str:
    """The comparison as one or more tables. The timings are left out, since they differ from run to run."""
    (header, *body), notes = cells_of(rows, omit=["seconds"])
    caption, _, extrapolated = printable(title).partition(", with Richardson")
    remarks = [*([f"{printable(title)}."] if len(caption) > _LONGEST_CAPTION else []), *remarks, *notes]
    if len(caption) > _LONGEST_CAPTION:
        caption = textwrap.shorten(caption.rpartition(" from t = ")[0], _LONGEST_CAPTION, placeholder=" ...")
    elif extrapolated and len(caption) + 14 <= _LONGEST_CAPTION:
        caption += ", extrapolated"
    beside = len(header) - 1 <= _MOST_COLUMNS and all(len(line[0]) <= _LONGEST_NAME for line in body)
    pages = list(_pages(body, beside))
    return "".join(
        _table("Continued" if k else caption, header, page, beside, remarks if page is pages[-1] else ())
        for k, page in enumerate(pages)
    )


def _pages(body: list[list[str]], beside: bool) -> Iterator[list[list[str]]]:
    page: list[list[str]] = []
    for line in body:
        page.append(line)
        if len(page) + (not beside) * len({row[0] for row in page}) >= _MOST_LINES:
            yield page
            page = []
    yield from [page] if page else []


def _table(caption: str, header: list[str], body: list[list[str]], beside: bool, notes: Sequence[str]) -> str:
    titles = [r"$h$" if title == "h" else title for title in header[not beside :]]
    lines = [" & ".join(titles) + r" \\"]
    for name, group in itertools.groupby(body, lambda line: line[0]):
        lines.append(r"\hline")
        if not beside:
            shown = escape(textwrap.shorten(name, _LONGEST_CAPTION, placeholder=" ...") if " " in name else name)
            lines.append(rf"\multicolumn{{{len(titles)}}}{{l}}{{\textit{{{shown}}}}} \\")
        for k, (_, *cells) in enumerate(group):
            first = [f"{{{escape(name)}}}" * (k == 0)] * beside
            lines.append(" & ".join([*first, *map(_cell, cells)]) + r" \\")
    columns = "l" * beside + "r" * (len(header) - 1)
    below = [r"\par\smallskip", r"\parbox{\linewidth}{\footnotesize", wrapped(_prose(" ".join(notes)), "") + "}"]
    return "\n".join([
        r"\begin{table}", r"\centering", rf"\caption{{{_prose(caption)}.}}".replace("....", "..."),
        r"\renewcommand{\arraystretch}{1.2}",  # without this, exponents touch the rules
        rf"\def\nsfdrows{{\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}}",
        rf"\sbox0{{{_SIZES[0]}\nsfdrows}}",
        *(rf"\ifdim\wd0>\linewidth \sbox0{{{size}\nsfdrows}}\fi" for size in _SIZES[1:]),
        r"\smallskip\usebox0", *(below if notes else []), r"\end{table}", "",
    ])  # fmt: skip


def _cell(text: str) -> str:
    return f"${with_power_of_ten(text)}$" if re.fullmatch(r"[-+<\d.e ]+", text) else text


def _prose(text: str) -> str:
    return typeset(printable(text), escape, name_to_latex)
