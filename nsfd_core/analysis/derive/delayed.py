"""The report on the scheme nsfd for a model with delays: the ordinary report, with a section on the delays."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.audit.delayed import findings
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.properties import Verdict, judge
from nsfd_core.analysis.derive.result import Derivation
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import H
from nsfd_core.lazy import lazy
from nsfd_core.model.memory.declaration import lags_in, refuse
from nsfd_core.model.memory.transits import find_arrivals
from nsfd_core.model.model import Model

_MOST_LISTED = 4  # Repeating flows beyond this number are only counted.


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

    def _further_sections(self, notation: type[Plain]) -> Iterator[str]:
        system = self.model.system
        write = notation(system)
        yield write.heading("Delays")
        for lag in list(lags_in(system.rhs))[:1]:
            value, delay = map(write.inline, lag.args)
            yield write.paragraph(f"A delayed term such as {write.inline(lag)} is {value} a time {delay} earlier.")
        yield write.paragraph(
            f"If a delay is a multiple of {write.inline(H)}, a delayed state is taken from an earlier step. Otherwise "
            "it is interpolated linearly between two steps, which cannot make it negative. Before the initial time "
            "it is taken from the model's history."
        )
        arrivals = find_arrivals(system)
        for k, arrival in list(arrivals.items())[:_MOST_LISTED]:
            earlier = listing(write.flow(system.flows[j]) for j, _ in arrival.earlier)
            yield write.paragraph(f"The flow {write.flow(system.flows[k])} repeats {earlier} after a delay.")
        if len(arrivals) > _MOST_LISTED:
            yield write.paragraph(f"{len(arrivals) - _MOST_LISTED:,} more flows repeat earlier flows.")
        if arrivals:
            yield write.paragraph(
                "The scheme does not recompute the rate of a repeating flow from the delayed states. It uses the "
                "amount that it actually moved along the earlier flow, so that what leaves a state matches what "
                "entered it. If a step is longer than the delay, the amount is passed on in the next step."
            )
