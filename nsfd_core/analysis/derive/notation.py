"""A derivation written out as plain text. `latex.Latex` overrides how each piece looks."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from nsfd_core.expr.graph import Expr, H, walk
from nsfd_core.expr.parser import plain
from nsfd_core.expr.printing import to_text
from nsfd_core.model.flows import Flow
from nsfd_core.model.system import System

WIDTH = 100


def wrapped(text: str, indent: str = "  ", hang: str = "") -> str:
    """Lines of at most WIDTH, broken only at spaces."""
    return textwrap.fill(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent + hang, break_long_words=False,
        break_on_hyphens=False,
    )  # fmt: skip


def printable(text: str) -> str:
    """Users' text on one line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def unused(name: str, taken: set[str], mark: str = "_") -> str:
    """`name`, marked until it is not in `taken`, which then holds it."""
    while name in taken:
        name += mark
    taken.add(name)
    return name


class Plain:
    """`names` holds how each symbol and each named part is written."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.names: dict[Expr, str] = dict(system.names)
        self.taken = set(system.scope)
        self.names[H] = "step.h" if "h" in self.taken else "h"

    def name_denominator(self, phi: Expr, number: str) -> None:
        self.names[phi] = f"step.phi{number}" if f"phi{number}" in self.taken else f"phi{number}"

    def name_weight(self, weight: Expr, letter: str, index: str) -> None:
        self.names[weight] = unused(f"{letter}_{index}" if index else letter, self.taken)

    def name_stage(self, symbols: Sequence[Expr], stage: str) -> None:
        """The states at the stage "next", "fed" or "mid" of a step."""
        for node, state in zip(symbols, self.system.states, strict=True):
            self.names[node] = unused(f"{plain(state)}_{stage}", self.taken)

    def start_step(self) -> None:
        """From here on, a state stands for its value at the start of a step."""

    def render(self, root: Expr, names: Mapping[Expr, str]) -> str:
        return to_text(root, names)

    def math(self, root: Expr, by_name: bool = True) -> str:
        """Without `by_name`, a named expression is written out."""
        parts = [root] * by_name + [arg for node in (root, *walk(root.args, self.names)) for arg in node.args]
        return self.render(root, {part: self.names[part] for part in parts if part in self.names})

    def inline(self, root: Expr) -> str:
        return self.math(root)

    def is_named(self, root: Expr) -> bool:
        return root in self.names or not root.args

    def rate_of(self, root: Expr) -> str:
        return f"{self.math(root)}'" if self.is_named(root) else f"({self.math(root)})'"

    def _flow(self, flow: Flow) -> str:
        return f"{flow.arrow(self.system.states)} : {self.math(flow.rate)}"

    def flow(self, flow: Flow) -> str:
        return f'"{self._flow(flow)}"'

    def flows(self, flows: Iterable[Flow]) -> str:
        return "\n".join(wrapped(self._flow(flow), "    ", "    ") for flow in flows)

    def equations(self, rows: Iterable[tuple[str, Expr]]) -> str:
        """Each left side, as already written, equal to its expression; a named one is written out."""
        return "\n".join(wrapped(f"{left} = {self.written_out(left, right)}", "    ", "    ") for left, right in rows)

    def written_out(self, left: str, right: Expr) -> str:
        """`right`, but not by the name `left`."""
        return self.math(right, by_name=self.names.get(right) != left)

    def title(self, name: str, scheme: str = "The derived scheme") -> str:
        return f"{scheme} for: {printable(name)}" if printable(name) else scheme

    def heading(self, text: str) -> str:
        return "\n" + text

    def paragraph(self, text: str) -> str:
        return wrapped(text)

    def item(self, text: str) -> str:
        """A paragraph of its own, whose text is not yet in this notation."""
        return wrapped(printable(text), hang="  ")
