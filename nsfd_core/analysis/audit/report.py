"""The result of an audit, as data and as a text report.

The report opens with a summary. Then come the checks, the assumptions of the proofs, notes, and the symbols used.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nsfd_core.analysis.abridging import abridged
from nsfd_core.analysis.audit.conservation import NO_CONSERVED_TOTAL
from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding
from nsfd_core.analysis.audit.positivity import ALL_SIGNED
from nsfd_core.analysis.derive.notation import printable, wrapped
from nsfd_core.errors import InputError, listing
from nsfd_core.storage import PathLike

if TYPE_CHECKING:
    from nsfd_core.analysis.lyapunov.portrait import Portrait

_LONGEST_REPLAY, _MOST_ASSUMPTIONS = 2000, 20
_ON_EXACT_TOTAL = "Exact means that a total N with N' = a - b*N has no error. This is not counted as a check."
_NAME = r"[^\W\d][\w.]*(?:\[[^\]]*\])?"
_SIGNS = re.compile(rf"({_NAME}(?:, {_NAME})*) (>=? 0)")  # such as "I, R, S >= 0"
_SYMBOLS = {  # each symbol, the pattern that finds it in the report, and its meaning
    "h": (r"\bh\b", "the step size"),
    "t": (r"\bt\b", "the time"),
    "phi": (r"\bphi\d*\b", "a denominator function of the scheme, which replaces h in its difference quotients"),
    "X_next": (r"_next\b", "the value of a state X after one step"),
    "X'": (r"[\w\]]'(?!\w)", "the derivative of X with respect to time"),
    "dx": (r"\bdx\b", "the width of a grid cell"),
    "u_t, u_x, u_xx": (r"_t = ", "partial derivatives of a state u with respect to the time t and the position x"),
    "exprel(z)": (r"\bexprel\(", "(exp(z) - 1)/z"),
    "R0": (r"\bR0\b", "the basic reproduction number"),
    "A signed state": (r"\bsigned\b", "a state that the model allows to be negative"),
}


@dataclass(frozen=True, repr=False)
class Audit:
    """What `audit` found out about a scheme on a model. Print it to read the report.

    Attributes:
        passed: Whether no check fails. A check that was only searched, or not judged, does not count as a failure.
        order: The observed order of accuracy. It is 0 for an inconsistent scheme, and None if the scheme is exact or
            the order could not be measured.
        checks: A `Finding` for each of "consistency", "positivity", "conservation", "fixed_points" and "stability",
            and for "global_stability" if that was asked for.
        exact_total: A `Finding` on whether the scheme is exact for each total N that obeys N' = inflow - rate*N. Few
            schemes aim at this, so it does not affect `passed`.
        not_judged: The checks, and the parts of checks, that were not judged or do not apply.
        notes: Caveats on what the checks cover.
        model: The model's file or name.
        method: The scheme's name or file.
        parameters: The parameter values. With `for_all`, they are only where the searches begin.
        for_all: Whether the checks are over all positive values of the parameters.
        assume: The assumptions that were given.

    Example:
        >>> from nsfd_core import audit
        >>> result = audit("michaelis-menten", "euler")
        >>> result.passed, result.order, result.not_judged
        (False, 1.0, ('conservation',))
    """

    model: str
    method: str
    parameters: dict[str, float]
    checks: dict[str, Finding]
    exact_total: Finding
    notes: tuple[str, ...] = ()
    not_judged: tuple[str, ...] = ()
    for_all: bool = False
    assume: tuple[str, ...] = ()
    _portrait: Portrait | None = field(default=None, compare=False)
    _title: str = field(default="", compare=False)  # It uses names, where `method` and `model` may be paths.
    _advice: str = field(default="", compare=False)  # The summary prints it after the failures.

    @property
    def passed(self) -> bool:
        """Whether no check fails."""
        return all(finding.status != "fails" for finding in self.checks.values())

    @property
    def order(self) -> float | None:
        """The observed order: 0 for an inconsistent scheme, None for an exact one or if it could not be measured."""
        return self.checks["consistency"].details["order"]

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw where long runs end for each step size, and the trajectories from several initial values.

        The audit must have been made with `global_stability=True`.

        Args:
            path: A .png, .pdf or .svg file to write.

        Returns:
            The matplotlib figure if no `path` is given, and otherwise None.
        """
        from nsfd_core.plotting import check_figure_path, save_figure

        if path is not None:
            check_figure_path(path)
        if self._portrait is None:
            raise InputError("this audit has no long runs to plot. Call audit with global_stability=True.")
        figure = self._portrait.figure()
        return figure if path is None else save_figure(figure, path)

    def as_dict(self) -> dict[str, Any]:
        """Return the audit as plain data, as `nsfd audit --json` prints it.

        Returns:
            A dict with a key for each attribute, and "format", the version of this layout.
        """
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
        return _text(self)


