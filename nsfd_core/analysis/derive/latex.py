"""The LaTeX notation of reports. Its output needs only the package amsmath."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from nsfd_core.analysis.derive.notation import Plain, printable, unused, wrapped
from nsfd_core.expr.graph import CONDITIONS, TIME, Expr, H, dependence_on, fold
from nsfd_core.expr.operators import OPERATORS
from nsfd_core.expr.parser import plain
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.strata import Index, Stratum
from nsfd_core.model.flows import Flow, Side
from nsfd_core.model.memory.declaration import lags_in
from nsfd_core.model.system import System

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|varepsilon|zeta|eta|theta|vartheta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|varphi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
_LETTER = rf"{_GREEK}|[^\W\d_]"
_NAME = re.compile(rf"({_GREEK})|({_LETTER})(?:_(\w+)|(\d+|[^\W_]\d*))?|([^\W\d_]+)(?:_(\w+)|(\d+))")
_ESCAPES = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "—": "---", '"': "''",
}  # fmt: skip
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_COEFFICIENTS = {
    "dx": r"\Delta x", "cf": r"\bar{c}", "df": r"\bar{d}", "ce": r"\hat{c}", "re": r"\hat{r}", "le": r"\hat{l}",
}  # fmt: skip
_LOGIC, _SUM, _PRODUCT, _RAISED, _ATOM = range(5)  # Levels of precedence, from the loosest to the tightest.
_LINE = 80  # The most characters on a line of a right-hand side. A command or a subscript counts as one.
_LONGEST = 200_000  # A subexpression with more characters is replaced by dots.

# What `typeset` takes as one formula within a sentence. A group in brackets is a formula only if an operator joins it
# to something, so that a remark in brackets stays text.
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_SYMBOL = r"[^\W\d]\w*(?:\[[^\]]*\])?"
_FUNCTION = rf"(?:{'|'.join(OPERATORS)})(?=\()"
_GROUP = functools.reduce(lambda inner, _: rf"\((?:[^()]|{inner})*\)", range(8), r"\([^()]*\)")
_OPERAND = rf"-?(?:{_NUMBER}|{_SYMBOL}(?:{_GROUP}|')?|{_GROUP})"
_OPERATOR = r"(?:[*/^]| (?:[-+=]|[<>]=?) )"
_VALUES = rf" = -?{_NUMBER}(?:, -?{_NUMBER}(?![\w.]*\s*=))+"  # As in h = 0.1, 0.2
_FORMULA = re.compile(rf"(?<![\w.'])(?!{_GROUP}(?!{_OPERATOR})){_OPERAND}(?:{_VALUES}|{_OPERATOR}{_OPERAND})*")
# A lone word or number, or a quotient such as 1/Q, reads well as text. The exceptions are in _ALONE.
_ALONE = re.compile(rf"-?[\d.]+e[-+]\d|(?:h|h/2|dx)$|{_FUNCTION}")
# These two are matched against a formula's outline, in which each number and name is x.
_COMPOUND = re.compile("[*^ ]")
_NOT_ARITHMETIC = re.compile(r"[^-+*/^=<>().,' x]|[x)] [x(]|\^-?x\^")  # As in x % x, (x if x else x), or x^x^x.
_TOKEN = re.compile(
    rf"\^(?!\d(?![\d.e]))(?P<power>{_OPERAND})|(?P<number>{_NUMBER})|(?P<function>{_FUNCTION})"
    r"|(?P<name>[^\W\d]\w*)(?P<labels>\[[^\]]*\])?|(?P<times>\*(?=\d))|\*|, |[<>]="
)
_SPECIAL = {"rtol": r"\mathrm{rtol}", "dx": r"\Delta x", "*": r"\,", ", ": "$, $", "<=": r"\le ", ">=": r"\ge "}


def _greek(word: str) -> str | None:
    """The command for a Greek letter that is given by its name or as a character, or None for any other word."""
    if len(word) == 1 and (found := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(word, ""))):
        word = found[2].replace("LAMDA", "LAMBDA")
        word = word.lower() if found[1] == "SMALL" else word.title()
    return "\\" + word if re.fullmatch(_GREEK, word) else None


def escape(text: str) -> str:
    """A user's text as LaTeX, in which no character can act as a command."""
    return "".join(f"${g}$" if (g := _greek(c)) else _ESCAPES.get(c) or _character(c) for c in printable(text))


