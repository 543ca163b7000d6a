"""The plain-text notation of reports. `latex.Latex` overrides its methods to write the same report as LaTeX."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from nsfd_core.analysis.derive.indices import all_of, atoms
from nsfd_core.expr.graph import COMPARISONS, Expr, H, call, substitute, symbol, walk
from nsfd_core.expr.parser import plain
from nsfd_core.expr.printing import to_text
from nsfd_core.expr.strata import Index, Item, Stratum
from nsfd_core.expr.templates import INDEXED
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System

WIDTH = 100


def wrapped(text: str, indent: str = "  ", hang: str = "") -> str:
    """Wrap `text` at spaces into lines of at most WIDTH. Lines after the first are indented further by `hang`.

    A NUL in the text stands for a space at which the line must not break.
    """
    return textwrap.fill(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent + hang, break_long_words=False,
        break_on_hyphens=False,
    ).replace("\0", " ")  # fmt: skip


def printable(text: str) -> str:
    """A user's text on one line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def unused(name: str, taken: set[str], mark: str = "_") -> str:
    """Append `mark` to `name` until it is not in `taken`. The result is added to `taken`."""
    while name in taken:
        name += mark
    taken.add(name)
    return name


class Plain:
    """Writes formulas and the parts of a report as text.

    `names` has the text of each symbol and of each subexpression that the model names. `taken` has the names in use, so
    that a symbol of the scheme never looks like one of the model's.
    """

    indexed = False  # Whether formulas may contain indices, as in S[age]. If not, a slow search for them is skipped.

    def __init__(self, system: System) -> None:
        self.system = system
        self.names: dict[Expr, str] = dict(system.names)
        self.taken = set(system.scope)
        self.names[H] = "step.h" if "h" in self.taken else "h"
        self.indices: dict[Index, str] = {}

    def name_strata(self, strata: Iterable[Stratum]) -> None:
        for stratum in strata:
            self.taken |= {stratum.name, *stratum.labels}
            if stratum.cells:
                self.indices[stratum.index] = unused("j", self.taken)

    def index_text(self, index: Index) -> str:
        """The name of an index. An unnamed index, as in sum(I), gets its stratum's name and a number."""
        if index not in self.indices:
            name = index.name.rstrip("'")
            stem = self.indices[index.stratum.index] if index.stratum.cells and name == "x" else name
            spare = (f"{stem}{k}" for k in itertools.count(2) if f"{stem}{k}" not in self.taken)
            self.indices[index] = unused(next(spare), self.taken) if name != index.name else name
        return self.indices[index]

    def label(self, text: str) -> str:
        return text if re.fullmatch(r"[^\W\d]\w*|[\d.]+", text) else repr(text)

    def item_text(self, item: Item, stratum: Stratum) -> str:
        if not item.of:
            return self.label(stratum.labels[item.shift])
        return self.index_text(item.of) + f" {'+' if item.shift > 0 else '-'} {abs(item.shift)}" * bool(item.shift)

    def member(self, head: str, items: Sequence[str]) -> str:
        return f"{head}[{', '.join(items)}]"

    def sum_over(self, index: Index, term: str) -> str:
        over = f"1..{len(index.stratum)}" if index.stratum.cells else index.stratum.name
        return f"sum({term} for {self.index_text(index)} in {over})"

    def _indexed(self, node: Expr) -> str:
        if node.op == "sum":
            return self.sum_over(node.value, self.math(node.args[0]))
        if node.op != "pick":
            return self.index_text(node.value)
        name, axes, items = node.value
        return self.member(self.math(symbol(name)), list(map(self.item_text, items, axes)))

    def _with_indices(self, root: Expr) -> Expr:
        """Give each indexed subexpression its text in `names`, and show a number compared with an index as a label."""
        kept = {atom: atom for atom in atoms(root) if atom.op in INDEXED}
        self.names |= {atom: self._indexed(atom) for atom in kept}
        for node in walk([root], kept) if kept else ():
            sides = [arg.args[0] if arg.op in ("add", "sub") else arg for arg in node.args]
            strata = [side.value.stratum for side in sides if side.op == "place"]
            if node.op in COMPARISONS and strata and any(arg.op == "const" for arg in node.args):
                labels = {arg: Expr("label", value=(strata[0], arg)) for arg in node.args if arg.op == "const"}
                self.names |= {new: self.label(strata[0].labels[int(arg.value)]) for arg, new in labels.items()}
                kept[node] = call(node.op, *(labels.get(arg, arg) for arg in node.args))
        return substitute([root], kept)[0]

    def name_denominator(self, phi: Expr, number: str) -> None:
        self.names[phi] = f"step.phi{number}" if f"phi{number}" in self.taken else f"phi{number}"

    def name_denominators(self, symbols: Collection[Expr]) -> None:
        """Call a single denominator phi, and number several."""
        for k, phi in enumerate(symbols, 1):
            self.name_denominator(phi, str(k) * (len(symbols) > 1))

    def new_symbol(self, letter: str, index: str = "") -> Expr:
        """A symbol of the scheme that is written as that letter and subscript, marked if the model uses the name."""
        if (node := symbol(f"step.{letter}.{index}")) not in self.names:
            self.name_weight(node, letter, index)
        return node

    def name_weight(self, weight: Expr, letter: str, index: str) -> None:
        self.names[weight] = unused(f"{letter}_{index}" if index else letter, self.taken)

    def name_letter(self, node: Expr, *choices: str) -> str:
        """Name `node` by the first of the `choices` that is not in use."""
        self.names[node] = unused(next((c for c in choices if c not in self.taken), choices[-1]), self.taken)
        return self.names[node]

    def name_stars(self, symbols: Sequence[Expr]) -> None:
        """Name the symbols for the states' values at an equilibrium."""
        for node, state in zip(symbols, self.system.states, strict=True):
            head, bracket, labels = state.partition("[")
            self.names[node] = unused(f"{head}_eq{bracket}{labels}", self.taken)

    def name_stage(self, symbols: Sequence[Expr], stage: str) -> None:
        """Name the symbols for the states' values at a `stage` of a step: "next", "fed", "mid" or "mean"."""
        for node, state in zip(symbols, self.system.states, strict=True):
            self.names[node] = unused(f"{plain(state)}_{stage}", self.taken)

    def start_step(self, moving: Iterable[Expr] = ()) -> None:
        """From now on, a state or a `moving` name means its value at the start of a step. Only LaTeX marks that."""

    def render(self, root: Expr, names: Mapping[Expr, str]) -> str:
        return to_text(root, names)

    def math(self, root: Expr, by_name: bool = True) -> str:
        """The text of `root`. If `root` itself has a name, that name is used only with `by_name`."""
        root = self._with_indices(root) if self.indexed else root
        parts = [arg for node in (root, *walk(root.args, self.names)) for arg in node.args]
        parts += [root] * (by_name or root.op in INDEXED)
        return self.render(root, {part: self.names[part] for part in parts if part in self.names})

    def formula(self, text: str) -> str:
        """Mathematics that is already written in this notation, for use within a sentence."""
        return text

    def inline(self, root: Expr) -> str:
        return self.formula(self.math(root))

    def equality(self, left: Expr, right: Expr) -> str:
        return self.formula(f"{self.math(left)} = {self.math(right)}")

    def against_one(self, root: Expr, above: bool) -> str:
        """The inequality root > 1 if `above`, and otherwise root <= 1."""
        return f"{self.math(root)} {'>' if above else '<='} 1"

    def is_named(self, root: Expr) -> bool:
        return root in self.names or not root.args

    def rate_of(self, root: Expr) -> str:
        """The derivative of `root` with respect to time."""
        return f"{self.math(root)}'" if self.is_named(root) else f"({self.math(root)})'"

    def flow(self, flow: Flow) -> str:
        """A flow in quotation marks, for use within a sentence."""
        return f'"{flow.arrow(self.system.states)} : {self.math(flow.rate)}"'

    def flows(self, flows: Iterable[Flow]) -> str:
        """List flows, one on each line and without quotation marks."""
        return "\n".join(wrapped(self.flow(flow)[1:-1], "    ", "    ") for flow in flows)

    def arrows(self, rows: Iterable[tuple[Any, ...]]) -> str:
        """List flows with indices. A row has the text of the sources and of the targets, the rate, and conditions."""
        lines = (
            f"{sources} -> {targets}".strip() + f" : {self.math(rate)}" + f", where {self._all(tests)}" * bool(tests)
            for sources, targets, rate, tests in rows
        )
        return "\n".join(wrapped(line, "    ", "    ") for line in lines)

    def _all(self, conditions: Sequence[Expr]) -> str:
        return self.math(all_of(conditions)) if conditions else ""

    def equations(self, rows: Iterable[tuple[str, Expr]]) -> str:
        """Display the text of each left side equal to its expression, which is written out if that text is its name."""
        return self.display((left, self.math(right, by_name=self.names.get(right) != left)) for left, right in rows)

    def display(self, rows: Iterable[tuple[str, str]]) -> str:
        """Display equations whose two sides are already written in this notation."""
        return "\n".join(wrapped(f"{left} = {right}", "    ", "    ") for left, right in rows)

    def define(self, rows: Iterable[tuple[Expr, Expr]]) -> str:
        return self.equations((self.math(left), right) for left, right in rows)

    def title(self, name: str, scheme: str) -> str:
        return f"{scheme} for: {printable(name)}" if printable(name) else scheme

    def heading(self, text: str) -> str:
        return "\n" + text

    def paragraph(self, text: str) -> str:
        return wrapped(text)

    def steps(self, texts: Iterable[str]) -> str:
        return "\n".join(wrapped(f"{k}. {text}", "    ", "   ") for k, text in enumerate(texts, 1))

    def entry(self, text: str) -> str:
        """One entry of a list, such as a line of the summary, from text that is already in this notation."""
        return wrapped(text, hang="  ")

    def item(self, text: str) -> str:
        """An `entry` from plain text, which may hold users' words and is converted to this notation."""
        return self.entry(printable(text))