def not_judged(checks: dict[str, Finding]) -> Iterator[str]:
    """The name of each check that does not apply, and the places at which any other check was left open."""
    for name, finding in checks.items():
        if finding.status == "not-applicable":
            yield name.replace("_", " ")
        elif places := finding.details.get("not_judged"):
            yield f"{name} at {listing((f'({place})' for place in places), 3)}"


def _text(audit: Audit) -> str:
    findings = {name.replace("_", " "): finding for name, finding in audit.checks.items()}
    verdict, *summary = _summary(audit, findings)
    lines = ["", verdict, *(_wrapped(line, hang="  ") for line in summary)]
    for name, finding in findings.items():
        lines += _finding_lines(name, finding)
    exact, conservation = audit.exact_total, findings.get("conservation")
    if exact.witness and conservation and exact.summary == conservation.summary:
        exact = Finding("fails", "The counterexample is the same as for conservation.")
    lines += _finding_lines("exact total (for information)", exact)
    if exact.status != "not-applicable":
        lines.append(_wrapped(_ON_EXACT_TOTAL))
    lines += _section("Assumptions of the proofs", _assumptions(audit, findings | {"exact total": exact}))
    lines += _section("Notes", audit.notes)
    prose = " ".join(line for line in lines if not line.startswith("  Replay: "))
    title = printable(audit._title or f"{audit.method} on {audit.model}")
    return "\n".join([title, *lines, *_section("Symbols", _symbols(audit, prose))])


def _finding_lines(name: str, finding: Finding) -> list[str]:
    lines = [
        "",
        f"{name}: {finding.status}",
        _wrapped(finding.summary),
        *finding.details.get("outline", "").splitlines(),
    ]
    if finding.witness:
        replay = finding.witness.replay  # It is not wrapped, so that it can be pasted into a shell.
        short = len(replay) <= _LONGEST_REPLAY
        lines.append(f"  Replay: {replay}" if short else "  The replay command is long; --json has it.")
    return lines


def _summary(audit: Audit, findings: dict[str, Finding]) -> Iterator[str]:
    """The verdict, and then the other lines of the summary.

    A check *does not apply* if the model gives it nothing to check. One that the audit left open is *not judged*.
    """
    failed, proved, searched = (_with_status(findings, status) for status in ("fails", "proved", "no-counterexample"))
    vacuous = [name for name, f in findings.items() if f.summary.startswith((NO_CONSERVED_TOTAL, ALL_SIGNED.summary))]
    left_open = [name for name in audit.not_judged or not_judged(audit.checks) if name not in vacuous]
    if failed:
        yield f"The scheme fails {len(failed)} check{'s' * (len(failed) > 1)}: {listing(failed)}."
    elif not (proved or searched):
        yield "No check could be judged."
    elif left_open:
        yield "The scheme passes the checks that were judged."
    else:
        which = "every check that applies" if vacuous else "every check"
        yield f"The scheme passes {which}, but not all are proved." if searched else f"The scheme passes {which}."
    yield from (_failure(name, findings[name], audit.for_all) for name in failed)
    if audit._advice:
        yield audit._advice
    consistency = findings["consistency"]
    if consistency.details.get("exact"):
        yield "The scheme is exact at the states tried, so it has no order to measure."
    elif audit.order is None:
        yield "Observed order: not measured."
    else:
        yield f"Observed order: {round(audit.order, 2):g}{' in dx' * ('in dx' in consistency.summary)}."
    for label, names in (
        ("Proved, under the assumptions below", listing(proved)),
        ("Not proved, but a search found no counterexample", listing(searched)),
        ("Not judged, for the reasons below", "; ".join(left_open)),
        ("Does not apply to this model", listing(vacuous)),
    ):
        if names:
            yield f"{label}: {names}."
    if audit.for_all and audit.parameters:
        yield f"Parameters: all positive values of {listing(audit.parameters)}."
    elif audit.parameters:
        yield f"Parameters: {listing(f'{name} = {x:.12g}' for name, x in audit.parameters.items())}."
    if audit.assume:
        yield f"Assumed throughout: {'; '.join(audit.assume)}."


