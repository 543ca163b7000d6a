"""Checking an SBML file, and the files that it refers to, before libsbml parses them.

libsbml can crash on, or silently misread, XML that is malformed or very deeply nested. Such files are refused here.
"""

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
_SUPPORTED = ("comp", "l3v2extendedmath")
_WITHOUT_MATHEMATICS = ("layout", "render", "groups")
_REMARKS = ("notes", "annotation", "annotation-xml", "message")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_WHOLE, _REAL = r"[-+]?[0-9]+", r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# The valid text of a <cn>, by its type and base, with | for <sep/>. libsbml would silently read "1,5" as 1.
_NUMBERS = {
    "real10": re.compile(rf"{_REAL}|(?i:[-+]?inf|nan)"),
    "integer10": re.compile(rf"{_WHOLE}(\.0*)?"),
    "e-notation10": re.compile(rf"{_REAL}\s*\|\s*{_WHOLE}"),
    "rational10": re.compile(rf"{_WHOLE}\s*\|\s*{_WHOLE}"),
}
_VALUE = "(?:(?:apply|ci|cn|csymbol|piecewise|semantics|lambda|true|false|pi|exponentiale|infinity|notanumber) )"
# The valid children of each MathML element: a pattern over their names, and a description for the error message.
# libsbml reads children by position alone: it would take the x of <log/> x <logbase> as the base.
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
    """A screened file.

    `sources` has a pair (source as written, real path) for each external model file that it refers to.
    """

    path: str
    text: str
    sources: tuple[tuple[str, str], ...]


def screened(path: str) -> tuple[File, ...]:
    """The file at `path` and then every file that it needs, each checked and cleaned for libsbml."""
    first = os.path.realpath(path)
    folder = os.path.realpath(os.path.dirname(path))
    texts, files = [(first, read_text(path, MAX_BYTES))], []
    for current, text in texts:
        with located(path if current == first else f"{path}: {os.path.relpath(current, folder)}"):
            text, named = _checked(text)
            beside = folder if current == first else os.path.dirname(current)
            files.append(File(current, text, tuple((name, _source_path(name, beside, folder)) for name in named)))
            for _, other in files[-1].sources:
                if all(other != known for known, _ in texts):
                    texts.append((other, read_text(other, MAX_BYTES)))
                if len(texts) > MAX_FILES or sum(len(content) for _, content in texts) > MAX_BYTES:
                    raise InputError(f"the model's files pass the limit of {MAX_FILES}, or {MAX_BYTES:,} bytes in all.")
    return tuple(files)


def _source_path(source: str, beside: str, folder: str) -> str:
    """The real path of an external model's `source`, relative to the folder `beside`.

    It must be a file within `folder`.
    """
    name = unquote(re.sub(r"^file:(?!//)", "", source))
    addressed = re.match(r"[A-Za-z][\w+.-]*:|//|\\\\", name) or "\0" in name
    path = "" if addressed else os.path.realpath(os.path.join(beside, name))
    if addressed or os.path.commonpath([path, folder]) != folder:
        raise InputError(
            f"the externalModelDefinition {quoted(source)} is outside the model's own folder, and is not opened. "
            "Put that file beside the model, and give its name as the source."
        )
    if not os.path.isfile(path):
        raise InputError(f"the externalModelDefinition {quoted(source)} is not a file. Put it beside the model.")
    return path


@functools.lru_cache(maxsize=8)
def _checked(text: str) -> tuple[str, tuple[str, ...]]:
    """Check one file.

    Returns its text without notes, annotations and layout, and the external sources that it names.
    """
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
    for first, last in scan.removals:
        end = data.index(b">", last) + 1
        pieces += data[at:first], b"\n" * data.count(b"\n", first, end)  # so that line numbers in errors stay right
        at = end
    text = b"".join([*pieces, data[at:]]).decode()
    text = _rewritten(text, scan.core) if scan.has_comp or scan.has_empty_math else text
    return text, tuple(dict.fromkeys(scan.sources))


