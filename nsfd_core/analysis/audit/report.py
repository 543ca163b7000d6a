"""The result of an audit, as data and as text."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.abridging import abridged
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.derive.notation import printable, wrapped
from nsfd_core.errors import InputError, listing
from nsfd_core.storage import PathLike

if TYPE_CHECKING:
    from nsfd_core.analysis.lyapunov.portrait import Portrait

_LONGEST_LINE, _MOST_ASSUMPTIONS = 2000, 20


@dataclass(frozen=True, repr=False)
class Audit:
    """`checks` holds a Finding for consistency, positivity, conservation, fixed_points and stability.

    It has one for global_stability if that was asked for.
    """

    model: str
    method: str
    parameters: dict[str, float]
    checks: dict[str, Finding]
    exact_total: Finding
    notes: tuple[str, ...] = ()
    not_judged: tuple[str, ...] = ()  # whole checks, and the parts of others
    for_all: bool = False  # `parameters` are then only where the search begins
    assume: tuple[str, ...] = ()
    _portrait: Portrait | None = field(default=None, compare=False)
    _title: str = field(default="", compare=False)  # in names, where `method` and `model` may be paths

    @property
    def passed(self) -> bool:
        """Whether no check fails. `exact_total` is no check: few schemes aim at it."""
        return all(finding.status != "fails" for finding in self.checks.values())

    @property
    def order(self) -> float | None:
        """The observed order: 0 for an inconsistent scheme, None for an exact one or if it could not be measured."""
        return self.checks["consistency"].details["order"]

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the long run against h, and the paths from several starts.

        With `path` it writes a .png, .pdf or .svg file. Otherwise it returns the figure.
        """
        from nsfd_core.plotting import check_figure_path, save_figure

        if path is not None:
            check_figure_path(path)
        if self._portrait is None:
            raise InputError("the plot shows the long runs of a scheme. Audit it with global_stability=True.")
        figure = self._portrait.figure()
        return figure if path is None else save_figure(figure, path)

    def as_dict(self) -> dict[str, Any]:
        return {
            "format": 1,
            "model": self.model,
            "method": self.method,
            "parameters": self.parameters,
            "for_all": self.for_all,
            "assume": list(self.assume),
            "passed": self.passed,
            "not_judged": list(self.not_judged),
            "order": self.order,
            "checks": {name: finding.as_dict() for name, finding in self.checks.items()},
            "exact_total": self.exact_total.as_dict(),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        lines = [printable(self._title or f"{self.method} on {self.model}")]
        if self.for_all:
            lines.append(_wrapped("for all positive values of " + listing(self.parameters)))
        elif self.parameters:
            lines.append(_wrapped("with " + listing(f"{name} = {x:.12g}" for name, x in self.parameters.items())))
        if self.assume:
            lines.append(_wrapped("assuming " + "; ".join(self.assume)))
        for name, finding in self.checks.items():
            lines += _section(name.replace("_", " "), finding)
        lines += _section("exact total (for information)", self.exact_total)
        failed = [name.replace("_", " ") for name, finding in self.checks.items() if finding.status == "fails"]
        searched = any(finding.status == "no-counterexample" for finding in self.checks.values())
        notes = [*self.notes, *(['"no-counterexample" is the result of a search, not a proof.'] if searched else [])]
        lines += ["", *(_wrapped(note) for note in notes)]
        verdict = [f"Failed: {', '.join(failed)}."] if failed else []
        if self.not_judged:
            verdict.append(f"Not judged: {'; '.join(self.not_judged)}.")
        if not failed:
            verdict.append("Of what was judged, nothing failed." if self.not_judged else "No check failed.")
        lines.append(abridged(printable(" ".join(verdict))))
        return "\n".join(lines)


def _section(title: str, finding: Finding) -> list[str]:
    paragraphs = [finding.summary, *([f"Assumes: {_joined(finding.assumptions)}."] if finding.assumptions else [])]
    lines = [_wrapped(text, "  ") for text in paragraphs]
    lines += finding.details.get("outline", "").splitlines()
    if finding.witness:
        replay = finding.witness.replay  # on one line, so that it can be pasted
        lines.append(
            f"  Replay: {replay}" if len(replay) <= _LONGEST_LINE else "  --json has the line that replays it."
        )
    return ["", f"{title}: {finding.status}", *lines]


def _joined(assumptions: tuple[str, ...]) -> str:
    shown = assumptions if len(assumptions) <= _MOST_ASSUMPTIONS else assumptions[:6]
    return "; ".join(shown) + (f"; and {len(assumptions) - 6} more, which --json has" if shown != assumptions else "")


def _wrapped(text: str, indent: str = "") -> str:
    """In lines that do not break beside an operator."""
    joined = re.sub(r" ([<>]?=|[<>+-]) ", "\0\\1\0", abridged(printable(text)))
    return wrapped(joined, indent).replace("\0", " ")
