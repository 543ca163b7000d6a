"""Which properties of a derived scheme hold on its model, from which h the others fail, and what to use then."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from nsfd_core.analysis.audit.checks import CHECKS
from nsfd_core.analysis.audit.finding import Finding
from nsfd_core.analysis.audit.model_equilibria import rest_points, unsteady
from nsfd_core.analysis.audit.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.model.model import Model

MOST_STATES = 30  # the checks of a larger model take long enough to be asked for
_BY_CONSTRUCTION = ("consistency", "positivity")  # unless the denominator is replaced
_ACCURATE = " The method locally-exact keeps stability too, and is far more accurate at a large h."
_VERDICTS = {"proved": "proved", "no-counterexample": "no failure found", "not-applicable": "not judged"}


class Property(NamedTuple):
    """`status` is that of the audit. A failure begins at `h`, which is 0 for every step, or None if not known."""

    status: str
    summary: str
    h: float | None = None


class Verdict(NamedTuple):
    properties: dict[str, Property]
    advice: str | None

    def parts(self, write: Plain) -> Iterator[str]:
        yield write.heading("On this model, at its values")
        for name, (status, summary, h) in self.properties.items():
            onset = "" if h is None else f" from h = {h:.6g}" if h else " from the smallest h tried"
            verdict = _VERDICTS.get(status, f"fails{onset}")
            yield write.item(f"{name.replace('_', ' ').capitalize()}: {verdict}. {summary}")
        if self.advice:
            yield write.item(self.advice)


def judge(
    model: Model, method: str, denominator: str | None, findings: Callable[[StepMap], dict[str, Finding]] | None = None
) -> Verdict:
    """A scheme with memory has `findings` of its own, in place of the checks of an ordinary one."""
    if len(model.states) > MOST_STATES:
        return Verdict({}, f"Not checked, since it has more than {MOST_STATES} states. Use nsfd audit for that.")
    step = StepMap(model, method, denominator=denominator)
    if findings:
        return Verdict({name: Property(own.status, own.summary) for name, own in findings(step).items()}, None)
    names = [name for name in CHECKS if step.denominator is not None or name not in _BY_CONSTRUCTION]
    properties = {name: _property(step, name) for name in names}
    return Verdict(properties, _advice(step, {name: p for name, p in properties.items() if p.status == "fails"}))


def _property(step: StepMap, name: str) -> Property:
    try:
        finding = CHECKS[name](step, EVERYWHERE)
    except InputError as error:  # the scheme can still be read
        return Property("not-applicable", f"The check could not run: {error}")
    if finding.status != "fails" or name == "stability":
        return Property(finding.status, finding.summary, finding.details.get("h"))
    low = Space(step, EVERYWHERE).steps[0]
    always = CHECKS[name](step, Region(h=(low, 10 * low))).status == "fails"
    return Property("fails", finding.summary, 0.0 if always else None)


def _advice(step: StepMap, failed: dict[str, Property]) -> str | None:
    if centre := step.scheme.name != "locally-exact" and _has_centre(step):
        failed.pop("stability", None)
    sentences = []
    if failed.pop("consistency", None):
        sentences.append("Give a denominator that is h + O(h^2).")
    if failed:
        if all(onsets := [p.h or 0.0 for p in failed.values()]):
            sentences.append(f"Keep h below {min(onsets):.6g}.")
        own = step.scheme.name != "nsfd"
        if step.scheme.name == "locally-exact":
            sentences.append("Use a smaller h, or the method pesn1, whose fixed points are just the equilibria.")
        elif own and step.denominator is not None:
            sentences.append("The scheme's own denominator keeps its bound: leave yours out.")
        elif own:
            sentences.append("The scheme's own bound does not suffice here: give a smaller denominator.")
        else:
            sentences.append(
                f"For {listing(name.replace('_', ' ') for name in failed)} at every h, use the method pesn1, "
                "or pesn2 or pesn3 for a higher order." + _ACCURATE * ("stability" in failed)
            )
    if centre:
        sentences.append(
            "The model has a centre, which neither nsfd nor a pesn scheme is built to keep: closed orbits can turn "
            "into spirals at every h. Use auto, or a scheme written for this model."
        )
    return " ".join(sentences) or None


def _has_centre(step: StepMap) -> bool:
    return not unsteady(step.model) and any(rest.centre for rest in rest_points(Space(step, EVERYWHERE)))
