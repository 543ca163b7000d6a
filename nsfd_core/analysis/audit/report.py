"""The result of an audit, as data and as text."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.text import report_text
from nsfd_core.errors import InputError
from nsfd_core.storage import PathLike

if TYPE_CHECKING:
    from nsfd_core.analysis.lyapunov.portrait import Portrait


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
            raise InputError("this audit has no long runs to plot. Call audit with global_stability=True.")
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
        return report_text(self, self._title or f"{self.method} on {self.model}")
