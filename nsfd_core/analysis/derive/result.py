"""`derive`, and its result."""

from __future__ import annotations

from typing import Any

from nsfd_core.analysis.derive.convex import Convex, bound_at_start
from nsfd_core.analysis.derive.derivation import breakpoints, flow_scheme
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.properties import Verdict, judge
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, unknown
from nsfd_core.expr.graph import building
from nsfd_core.lazy import lazy
from nsfd_core.model.model import Model, Values
from nsfd_core.schemes.step import TUNED, given_denominator
from nsfd_core.storage import PathLike

METHODS = ("nsfd", "pesn1", "pesn2", "pesn3")


class Derivation:
    """A scheme written out for a model. It prints as text; `latex()` and `python()` give its other forms."""

    def __init__(self, step: StepMap) -> None:
        self._step, self._q = step, step.tuned.get(TUNED)
        self.model, self.method = step.model, step.scheme.name

    @lazy
    def _verdict(self) -> Verdict:
        return judge(self._step)

    def __repr__(self) -> str:
        return self._told(Plain)

    def latex(self) -> str:
        """A fragment for \\input, which needs amsmath."""
        return self._told(Latex) + "\n"

    def python(self) -> str:
        """A module that needs only the standard library."""
        return python_source(self.model, self.method, self._step.denominator)

    def as_dict(self) -> dict[str, Any]:
        step, (properties, advice) = self._step, self._verdict
        bound = None if self._q is None else bound_at_start(self.model, self._q)
        return {
            "format": 1,
            "model": self.model.source or self.model.name or "the model",
            "method": self.method,
            "parameters": self.model.parameters,
            "denominator": step.denominator,
            "order": step.scheme.order if step.denominator is None else None,
            "q": self._q,
            "phi_bound": 1 / bound if bound and bound > 1e-300 else None,
            "properties": {name: found._asdict() for name, found in properties.items()},
            "advice": advice,
            "text": repr(self),
        }

    def _told(self, notation: type[Plain]) -> str:
        system, text, verdict = self.model.system, self._step.denominator, self._verdict
        write, given = notation(system), None if text is None else given_denominator(system, text)
        with building():
            if self._q is None:
                parts = [write.title(self.model.name), *flow_scheme(system, write, given)]
            else:
                scheme = Convex(self.model, write, self._step.scheme.order or 1, self._q, given)
                parts = [write.title(self.model.name, f"The scheme {self.method}"), *scheme.parts()]
        return "\n".join([*parts, *breakpoints(system, write), *verdict.parts(write)])


def derive(
    model: Model | PathLike,
    method: str = "nsfd",
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
) -> Derivation:
    """The scheme "nsfd", "pesn1", "pesn2" or "pesn3" for `model`, with what holds of it at the model's values.

    The keywords are those of `solve`. Print the result to read it.
    """
    if method not in METHODS:
        raise InputError(f"{unknown('derived method', method, METHODS)} To check any other scheme, use audit.")
    return Derivation(StepMap(model, method, parameters, initial, denominator))
