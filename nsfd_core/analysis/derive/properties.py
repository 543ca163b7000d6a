"""The audit's checks of a derived scheme on its model, and the advice that follows from their failures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nsfd_core.analysis.audit.checks import CHECKS
from nsfd_core.analysis.audit.model_equilibria import equilibria_of, why_not_steady
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.model.model import Model

MOST_STATES = 30  # The checks of a larger model are slow, so they are left to `nsfd audit`.
_BY_CONSTRUCTION = ("consistency", "positivity")  # These are checked only if the user gives a denominator.
_ACCURATE = " The method locally-exact also preserves stability, and is usually far more accurate at a large h."
_COULD_NOT_RUN = "The check could not run:"
# For each status: its label in the summary, and its word in the list of checks.
_WORDS = {
    "fails": ("Fails at the model's parameter values", "fails"),
    "proved": ("Proved at the model's parameter values", "proved"),
    "no-counterexample": ("Not proved, but a search found no failure", "no failure found"),
    "not-applicable": ("Not judged", "not judged"),
}


class Property(NamedTuple):
    """The result of one check, with the audit's `status` and `summary`.

    `h` is the step size from which the property fails. It is 0 if the property fails at the smallest step size that
    was tried, and None if the property does not fail or that step size is not known.
    """

    status: str
    summary: str
    h: float | None = None

    @property
    def onset(self) -> str:
        return "" if self.h is None else f" from h = {self.h:.6g}" if self.h else " from the smallest h tried"


class Verdict(NamedTuple):
    """The result of each check by its name, and advice if a check fails or the model was too large to check."""

    properties: dict[str, Property]
    advice: str | None

    def _is_vacuous(self, name: str) -> bool:
        """Whether this is the check of conservation, on a model with no total to conserve."""
        status, summary, _ = self.properties[name]
        return (name, status) == ("conservation", "not-applicable") and not summary.startswith(_COULD_NOT_RUN)

    def summary(self, write: Plain) -> Iterator[str]:
        """The summary's lines: the checks grouped by their status, failures first, and then the advice."""
        checks = [(name, found) for name, found in self.properties.items() if not self._is_vacuous(name)]
        for status, (label, _) in _WORDS.items():
            if names := [name.replace("_", " ") + found.onset for name, found in checks if found.status == status]:
                yield write.item(f"{label}: {', '.join(names)}.")
        if self.advice:
            yield write.item("Advice: " * bool(self.properties) + self.advice)

    def details(self, write: Plain, parameters: Mapping[str, float]) -> Iterator[str]:
        """The report's last section, with the values of the `parameters` and the result of each check."""
        if self.properties:
            yield write.heading("Checks at the model's parameter values")
            if parameters:
                yield write.item(f"Parameters: {listing(f'{name} = {x:.12g}' for name, x in parameters.items())}.")
            yield write.item("The command nsfd audit adds each proof's assumptions and each failure's counterexample.")
        for name, found in self.properties.items():
            word = "does not apply" if self._is_vacuous(name) else _WORDS[found.status][1]
            yield write.item(f"{name.replace('_', ' ').capitalize()}: {word}{found.onset}. {found.summary}")


def judge(model: Model, method: str, denominator: str | None) -> Verdict:
    """Check `method` on `model`, at the model's parameter values."""
    if len(model.states) > MOST_STATES:
        reason = f"because the model has more than {MOST_STATES} states"
        return Verdict({}, f"Not checked: fixed points and stability, {reason}. Use nsfd audit to check them.")
    step = StepMap(model, method, denominator=denominator)
    if model.system.memory.orders or model.system.lags:
        from nsfd_core.analysis.audit import delayed, fractional

        findings = (fractional if model.system.memory.orders else delayed).findings(step)
        return Verdict({name: Property(found.status, found.summary) for name, found in findings.items()}, None)
    names = [name for name in CHECKS if step.denominator is not None or name not in _BY_CONSTRUCTION]
    properties = {name: _property(step, name) for name in names}
    return Verdict(properties, _advice(step, {name: p for name, p in properties.items() if p.status == "fails"}))


def _property(step: StepMap, name: str) -> Property:
    """Run one check, and find the step size from which it fails where that is possible."""
    try:
        finding = CHECKS[name](step, EVERYWHERE)
    except InputError as error:  # A check that cannot run must not prevent the rest of the report.
        return Property("not-applicable", f"{_COULD_NOT_RUN} {error}")
    if finding.status != "fails" or name == "stability":
        return Property(finding.status, finding.summary, finding.details.get("h"))
    low = AuditSpace(step, EVERYWHERE).steps[0]
    always = CHECKS[name](step, Region(h=(low, 10 * low))).status == "fails"
    return Property("fails", finding.summary, 0.0 if always else None)


def _advice(step: StepMap, failed: dict[str, Property]) -> str | None:
    """What to do about the `failed` checks, or None if there is nothing to advise."""
    if centre := step.scheme.name != "locally-exact" and _has_centre(step):
        failed.pop("stability", None)
    sentences = []
    if failed.pop("consistency", None):
        sentences.append("Give a denominator that is h + O(h^2).")
    if failed:
        if all(onsets := [p.h or 0.0 for p in failed.values()]):
            sentences.append(f"Keep h below {min(onsets):.6g}.")
        is_pesn = step.scheme.name.startswith("pesn")
        if step.scheme.name == "locally-exact":
            sentences.append("Use a smaller h, or the method pesn1, whose only fixed points are the equilibria.")
        elif is_pesn and step.denominator is not None:
            sentences.append("Leave out your denominator: the standard one stays below the bound 1/Q.")
        elif is_pesn:
            sentences.append("The bound 1/Q is too large for this model: give a smaller denominator.")
        else:
            sentences.append(
                f"For correct {listing(name.replace('_', ' ') for name in failed)} at every h, use the method pesn1, "
                "or pesn2 or pesn3 for a higher order." + _ACCURATE * ("stability" in failed)
            )
    if centre:
        sentences.append(
            "The model has a centre, which neither nsfd nor a pesn scheme is built to preserve: closed orbits can turn "
            "into spirals at every h. Use the method auto, or a scheme written for this model."
        )
    return " ".join(sentences) or None


def _has_centre(step: StepMap) -> bool:
    return not why_not_steady(step.model) and any(x.centre for x in equilibria_of(AuditSpace(step, EVERYWHERE)))
