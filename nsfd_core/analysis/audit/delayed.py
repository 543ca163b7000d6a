"""The audit of a scheme with delays, whose step depends on earlier steps too.

A proof takes each delayed value for one more number that is 0 or more. So it holds for any such history, and by
induction for every step. Not every set of those numbers need occur in a run, so only runs can refute a claim.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nsfd_core.analysis.audit.conservation import NO_CONSERVED_TOTAL, proved_totals
from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding, Witness, state_text
from nsfd_core.analysis.audit.memory import as_audit, before_any_event, has_stops, no_order
from nsfd_core.analysis.audit.positivity import a_state, all_signed, proved_positive, unsigned_states
from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import START, Expr, Signed, substitute, symbol, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.signs import nonnegative
from nsfd_core.integrate.choice import step_of
from nsfd_core.integrate.drift import held_totals
from nsfd_core.integrate.inputs import check_rates
from nsfd_core.integrate.integrator import Outcome
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.memory.declaration import Memory
from nsfd_core.model.memory.delays import delayed
from nsfd_core.model.model import Model
from nsfd_core.schemes.step import Check, Scheme, Step

_STEPS, _MOST_STEPS = 40, 2000  # a run takes so many beyond four of the longest delay, and at most so many
_STARTS = 12  # random ones, at each step size
_LARGEST_PROVED = 60  # states
_DRIFT = 1e-10
_PAST = "the history before the initial time is not negative"


def delayed_audit(step: StepMap, for_all: bool, assume: Sequence[str], global_stability: bool) -> Audit:
    if assume or global_stability:
        what = "--assume" if assume else "--global"
        raise InputError(f"audit {what} is not supported for a model or a scheme with delays. Leave it out.")
    checks = findings(step, for_all)
    return as_audit(
        step,
        checks,
        for_all,
        "all positive parameters and delays",
        "Exact totals are not judged for a model or a scheme with delays.",
    )


def findings(step: StepMap, for_all: bool = False) -> dict[str, Finding]:
    check_rates(step.model, 0.0)
    own = _Checks(step, for_all)
    found = {"consistency": own.consistency(), "positivity": own.positivity(), "conservation": own.conservation()}
    return found | {
        "fixed_points": Finding(
            "not-applicable", "Fixed points are not judged with delays: a step depends on past states."
        ),
        "stability": Finding("not-applicable", "With delays, the eigenvalues of one step do not decide stability."),
    }


def _with_free_past(step: StepMap) -> tuple[StepMap, list[str]]:
    """The scheme on a model without delays, which has a further parameter for each delayed value; and their names."""
    model = step.model
    system = dataclasses.replace(model.system, memory=Memory(vanished=model.system.memory.vanished))
    own, running = step_of(step.scheme, system, step.denominator), delayed(system)
    written = {held: part for part, held in running.holding.items()}
    rates = [*running.rhs, *(flow.rate for flow in running.written_flows or ())]
    names: dict[Expr, Expr] = {}
    for node in dict.fromkeys([*substitute(own.past, written), *(n for n in walk(rates) if n.op == "past")]):
        # Between two steps it reads a stage, which only a positive scheme is sure to keep at 0 or more.
        state = node.args[2] if node.op == "past" else node
        unsigned = nonnegative(state) if step.scheme.positive else not state.args and nonnegative(state)
        unsigned &= node is not START and step.scheme.name != "rk4"  # whose cubic can dip between the steps
        names[node] = symbol((str if unsigned else Signed)(f"past.{len(names)}"))

    def free(roots: Sequence[Expr] | None) -> tuple[Expr, ...]:
        return tuple(substitute(substitute(roots or (), written), names))

    ordinary = Step(
        free(own.updates) or None, dict(zip(own.denominators, free([*own.denominators.values()]), strict=True)),
        free(own.differences) or None, errors=tuple(Check(free([c.condition])[0], c.message) for c in own.errors),
        phi=own.phi,
    )  # fmt: skip
    further = {name.value: -1.0 if type(name.value) is Signed else 0.0 for name in names.values()}
    plain = dataclasses.replace(running, lets={}, events=()).rewritten(lambda roots: substitute(roots, names))
    plain = dataclasses.replace(plain, parameters=(*system.parameters, *further))
    other = Model._of_system(plain, model.parameters | further, dict(zip(model.states, model.y0, strict=True)), "")
    return StepMap(other, Scheme(step.scheme.name, lambda _: ordinary)), list(further)


class _Checks:
    def __init__(self, step: StepMap, for_all: bool) -> None:
        self.step, self.model, self.system, self.for_all = step, step.model, step.model.system, for_all
        delays = [*self.system.delays, *(node.args[-1] for node in step.past if node.args)]
        self.delays = sorted({float(own) for own in evaluate(delays, self.model.bindings) if own > 0}) or [1.0]

    @cached_property
    def space(self) -> Space | None:
        if len(self.system.y) > _LARGEST_PROVED:
            return None
        step, past = _with_free_past(self.step)
        return Space(step, Region("all" if self.for_all else past))

    def _proved(self, summary: str, assumptions: Sequence[str], **details: object) -> Finding:
        # Without --for-all only the delayed values vary, so a proof lists the values of the model's parameters.
        values = tuple(f"{name} = " for name in self.system.parameters if not self.for_all)
        stated = (GIVEN_VALUES if text.startswith(values) else text for text in assumptions if "past." not in text)
        return Finding("proved", summary, (_PAST, *stated), None, details)

    @cached_property
    def scale(self) -> float:
        """The time in which the fastest state responds at the start, or the longest delay if that is less."""
        point = self.step.point(self.model.y0, 0.0)
        rates = [float(np.abs(evaluate(row.values(), point)).sum()) for row in self.system.jacobian]
        return min([self.delays[-1], *(1 / rate for rate in rates if 0 < rate < math.inf)])

    @cached_property
    def runs(self) -> list[tuple[float, tuple[float, ...], Outcome]]:
        """At many step sizes, from the model's start and then from others."""
        random, own = np.random.default_rng(0), np.array(self.model.y0)
        size = np.abs(own).max() or 1.0
        shares = random.random((_STARTS, len(own))) * (random.random((_STARTS, len(own))) > 0.2)
        others = shares * size * 10.0 ** random.integers(-1, 4, (_STARTS, 1))
        starts = [self.model.y0, *(tuple(float(f"{x:.1g}") for x in row) for row in others)]
        decades = 3 if has_stops(self.system) else 7
        lowest = math.floor(math.log10(self.scale)) - 1
        found = []
        for start in starts[: 2 if self.step.is_iterated or len(own) > _LARGEST_PROVED else None]:
            for h in (float(f"{d}e{k}") for k in range(lowest, lowest + decades) for d in (1, 2, 5)):
                count = min(_STEPS + math.ceil(4 * self.delays[-1] / h), 100 if self.step.is_iterated else _MOST_STEPS)
                found.append((h, start, self.step.run(start, (0.0, count * h), h)))
        if all(len(run.t) < 2 for *_, run in found):
            raise InputError(f"{self.step.scheme.name} takes no step from any start tried: {found[0][2].failure}")
        return found

    def _failure(self, what: str, h: float, start: Sequence[float], k: int, details: dict[str, object]) -> Finding:
        origin = "the model's initial values" if start is self.model.y0 else state_text(self.model.states, start)
        witness = Witness.at(self.step, self.step.point(start, h), k)
        return Finding(
            "fails", f"{what} after {k} step{'s' * (k != 1)} of h = {h:g} from {origin}.", (), witness, details
        )

    def consistency(self) -> Finding:
        """The steps divide the longest delay, and the runs outlast it, so that they read their own past."""
        end, count = 2.5 * self.delays[-1], 40 * math.ceil(self.delays[-1] / self.scale)
        end, count = (end, count) if count <= _MOST_STEPS else (_MOST_STEPS * self.scale / 16, _MOST_STEPS)
        times = end * np.arange(1, 11) / 10
        reference = run_with_costs(self.model, (0.0, end), times, rtol=1e-12)
        if reference.warning:  # it has held a state at 0, where a scheme may follow the equations
            return Finding(
                "not-applicable", f"No order is measured, since {reference.warning}", details={"order": None}
            )
        right = reference.y[: len(self.model.y0)]
        runs = [self.step.run(self.model.y0, (0.0, end), end / (count * k), times).y for k in (1, 4, 16)]
        if all(own.shape[1] == len(times) for own in (right, *runs)):
            first, second, third = (_gap(own, right) for own in runs)
            size = np.abs(right).max()
            if third > 1e-6 * size and _gap(*runs[1:]) < min(0.05 * third, 0.6 * _gap(*runs[:2])):
                what = f"As h falls, the runs converge, but not to the model's solution. The error is {third:.3g}"
                return self._failure(what, end / (16 * count), self.model.y0, 16 * count, {"order": 0})
            coarse, fine = (second, third) if third > 1e-10 * size else (first, second)
            if fine > 1e-10 * size and (order := math.log(coarse / fine, 4)) > 0.5:
                summary = (
                    f"The observed order up to t = {end:g} is {order:.2f}, with steps that divide the longest delay."
                )
                return Finding("no-counterexample", summary, details={"order": order})
        return no_order(end)

    def positivity(self) -> Finding:
        amounts = unsigned_states(self.system)
        if not amounts:
            return all_signed()
        for h, start, run in self.runs:
            y = run.y[amounts].T
            for k, row in np.argwhere(y[1:] < -1e-9 * np.abs(y[:-1]))[:1].tolist():  # by more than rounding
                name, value = self.system.states[amounts[row]], float(y[k + 1, row])
                return self._failure(f"{name} becomes {value:.6g}", h, start, k + 1, {"state": name, "value": value})
        which = a_state(self.system)
        if self.space and (assumptions := proved_positive(self.space)) is not None:
            return self._proved(f"No step makes {which} negative, for any delays above 0.", assumptions)
        steps = f"h from {self.runs[0][0]:g} to {self.runs[-1][0]:g}"
        return Finding("no-counterexample", f"No run was found that makes {which} negative, for {steps}.")

    def conservation(self) -> Finding:
        totals = held_totals(self.model, self.step.scheme.name)
        if not totals:
            return Finding("not-applicable", NO_CONSERVED_TOTAL)
        names, everywhere = [self.system.sum_text(total.weights) for total in totals], self.system.conserved
        for h, start, run in self.runs:
            y = before_any_event(run, h)
            for total in totals if start is self.model.y0 else totals[: len(everywhere)]:
                with np.errstate(all="ignore"):  # a step that overflows on its way has lost its digits
                    sums, sizes = total.row @ y, np.maximum.accumulate(abs(total.row) @ abs(y))
                    astray = (abs(sums - total.at(start)) > _DRIFT * sizes) & (sizes < 1e3 * total.size(start))
                for k in np.flatnonzero(astray & (h <= 1e3 * self.scale))[:1].tolist():
                    what = f"{self.system.sum_text(total.weights)} is {sums[k]:.15g} instead of {total.at(start):.15g}"
                    found = {
                        "total": self.system.sum_text(total.weights),
                        "value": float(sums[k]),
                        "expected": total.at(start),
                        "totals": names,
                    }
                    return self._failure(what, h, start, k, found)
        if (
            len(totals) == len(everywhere)
            and self.space
            and (kept := proved_totals(self.space, everywhere)) is not None
        ):
            return self._proved(f"Every step conserves {listing(names, 6)}.", kept, totals=names)
        return Finding(
            "no-counterexample", f"Every step that was tried conserves {listing(names, 6)}.", details={"totals": names}
        )


def _gap(a: Array, b: Array) -> float:
    return float(np.abs(a - b).max())