def _character(c: str) -> str:
    """A character that pdfLaTeX may lack is printed as itself by a Unicode engine, and as its code point otherwise."""
    if c.isascii() or c in "ßæøœłÆØŒŁ" or c < "\u017f" and _ACCENTED.fullmatch(unicodedata.normalize("NFD", c)):
        return c
    return rf"\ifdefined\Umathcode{{}}{c}\else[U+{ord(c):04X}]\fi{{}}"


def _word(word: str) -> str:
    if word.isascii() and (word.isdigit() or len(word) == 1 and word.isalpha()):
        return word
    return _greek(word) or rf"\textit{{{escape(word)}}}"


def name_to_latex(name: str) -> str:
    """Set a name as a paper would: beta as a Greek letter, and b0, muh, kB and N_host with subscripts."""
    found = _NAME.fullmatch(plain(name))
    head, *below = filter(None, found.groups()) if found else [name]
    return _word(head) + "".join(f"_{{{_word(part)}}}" for part in below)


def typeset(text: str, escape: Callable[[str], str], symbol: Callable[[str], str]) -> str:
    """A plain sentence as LaTeX, with the formulas in it set as mathematics.

    A formula is converted as a whole, or else left as text. `escape` gives the LaTeX for a word, and `symbol` gives the
    LaTeX for a name within a formula.
    """

    def words(part: str) -> str:
        return " ".join(map(escape, part.split(" ")))

    def token(found: re.Match[str]) -> str:
        if found["times"]:
            return r" \cdot "
        if found[0] in _SPECIAL:
            return _SPECIAL[found[0]]
        if found["power"]:
            return f"^{{{_TOKEN.sub(token, found['power']).replace('$, $', ', ')}}}"
        if found["function"]:
            return rf"\operatorname{{{escape(found[0])}}}"
        if found["number"]:
            return with_power_of_ten(found[0])
        return symbol(found["name"]) + (rf"\mbox{{{escape(found['labels'])}}}" if found["labels"] else "")

    parts, at = [], 0
    for found in _FORMULA.finditer(text):
        outline = re.sub(f"{_NUMBER}|{_SYMBOL}", "x", found[0])
        if (_COMPOUND.search(outline) or _ALONE.match(found[0])) and not _NOT_ARITHMETIC.search(outline):
            parts += [words(text[at : found.start()]), f"${_TOKEN.sub(token, found[0])}$"]
            at = found.end()
    return "".join([*parts, words(text[at:])])


def with_power_of_ten(number: str) -> str:
    """Rewrite a number such as 2.5e+03 with a power of ten."""
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", re.sub(r"e\+00\b", "", number))
    return re.sub(r"(?<![\d.])1 \\cdot ", "", text)


def _number(value: Fraction) -> tuple[str, int]:
    text = to_text(Expr("const", value=abs(value)))
    level = _ATOM if re.fullmatch(r"[\d.]+", text) else _PRODUCT
    text = with_power_of_ten(re.sub(r"(\d+)/(\d+)", r"\\tfrac{\1}{\2}", text))
    return ("-" + text, _SUM) if value < 0 else (text, level)


def to_latex(root: Expr, names: Mapping[Expr, str]) -> str:
    """`root` as LaTeX. `names` must give the LaTeX of every symbol in it."""

    def rule(node: Expr, parts: list[tuple[str, int]]) -> tuple[str, int]:
        texts = [text if len(text) <= _LONGEST else r"\ldots" for text, _ in parts]

        def part(k: int, least: int) -> str:
            return texts[k] if parts[k][1] >= least else rf"\left({texts[k]}\right)"

        match node.op:
            case "const":
                return _number(node.value)
            case "add" | "sub":
                least = _SUM if node.op == "add" and not texts[1].startswith("-") else _PRODUCT
                return f"{texts[0]} {'+' if node.op == 'add' else '-'} {part(1, least)}", _SUM
            case "neg":
                return "-" + part(0, _PRODUCT), _SUM
            case "mul":
                right = part(1, _PRODUCT)
                sign = r" \cdot " if re.match(r"\d|\\tfrac", right) else r"\,"
                return part(0, _PRODUCT) + sign + right, _PRODUCT
            case "div":
                return rf"\frac{{{texts[0]}}}{{{texts[1]}}}", _PRODUCT
            case "pow":
                return f"{part(0, _ATOM)}^{{{texts[1]}}}", _RAISED
            case "sqrt":
                return rf"\sqrt{{{texts[0]}}}", _RAISED
            case "lag":
                return rf"{part(0, _ATOM)}{{(t - {part(1, _PRODUCT)})}}", _RAISED
            case "abs":
                return rf"\left|{texts[0]}\right|", _ATOM
            case "floor" | "ceil":
                return rf"\left\l{node.op} {texts[0]}\right\r{node.op}", _ATOM
            case "mod":
                return rf"\left({part(0, _PRODUCT)} \bmod {part(1, _RAISED)}\right)", _ATOM
            case "not" if node.args[0].op == "eq":
                return " \\ne ".join(to_latex(side, names) for side in node.args[0].args), _SUM
            case "hmean":
                return rf"\operatorname{{hmean}}\left({', '.join(texts)}\right)", _RAISED
            case "where":
                cases = rf"{texts[1]} & \text{{if }} {texts[0]} \\ {texts[2]} & \text{{otherwise}}"
                return rf"\left\{{\begin{{array}}{{ll}} {cases} \end{{array}}\right\}}", _ATOM
        if node.op not in OPERATORS and type(node.op) is str:  # A function that the report defines in words.
            return rf"{node.op}\left({', '.join(texts)}\right)", _RAISED
        function = OPERATORS[node.op].latex or rf"\operatorname{{{escape(node.op)}}}"
        if not parts:
            return function, _ATOM
        if node.op in CONDITIONS and len(parts) == 2:
            return f"{part(0, _SUM)} {function} {part(1, _SUM)}", _LOGIC if node.op in ("and", "or") else _SUM
        return rf"{function}\left({', '.join(texts)}\right)", _RAISED

    known = {node: (name, _RAISED if "^" in name else _ATOM) for node, name in names.items()}
    return fold([root], rule, known)[0][0]


