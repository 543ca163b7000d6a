"""A plain sentence as LaTeX, with the mathematics in it set as mathematics."""

from __future__ import annotations

import re
from collections.abc import Callable

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_NAME = r"[^\W\d]\w*(?:\[[^\]]*\])?"
_END = r"(?![\w(\[*/^]|\.\d)"
_TERM = rf"(?:{_NUMBER}\*)?{_NAME}{_END}"
_FACTOR = rf"\(*(?:{_NUMBER}|{_NAME})\)*(?:\^\d)?"
_FORMULA = rf" = {_FACTOR}(?:(?:[*/]| [-+] ){_FACTOR})+{_END}"
_VALUES = rf" = {_NUMBER}(?:, {_NUMBER}(?![\w.]*\s*=))*"
_FORMS = (
    rf"{_TERM}(?: [-+] {_TERM})+(?:{_FORMULA}|{_VALUES}| = {_TERM})?",  # 52*S + 52*E = b/mu
    rf"{_NAME}(?:{_FORMULA}|{_VALUES})",  # h = 0.1, 0.2
    r"\d+(?:\.\d+)?e[-+]\d+\b",  # 1e+09
    r"h \+ O\(h\^2\)",
    r"(?:h/2|h|dx)(?![\w'])",
)
_MATH = re.compile(rf"(?<![\w.*/^'])(?:{'|'.join(_FORMS)})")
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|(?P<name>[^\W\d]\w*)(?P<labels>\[[^\]]*\])?|(?P<times>\*(?=\d))|\*|, ")
_SPECIAL = {"rtol": r"\mathrm{rtol}", "dx": r"\Delta x", "*": r"\,", ", ": "$, $"}


def typeset(text: str, escape: Callable[[str], str], symbol: Callable[[str], str]) -> str:
    """`escape` gives the LaTeX for a word, and `symbol` that for a name in a formula."""

    def words(part: str) -> str:
        return " ".join(map(escape, part.split(" ")))

    def token(found: re.Match[str]) -> str:
        if found["times"]:
            return r" \cdot "
        if found[0] in _SPECIAL:
            return _SPECIAL[found[0]]
        if found["number"]:
            return with_power_of_ten(found[0])
        return symbol(found["name"]) + (rf"\mbox{{{escape(found['labels'])}}}" if found["labels"] else "")

    parts, at = [], 0
    for found in _MATH.finditer(text):
        parts += [words(text[at : found.start()]), f"${_TOKEN.sub(token, found[0])}$"]
        at = found.end()
    return "".join([*parts, words(text[at:])])


def with_power_of_ten(number: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", re.sub(r"e\+00\b", "", number))
    return re.sub(r"(?<![\d.])1 \\cdot ", "", text)
