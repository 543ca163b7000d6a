"""What is checked of a file before libsbml sees it, and of the files that it names."""

from __future__ import annotations

import functools
import html
import os
import re
from typing import NamedTuple
from urllib.parse import unquote
from xml.parsers import expat

from nsfd_core.errors import InputError, located, quoted
from nsfd_core.storage import read_text

MAX_BYTES, MAX_FILES = 20_000_000, 100
MAX_DEPTH, MAX_OPERANDS = 400, 5_000  # libsbml recurses once for each level, and for each term of a sum

_CORE = re.compile(r"http://www\.sbml\.org/sbml/level(\d)(?:/version\d)?(?:/core)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_FOLLOWED = ("comp", "l3v2extendedmath")
_WITHOUT_MATHEMATICS = ("layout", "render", "groups")
_REMARKS = ("notes", "annotation", "annotation-xml", "message")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_WHOLE, _REAL = r"[-+]?[0-9]+", r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# By type and base, with | for a sep. libsbml would read as much as it could of any other, such as the 1 of 1,5.
_NUMBERS = {
    "real10": re.compile(rf"{_REAL}|(?i:[-+]?inf|nan)"),
    "integer10": re.compile(rf"{_WHOLE}(\.0*)?"),
    "e-notation10": re.compile(rf"{_REAL}\s*\|\s*{_WHOLE}"),
    "rational10": re.compile(rf"{_WHOLE}\s*\|\s*{_WHOLE}"),
}
_VALUE = "(?:(?:apply|ci|cn|csymbol|piecewise|semantics|lambda|true|false|pi|exponentiale|infinity|notanumber) )"
# What each element may hold, as names with a space after each, and in words. libsbml goes by position alone: it would
# take the x of <log/> x <logbase> for the base, and a stray <plus/> for 0.
_CONTENT = {
    "math": (f"{_VALUE}?", "one value"),
    "apply": (
        f"(?:log (?:logbase )?|root (?:degree )?){_VALUE}|(?:ci |csymbol |(?!log |root |{_VALUE})\\w+ ){_VALUE}*",
        "one operator, then any logbase of a log or degree of a root, then the operands",
    ),
    "piecewise": ("(?:piece )*(?:otherwise )?", "its pieces, then at most one otherwise"),
    "piece": (f"{_VALUE}{{2}}", "a value and its condition"),
    "lambda": (f"(?:bvar )*{_VALUE}?", "each bvar, then one value"),
    "cn": ("(?:sep )?", "a number"),
    **dict.fromkeys(("otherwise", "logbase", "degree", "bvar", "semantics"), (_VALUE, "one value")),
}
_UTF8 = '<?xml version="1.0" encoding="UTF-8"?>'
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")


class File(NamedTuple):
    """`sources` are the files that it names, each as it is written and as a real path."""

    path: str
    text: str
    sources: tuple[tuple[str, str], ...]


def screened(path: str) -> tuple[File, ...]:
    """The file, and then all that it needs."""
    first = os.path.realpath(path)
    folder = os.path.realpath(os.path.dirname(path))
    texts, files = [(first, read_text(path, MAX_BYTES))], []
    for own, text in texts:
        with located(path if own == first else f"{path}: {os.path.relpath(own, folder)}"):
            text, named = _checked(text)
            beside = folder if own == first else os.path.dirname(own)
            files.append(File(own, text, tuple((name, _inside(name, beside, folder)) for name in named)))
            for _, other in files[-1].sources:
                if all(other != known for known, _ in texts):
                    texts.append((other, read_text(other, MAX_BYTES)))
                if len(texts) > MAX_FILES or sum(len(held) for _, held in texts) > MAX_BYTES:
                    raise InputError(f"the model's files pass the limit of {MAX_FILES}, or {MAX_BYTES:,} bytes in all.")
    return tuple(files)


def _inside(source: str, beside: str, folder: str) -> str:
    name = unquote(re.sub(r"^file:(?!//)", "", source))
    addressed = re.match(r"[A-Za-z][\w+.-]*:|//|\\\\", name) or "\0" in name
    path = "" if addressed else os.path.realpath(os.path.join(beside, name))
    if addressed or os.path.commonpath([path, folder]) != folder:
        raise InputError(
            f"the externalModelDefinition {quoted(source)} is outside the model's own folder, and is not opened. "
            "Put that file beside the model, and give its name as the source."
        )
    if not os.path.isfile(path):
        raise InputError(f"the externalModelDefinition {quoted(source)} is no file. Put it beside the model.")
    return path


@functools.lru_cache(maxsize=8)
def _checked(text: str) -> tuple[str, tuple[str, ...]]:
    """The text as libsbml should have it, and the sources that it names. What has no mathematics is cut out."""
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    data = (_UTF8 + text).encode()
    scan = _Scan(parser := expat.ParserCreate(namespace_separator=" "))
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = scan.start, scan.end
    parser.CharacterDataHandler, parser.buffer_text = scan.text, True
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        what = "the XML is damaged" if scan.begun else "this is not SBML, nor any XML"
        raise InputError(
            f"line {error.lineno}: {what}: {expat.ErrorString(error.code)}. Fetch or export the file again."
        ) from None
    pieces, at = list[bytes](), 0
    for first, last in scan.cuts:
        end = data.index(b">", last) + 1
        pieces += data[at:first], b"\n" * data.count(b"\n", first, end)  # the lines keep their numbers
        at = end
    text = b"".join([*pieces, data[at:]]).decode()
    text = _rewritten(text, scan.core) if scan.has_comp or scan.has_empty_math else text
    return text, tuple(dict.fromkeys(scan.sources))


def _rewritten(text: str, core: str) -> str:
    """The same document, line for line, with the usual prefixes and no empty math. Else libsbml can crash."""
    parser, pieces, line = expat.ParserCreate(namespace_separator=" "), list[str](), 1

    def spelled(name: str) -> str | None:
        """None for what is of a package without mathematics: by now only attributes, and empty elements."""
        space, _, own = name.rpartition(" ")
        if space in ("", core, _MATHML):
            return own
        return f"{_package(space)}:{own}" if _package(space) in _FOLLOWED else None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal line
        given = {own: value for key, value in attributes.items() if (own := spelled(key)) and key != f"{core} units"}
        if not pieces:
            spaces = (key.rpartition(" ")[0] for key in attributes)
            given |= {"xmlns": core} | {f"xmlns:{_package(own)}": own for own in spaces if _package(own) in _FOLLOWED}
        elif tag == f"{_MATHML} math":
            given["xmlns"] = _MATHML
        if name := spelled(tag):
            written = "".join(f' {key}="{html.escape(value)}"' for key, value in given.items())
            pieces.append("\n" * (parser.CurrentLineNumber - line) + f"<{name}{written}>")
            line = parser.CurrentLineNumber

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: pieces.append(f"</{name}>" if (name := spelled(tag)) else "")
    parser.CharacterDataHandler = lambda own: pieces.append(html.escape(own.replace("\n", " ")))
    parser.Parse(text, True)
    return _UTF8 + re.sub(r"<math [^<>]*>\s*</math>", "", "".join(pieces))


def _refuse_doctype(*_: object) -> None:
    raise InputError("it has a DOCTYPE, which SBML does not use, and whose entities are never expanded. Remove it.")


class _Scan:
    def __init__(self, parser: expat.XMLParserType) -> None:
        self.parser, self.begun, self.sources = parser, False, list[str]()
        self.cuts: list[tuple[int, int]] = []  # where the first and the last tag of each begin
        self.aside_at, self.filled = 0, False
        self.open: list[int] = []  # for each element, the operands so far
        self.operands = 0  # in all of those
        self.aside = 0  # the depth of the element without mathematics that is open, if one is
        self.core, self.has_comp, self.has_empty_math = "", False, False
        self.math: list[list[str]] = []  # the MathML elements that are open: the name of each, then of its children
        self.number: tuple[str, list[str]] | None = None  # the type of the cn that is open, and its text

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.open.append(0)
        if len(self.open) > MAX_DEPTH:
            raise InputError(f"its elements are nested over {MAX_DEPTH} deep. Name parts of the formula by rules.")
        if self.aside:
            self.filled = True
            return
        space, _, name = tag.rpartition(" ")
        if not self.begun:
            self.begun, self.core, self.has_comp = True, space, f"{_COMP} required" in attributes
            _check_root(space, name, attributes)
        elif space not in (self.core, _MATHML) and _package(space) in _WITHOUT_MATHEMATICS or name in _REMARKS:
            self.aside, self.aside_at, self.filled = len(self.open), self.parser.CurrentByteIndex, False
        elif space == _MATHML:
            if not self.math and name != "math":
                raise self.fault(f"the MathML {quoted(name)} is not inside a math element. Put one round it.")
            if self.math:
                self.math[-1].append(name)
            self.math.append([name])
            if name == "cn":
                self.number = attributes.get("type", "real") + attributes.get("base", "10"), []
            elif self.number:
                self.number[1].append("|")
            self.open[-2] += 1
            self.operands += 1
            if self.operands > MAX_OPERANDS:
                raise InputError(f"a formula has over {MAX_OPERANDS:,} terms in a row. Name parts of it by rules.")
        elif space != self.core and _package(space) not in _FOLLOWED:
            raise _lacking(space) if space else InputError(f"the element {quoted(name)} is not SBML's. Remove it.")
        elif space != self.core and _package(space) == "comp" and not (space == _COMP and self.has_comp):
            raise self.fault(
                f'the SBML package "comp" is read only as {_COMP}, declared in the sbml element with '
                'comp:required="true". Declare it so.'
            )
        elif name == "externalModelDefinition":
            self.sources += [value for key, value in attributes.items() if key.rpartition(" ")[2] == "source"]

    def text(self, text: str) -> None:
        if self.number:
            self.number[1].append(text)
        elif self.math and not (text.isspace() or self.aside or self.math[-1][0] in ("ci", "csymbol")):
            raise self.fault(f"the text {quoted(text.strip())} in a formula is not MathML. Put it in a ci or a cn.")

    def fault(self, message: str) -> InputError:
        return InputError(f"line {self.parser.CurrentLineNumber}: {message}")

    def check_content(self, name: str, *children: str) -> None:
        pattern, words = _CONTENT.get(name, ("", "no element, or use only SBML's MathML"))
        if not re.fullmatch(pattern, "".join(f"{child} " for child in children)):
            held = quoted(", ".join(children)) if children else "nothing"
            raise self.fault(f"the MathML {quoted(name)} that ends here holds {held}. Give it {words}.")

    def end(self, tag: str) -> None:
        if self.number and tag.endswith(" cn"):
            kind, text = self.number[0], "".join(self.number[1]).strip()
            if kind not in _NUMBERS or not _NUMBERS[kind].fullmatch(text):
                raise self.fault(
                    f"the cn {quoted(text)} is not a number of its type in base 10. Write one such as <cn>1.5</cn>."
                )
            self.number = None
        if not self.aside and tag.startswith(_MATHML):
            self.has_empty_math |= self.math[-1] == ["math"]
            self.check_content(*self.math.pop())
        if self.aside == len(self.open):
            self.aside = 0
            if self.filled:
                self.cuts.append((self.aside_at, self.parser.CurrentByteIndex))
        self.operands -= self.open.pop()


def _check_root(space: str, name: str, attributes: dict[str, str]) -> None:
    level = _CORE.fullmatch(space)
    if name != "sbml" or not level:
        found = f"its first element is {quoted(name)}" if name != "sbml" else f"its namespace is {quoted(space)}"
        raise InputError(f"this is not SBML: {found}. Give an SBML file of Level 2 or 3.")
    if level[1] not in "23":
        raise InputError(f"SBML Level {level[1]} is not read. Convert the file to Level 2 or 3.")
    for key, value in attributes.items():
        own, _, attribute = key.rpartition(" ")
        needed = attribute == "required" and value.strip() in ("true", "1")
        if needed and _package(own) not in (*_FOLLOWED, *_WITHOUT_MATHEMATICS):
            raise _lacking(own)


def _package(space: str) -> str:
    return found[1] if (found := _PACKAGE.fullmatch(space)) else space


def _lacking(space: str) -> InputError:
    return InputError(
        f"the SBML package {quoted(_package(space))} is not supported. Export the model without it: "
        "only the core and comp are followed."
    )