def _broken(text: str) -> str:
    """Break a long sum into lines, only between its outermost terms."""
    lines, depth = [""], 0
    for piece in re.split(r"(?= [-+] )", text):
        width = len(re.sub(r"\\[a-z]+|[_^]\{[^{}]*\}", "x", lines[-1] + piece))
        if not depth and lines[-1] and width > _LINE:
            lines.append("")
        lines[-1] += piece
        depth += len(re.findall(r"\{|\\left\b", piece)) - len(re.findall(r"\}|\\right\b", piece))
    return " \\\\\n    &\\quad".join(lines)


class Latex(Plain):
    """Writes formulas and the parts of a report as LaTeX. `letters` has each name's form without a step number."""

    def __init__(self, system: System) -> None:
        self.system, self.taken = system, {"t"}
        self.names = {TIME: "t"}
        named = [(node, node.value) for node in (*system.y, *system.p)] + list(system.names.items())
        for node, name in sorted(named, key=lambda item: len(item[1])):  # b0 and b_0 would look alike otherwise.
            self.names[node] = self._first_free(name_to_latex(name), rf"\textit{{{escape(name)}}}")
        self.letters = dict(self.names)
        self.names[H] = self._first_free("h", r"\Delta t")
        self.index = self._first_free("n", "k", "m", "j", r"\ell")
        self.indices = {}
        self._outside_step: dict[Expr, str] = {}

    def name_strata(self, strata: Iterable[Stratum]) -> None:
        for stratum in strata:
            if stratum.cells:
                self.indices[stratum.index] = self._first_free("j", "i", "m")

    def index_text(self, index: Index) -> str:
        name = super().index_text(index)
        return name if index == index.stratum.index and index.stratum.cells else name_to_latex(name)

    def label(self, text: str) -> str:
        return rf"\text{{{escape(text)}}}"

    def member(self, head: str, items: Sequence[str]) -> str:
        if "_" in head and head.startswith((r"\bar", r"\hat", r"\tilde")):
            head += "{}"  # TeX drops the braces around a lone accent, and would then report a double subscript.
        return (f"{{{head}}}" if "_" in head else head) + f"_{{{', '.join(items)}}}"

    def sum_over(self, index: Index, term: str) -> str:
        over = "" if index.stratum.cells else rf" \in {self.label(index.stratum.name)}"
        return rf"\left(\sum_{{{self.index_text(index)}{over}}} {term}\right)"

    def _first_free(self, *choices: str) -> str:
        return unused(next((c for c in choices if c not in self.taken), choices[-1]), self.taken, r"{}^{\prime}")

    def name_denominator(self, phi: Expr, number: str) -> None:
        letters = (r"\psi", r"\Phi") if r"\phi" in self.taken else (r"\varphi", r"\psi", r"\Phi")
        self.names[phi] = self._first_free(*(letter + (f"_{{{number}}}" if number else "") for letter in letters))

    def name_weight(self, weight: Expr, letter: str, index: str) -> None:
        letter, below = _COEFFICIENTS.get(letter, letter), f"_{{{index}}}" if index else ""
        self.names[weight] = self._first_free(letter + below, rf"\tilde{{{letter}}}{below}")

    def name_letter(self, node: Expr, *choices: str) -> str:
        self.names[node] = self._first_free(*map(name_to_latex, choices))
        return self.names[node]

    def name_stars(self, symbols: Sequence[Expr]) -> None:
        self.names |= {node: _raised(self.letters[y], "*") for node, y in zip(symbols, self.system.y, strict=True)}

    def name_stage(self, symbols: Sequence[Expr], stage: str) -> None:
        above = {"next": f"{self.index}+1", "fed": "*", "mid": "**", "mean": self.index}[stage]
        for node, y in zip(symbols, self.system.y, strict=True):
            letter = rf"\overline{{{self.letters[y]}}}" if stage == "mean" else self.letters[y]
            self.names[node] = _raised(letter, above)

    def start_step(self, moving: Iterable[Expr] = ()) -> None:
        moves, self._outside_step = dependence_on([TIME, *self.system.y, *moving]), self.letters
        for node, name in self.letters.items():
            if moves(node):
                self.names[node] = _raised(name, self.index)

    def math(self, root: Expr, by_name: bool = True) -> str:
        """As in `Plain`. After `start_step`, a delayed value has the superscript n - delay/h."""
        if outside := self._outside_step:
            for lag in (lag for lag in lags_in([root]) if lag not in self.letters):
                inside, self.names, self._outside_step = self.names, self.names | outside, {}
                then, delay = (self.math(x) if self.is_named(x) else rf"\left({self.math(x)}\right)" for x in lag.args)
                self.names, self._outside_step = inside, outside
                self.names[lag] = _raised(then, f"{self.index} - {delay}/{self.names[H]}")
        return super().math(root, by_name)

    def render(self, root: Expr, names: Mapping[Expr, str]) -> str:
        return to_latex(root, names)

    def formula(self, text: str) -> str:
        return f"${text}$"

    def against_one(self, root: Expr, above: bool) -> str:
        return f"${self.math(root)} " + ("> 1$" if above else r"\le 1$")

    def rate_of(self, root: Expr) -> str:
        text = self.math(root)
        return rf"\frac{{d{text}}}{{dt}}" if self.is_named(root) else rf"\frac{{d}}{{dt}}\left({text}\right)"

    def _side(self, side: Side) -> str:
        return " + ".join(self.math(count * self.system.y[i]) for i, count in side) or r"\emptyset"

    def flow(self, flow: Flow) -> str:
        return rf"${self._side(flow.sources)} \to {self._side(flow.targets)}$ at the rate {self.inline(flow.rate)}"

    def flows(self, flows: Iterable[Flow]) -> str:
        return self.arrows((self._side(flow.sources), self._side(flow.targets), flow.rate, ()) for flow in flows)

    def arrows(self, rows: Iterable[tuple[Any, ...]]) -> str:
        empty = r"\emptyset"
        lines = (
            rf"{sources or empty} &\to {targets or empty} &\qquad& {self.math(rate)}"
            + rf", \quad {self._all(tests)}" * bool(tests)
            for sources, targets, rate, tests in rows
        )
        return _aligned("alignat*", "{2}", lines)

    def display(self, rows: Iterable[tuple[str, str]]) -> str:
        return _aligned("align*", "", (f"{left} &= {_broken(right)}" for left, right in rows))

    def title(self, name: str, scheme: str) -> str:
        heading = scheme + (f": {escape(name)}" if printable(name) else "")
        return f"% Needs \\usepackage{{amsmath}}.\n\\subsection*{{{heading}}}"

    def heading(self, text: str) -> str:
        return f"\n\\paragraph{{{text}.}}"

    def paragraph(self, text: str) -> str:
        return wrapped(text, "")

    def steps(self, texts: Iterable[str]) -> str:
        return "\n".join(
            [r"\begin{enumerate}", *(wrapped(rf"\item {text}", "", "  ") for text in texts), r"\end{enumerate}"]
        )

    def entry(self, text: str) -> str:
        return wrapped(text, "") + r"\par"

    def item(self, text: str) -> str:
        return self.entry(typeset(printable(text), escape, name_to_latex))


def _raised(name: str, above: str) -> str:
    return f"{{{name}}}^{{{above}}}" if "^" in name else f"{name}^{{{above}}}"


def _aligned(kind: str, columns: str, rows: Iterable[str]) -> str:
    body = " \\\\\n  ".join(rows)
    return f"{{\\allowdisplaybreaks\\begin{{{kind}}}{columns}\n  {body}\n\\end{{{kind}}}}}%"