def _with_status(findings: dict[str, Finding], status: str) -> list[str]:
    return [name for name, finding in findings.items() if finding.status == status]


def _failure(name: str, finding: Finding, for_all: bool) -> str:
    """Say at which step sizes a check fails. Only the stability check looks for the smallest one."""
    subject = "For some parameter values, the" if for_all else "The"
    fails = f"{subject} {name.replace('fixed points', 'fixed-point')} check fails"
    if name == "consistency":
        return f"{fails}: the scheme does not tend to the model as the step size tends to 0."
    if name == "stability" and (first := finding.details.get("h")) is not None:
        if first == 0:
            return f"{fails} even at the smallest step size judged."
        becomes = next(change["becomes"] for change in finding.details["changes"] if change["h"] == first)
        return f"{fails}: in the scheme, an equilibrium turns {becomes} at the step size h = {first:.6g}."
    if finding.witness is None:
        return f"{fails}."
    return f"{fails}, for example at the step size h = {finding.witness.h:.6g}. Smaller steps may fail too."


def _assumptions(audit: Audit, findings: dict[str, Finding]) -> Iterator[str]:
    """State each assumption once, with the proofs that need it.

    Conditions on signs are pooled for all the proofs, which can only understate a proof. Consistency alone needs the
    states to be above 0, and that condition is listed apart so that it does not weaken the other proofs.
    """
    proved = _with_status(findings, "proved")
    in_summary = {text.replace(" ", "") for text in (GIVEN_VALUES, *audit.assume)}
    signs: dict[tuple[str, bool], dict[str, None]] = defaultdict(dict)
    needed_by: dict[str, dict[str, None]] = defaultdict(dict)
    for check in proved:
        for text in findings[check].assumptions:
            if text.replace(" ", "") in in_summary:
                continue
            if not (match := _SIGNS.fullmatch(text)):
                needed_by[text][check] = None
                continue
            for name in re.findall(_NAME, match[1]):
                apart = check == "consistency" and match[2] == "> 0" and name not in audit.parameters
                signs[match[2], apart][name] = None
    if (">= 0", False) in signs:  # A proof may have eliminated a state, but a reader expects to see them all.
        signs[">= 0", False] |= signs.get(("> 0", True), {})
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list, {tuple(proved): []})
    for (bound, apart), names in signs.items():
        groups[("consistency",) if apart else tuple(proved)].append(f"{listing(names)} {bound}")
    for text, checks in needed_by.items():
        groups[tuple(checks)].append(text)
    for group, texts in groups.items():
        if len(texts) > _MOST_ASSUMPTIONS:
            texts[6:] = [f"and {len(texts) - 6} more, which --json lists"]
        if texts:
            yield f"For {'every proof' if len(group) == len(proved) > 1 else listing(group)}: {'; '.join(texts)}."


def _symbols(audit: Audit, prose: str) -> Iterator[str]:
    witnesses = (finding.witness for finding in audit.checks.values() if finding.witness)
    model_names = {*audit.parameters, *(name for witness in witnesses for name in witness.state)}
    for symbol, (pattern, meaning) in _SYMBOLS.items():
        if re.search(pattern, prose):
            clash = f", except where it names the model's own {symbol}" * (symbol in model_names)
            yield f"{symbol}: {meaning}{clash}."


def _section(heading: str, paragraphs: Iterable[str]) -> list[str]:
    lines = [_wrapped(paragraph, hang="  ") for paragraph in paragraphs]
    return ["", heading, *lines] if lines else []


def _wrapped(text: str, hang: str = "") -> str:
    """Indent and wrap a paragraph, without breaking a line beside an operator."""
    joined = re.sub(r" ([<>]?=|[<>+-]) ", "\0\\1\0", abridged(printable(text)))
    return wrapped(joined, hang=hang)
