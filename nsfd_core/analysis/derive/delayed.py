"""The scheme nsfd for a model with delays."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.audit.delayed import findings
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.properties import Verdict, judge
from nsfd_core.analysis.derive.result import Derivation
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import H
from nsfd_core.lazy import lazy
from nsfd_core.model.memory.declaration import refuse
from nsfd_core.model.memory.transits import find_arrivals
from nsfd_core.model.model import Model

_MOST_NAMED = 4  # flows


class DelayedDerivation(Derivation):
    def __init__(self, model: Model, method: str, denominator: str | None) -> None:
        if method != "nsfd":
            refuse(model.system, f"the derived method {method}", 'Use "nsfd".')
        super().__init__(model, method, denominator)

    def python(self) -> str:
        raise InputError("derive --python is not supported for a model with delays. Use --latex, or text.")

    @lazy
    def _verdict(self) -> Verdict:
        return judge(self.model, self.method, self.denominator, findings)

    def _further_parts(self, notation: type[Plain]) -> Iterator[str]:
        system = self.model.system
        write = notation(system)
        yield write.heading("Delays")
        yield write.paragraph(
            f"A delayed state is its value at an earlier step, if the delay is a multiple of {write.inline(H)}. "
            "Otherwise it lies on the straight line between two steps, so that it is not negative either. Before "
            "the start it is the history."
        )
        arrivals = find_arrivals(system)
        for k, own in list(arrivals.items())[:_MOST_NAMED]:
            earlier = listing(write.flow(system.flows[j]) for j, _ in own.earlier)
            yield write.paragraph(f"The flow {write.flow(system.flows[k])} repeats {earlier}.")
        if len(arrivals) > _MOST_NAMED:
            yield write.paragraph(f"{len(arrivals) - _MOST_NAMED:,} more flows repeat earlier ones.")
        if arrivals:
            yield write.paragraph(
                "The delayed rate of such a flow is not worked out afresh. It is the rate at which the scheme moved "
                "the earlier flow, with its weight, so that what arrives is just what left. Where a step is longer "
                "than the delay, that arrives in the next step."
            )