def _rewritten(text: str, core: str) -> str:
    """The same document, line for line, with standard namespace prefixes and no empty <math>.

    Otherwise libsbml can crash.
    """
    parser, pieces, line = expat.ParserCreate(namespace_separator=" "), list[str](), 1

    def spelled(name: str) -> str | None:
        """The name with its standard prefix, or None if it belongs to a package without mathematics."""
        space, _, local = name.rpartition(" ")
        if space in ("", core, _MATHML):
            return local
        return f"{_package(space)}:{local}" if _package(space) in _SUPPORTED else None

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal line
        given = {new: value for key, value in attributes.items() if (new := spelled(key)) and key != f"{core} units"}
        if not pieces:
            spaces = (key.rpartition(" ")[0] for key in attributes)
            given |= {"xmlns": core} | {f"xmlns:{_package(uri)}": uri for uri in spaces if _package(uri) in _SUPPORTED}
        elif tag == f"{_MATHML} math":
            given["xmlns"] = _MATHML
        if name := spelled(tag):
            written = "".join(f' {key}="{html.escape(value)}"' for key, value in given.items())
            pieces.append("\n" * (parser.CurrentLineNumber - line) + f"<{name}{written}>")
            line = parser.CurrentLineNumber

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: pieces.append(f"</{name}>" if (name := spelled(tag)) else "")
    parser.CharacterDataHandler = lambda data: pieces.append(html.escape(data.replace("\n", " ")))
    parser.Parse(text, True)
    return _UTF8 + re.sub(r"<math [^<>]*>\s*</math>", "", "".join(pieces))


def _refuse_doctype(*_: object) -> None:
    raise InputError("it has a DOCTYPE, which SBML does not use, and whose entities are never expanded. Remove it.")


class _Scan:
    """Handlers for expat that check the elements of one file, and note which byte ranges to remove from it."""

    def __init__(self, parser: expat.XMLParserType) -> None:
        self.parser, self.begun, self.sources = parser, False, list[str]()
        self.removals: list[tuple[int, int]] = []  # byte offsets of the start and end tags of each element to remove
        self.skipped_from, self.skipped_has_children = 0, False
        self.open: list[int] = []  # for each open element, the number of its MathML children so far
        self.operands = 0  # the sum of `open`
        self.skipped_depth = 0  # the depth of the open element that is being skipped, such as <notes>, or 0
        self.core, self.has_comp, self.has_empty_math = "", False, False
        self.math: list[list[str]] = []  # for each open MathML element, its name and then its children's names
        self.number: tuple[str, list[str]] | None = None  # the type and the text of the open <cn>

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.open.append(0)
        if len(self.open) > MAX_DEPTH:
            raise InputError(f"its elements are nested over {MAX_DEPTH} deep. Split the formula with assignment rules.")
        if self.skipped_depth:
            self.skipped_has_children = True
            return
        space, _, name = tag.rpartition(" ")
        if not self.begun:
            self.begun, self.core, self.has_comp = True, space, f"{_COMP} required" in attributes
            _check_root(space, name, attributes)
        elif space not in (self.core, _MATHML) and _package(space) in _WITHOUT_MATHEMATICS or name in _REMARKS:
            self.skipped_depth, self.skipped_from = len(self.open), self.parser.CurrentByteIndex
            self.skipped_has_children = False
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
                raise InputError(f"a formula has over {MAX_OPERANDS:,} terms in a row. Split it with assignment rules.")
        elif space != self.core and _package(space) not in _SUPPORTED:
            raise _unsupported(space) if space else InputError(f"the element {quoted(name)} is not SBML. Remove it.")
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
        elif self.math and not (text.isspace() or self.skipped_depth or self.math[-1][0] in ("ci", "csymbol")):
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
        if not self.skipped_depth and tag.startswith(_MATHML):
            self.has_empty_math |= self.math[-1] == ["math"]
            self.check_content(*self.math.pop())
        if self.skipped_depth == len(self.open):
            self.skipped_depth = 0
            if self.skipped_has_children:
                self.removals.append((self.skipped_from, self.parser.CurrentByteIndex))
        self.operands -= self.open.pop()


def _check_root(space: str, name: str, attributes: dict[str, str]) -> None:
    """Refuse a root element that is not SBML Level 2 or 3, or that requires an unsupported package."""
    level = _CORE.fullmatch(space)
    if name != "sbml" or not level:
        found = f"its first element is {quoted(name)}" if name != "sbml" else f"its namespace is {quoted(space)}"
        raise InputError(f"this is not SBML: {found}. Give an SBML file of Level 2 or 3.")
    if level[1] not in "23":
        raise InputError(f"SBML Level {level[1]} is not read. Convert the file to Level 2 or 3.")
    for key, value in attributes.items():
        uri, _, attribute = key.rpartition(" ")
        needed = attribute == "required" and value.strip() in ("true", "1")
        if needed and _package(uri) not in (*_SUPPORTED, *_WITHOUT_MATHEMATICS):
            raise _unsupported(uri)


def _package(space: str) -> str:
    return found[1] if (found := _PACKAGE.fullmatch(space)) else space


def _unsupported(space: str) -> InputError:
    return InputError(
        f"the SBML package {quoted(_package(space))} is not supported. Export the model without it: "
        "only SBML core and the package comp are read."
    )
