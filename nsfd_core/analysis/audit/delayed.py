"""The audit of a model or a scheme with delays, whose step depends on earlier steps too.

A proof treats each delayed value as one more parameter that is 0 or more. It therefore holds for any such history,
and by induction for every step. Not every combination of those values occurs in a run, so a counterexample must be a
whole run.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nsfd_core.analysis.audit.conservation import proved_totals
from nsfd_core.analysis.audit.finding import GIVEN_VALUES, Finding, failed_run
from nsfd_core.analysis.audit.memory import RunChecks, as_audit, no_order
from nsfd_core.analysis.audit.positivity import a_state, proved_positive
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.audit.report import Audit
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import START, Expr, Signed, substitute, symbol, walk
from nsfd_core.expr.numeric import Array, evaluate
from nsfd_core.expr.signs import nonnegative
from nsfd_core.integrate.choice import step_of
from nsfd_core.integrate.solve import run_with_costs
from nsfd_core.model.invariants.linear import LinearInvariant
from nsfd_core.model.memory.declaration import ModelMemory
from nsfd_core.model.memory.delays import delayed
from nsfd_core.model.model import Model
from nsfd_core.schemes.step import Check, Scheme, Step

_STEPS, _MOST_STEPS = 40, 2000  # A run covers four times the longest delay and _STEPS more, up to _MOST_STEPS.
_STARTS = 12  # sets of random initial values
_LARGEST_PROVED = 60  # No proof is tried for a model with more states.


def delayed_audit(step: StepMap, for_all: bool, assume: Sequence[str], global_stability: bool) -> Audit:
    if assume or global_stability:
        what = "--assume" if assume else "--global"
        raise InputError(f"audit {what} is not supported for a model or a scheme with delays. Leave it out.")
    on_exact_total = "Exact totals are not judged for a model or a scheme with delays."
    return as_audit(step, findings(step, for_all), for_all, "all positive parameters and delays", on_exact_total)


def findings(step: StepMap, for_all: bool = False) -> dict[str, Finding]:
    fixed_points = Finding("not-applicable", "Fixed points are not judged with delays: a step depends on past states.")
    stability = Finding("not-applicable", "With delays, the eigenvalues of one step do not decide stability.")
    return _DelayChecks(step, for_all).findings() | {"fixed_points": fixed_points, "stability": stability}


def _with_free_past(step: StepMap) -> tuple[StepMap, list[str]]:
    """The step with each delayed value replaced by a new parameter, and the names of those parameters.

    A new parameter is 0 or more only if its delayed value is sure to be. Between two steps a delayed value is read from
    a stage, which only a positive scheme keeps at 0 or more; and rk4 interpolates by a cubic, which can dip below 0.
    """
    model = step.model
    system = dataclasses.replace(model.system, memory=ModelMemory(vanished=model.system.memory.vanished))
    original, running = step_of(step.scheme, system, step.denominator), delayed(system)
    written = {flag: switch for switch, flag in running.frozen_switches.items()}
    rates = [*running.rhs, *(flow.rate for flow in running.written_flows or ())]
    names: dict[Expr, Expr] = {}
    for node in dict.fromkeys([*substitute(original.past, written), *(n for n in walk(rates) if n.op == "past")]):
        state = node.args[2] if node.op == "past" else node
        unsigned = nonnegative(state) if step.scheme.positive else not state.args and nonnegative(state)
        unsigned &= node is not START and step.scheme.name != "rk4"
        names[node] = symbol((str if unsigned else Signed)(f"past.{len(names)}"))

    def free(roots: Sequence[Expr] | None) -> tuple[Expr, ...]:
        return tuple(substitute(substitute(roots or (), written), names))

    phis = dict(zip(original.denominators, free([*original.denominators.values()]), strict=True))
    errors = tuple(Check(free([error.condition])[0], error.message) for error in original.errors)
    updates, differences = free(original.updates) or None, free(original.differences) or None
    ordinary = Step(updates, phis, differences, errors=errors, phi=original.phi)
    further = {name.value: -1.0 if type(name.value) is Signed else 0.0 for name in names.values()}
    plain = dataclasses.replace(running, lets={}, events=()).rewritten(lambda roots: substitute(roots, names))
    plain = dataclasses.replace(plain, parameters=(*system.parameters, *further))
    other = Model._of_system(plain, model.parameters | further, dict(zip(model.states, model.y0, strict=True)), "")
    return StepMap(other, Scheme(step.scheme.name, lambda _: ordinary)), list(further)


class _DelayChecks(RunChecks):
    negative_tolerance = 1e-9

    def __init__(self, step: StepMap, for_all: bool) -> None:
        super().__init__(step)
        self.for_all = for_all
        delays = [*self.system.delays, *(node.args[-1] for node in step.past if node.args)]
        self.longest_delay = max((float(x) for x in evaluate(delays, self.model.bindings) if x > 0), default=1.0)
        self.scale = min([self.longest_delay, *(1 / rate for rate in self.initial_rates() if 0 < rate < math.inf)])

    @cached_property
    def space(self) -> AuditSpace | None:
        """The space for the proofs, in which the delayed values are free parameters; None for a large model."""
        if len(self.system.y) > _LARGEST_PROVED:
            return None
        step, past = _with_free_past(self.step)
        return AuditSpace(step, Region("all" if self.for_all else past))

    def _reworded(self, assumptions: Sequence[str] | None) -> tuple[str, ...] | None:
        """The assumptions of a proof in `space`, in terms of the model with its delays.

        Without --for-all only the delayed values are free, so the prover lists the values of the model's parameters.
        """
        if assumptions is None:
            return None
        values = tuple(f"{name} = " for name in self.system.parameters if not self.for_all)
        stated = (GIVEN_VALUES if text.startswith(values) else text for text in assumptions if "past." not in text)
        return ("the history before the initial time is not negative", *stated)

    def trials(self) -> Iterator[tuple[float, Sequence[float], int]]:
        """Step sizes from a tenth of the model's time scale upward, from its initial values and from random ones."""
        random, n, implicit = np.random.default_rng(0), len(self.model.y0), self.step.is_iterated
        shares = random.random((_STARTS, n)) * (random.random((_STARTS, n)) > 0.2)
        others = shares * (np.abs(self.model.y0).max() or 1.0) * 10.0 ** random.integers(-1, 4, (_STARTS, 1))
        starts = [self.model.y0, *(tuple(float(f"{x:.1g}") for x in row) for row in others)]
        lowest, decades = math.floor(math.log10(self.scale)) - 1, 3 if self.has_breakpoints else 7
        for start in starts[: 2 if implicit or n > _LARGEST_PROVED else None]:
            for h in (float(f"{d}e{k}") for k in range(lowest, lowest + decades) for d in (1, 2, 5)):
                yield h, start, min(_STEPS + math.ceil(4 * self.longest_delay / h), 100 if implicit else _MOST_STEPS)

    def consistency(self) -> Finding:
        """Compare runs at three step sizes with a reference solution.

        The step sizes divide the longest delay. The runs last 2.5 times that delay if they can, so that they read
        values that the scheme has computed, and not only the given history.
        """
        end, count = 2.5 * self.longest_delay, 40 * math.ceil(self.longest_delay / self.scale)
        end, count = (end, count) if count <= _MOST_STEPS else (_MOST_STEPS * self.scale / 16, _MOST_STEPS)
        times = end * np.arange(1, 11) / 10
        reference = run_with_costs(self.model, (0.0, end), times, rtol=1e-12)
        if reference.warning:  # The reference has kept a state at 0, where a correct scheme may let it go negative.
            summary = f"No order is measured, since {reference.warning}"
            return Finding("not-applicable", summary, details={"order": None})
        right = reference.y[: len(self.model.y0)]
        runs = [self.step.run(self.model.y0, (0.0, end), end / (count * k), times).y for k in (1, 4, 16)]
        if all(y.shape[1] == len(times) for y in (right, *runs)):
            first, second, third = (_distance(y, right) for y in runs)
            size = np.abs(right).max()
            if third > 1e-6 * size and _distance(*runs[1:]) < min(0.05 * third, 0.6 * _distance(*runs[:2])):
                what = f"As h falls, the runs converge, but not to the model's solution. The error is {third:.3g}"
                return failed_run(self.step, what, end / (16 * count), self.model.y0, 16 * count, order=0)
            coarse, fine = (second, third) if third > 1e-10 * size else (first, second)
            if fine > 1e-10 * size and (order := math.log(coarse / fine, 4)) > 0.5:
                summary = f"With steps that divide the longest delay, the order up to t = {end:g} is {order:.2f}."
                return Finding("no-counterexample", summary, details={"order": order})
        return no_order(end)

    def positivity_without_failure(self) -> Finding:
        which = a_state(self.system)
        if self.space and (assumptions := self._reworded(proved_positive(self.space))):
            return Finding("proved", f"No step makes {which} negative, for any delays above 0.", assumptions)
        steps = f"h from {self.runs[0][0]:g} to {self.runs[-1][0]:g}"
        return Finding("no-counterexample", f"No run was found that makes {which} negative, for {steps}.")

    def has_drifted(self, errors: Array, sizes: Array, initial_size: float, h: float) -> Any:
        """A huge step, or a run whose states have once been huge, has lost too many digits to be judged."""
        largest = np.maximum.accumulate(sizes)
        return (errors > 1e-10 * largest) & (largest < 1e3 * initial_size) & (h <= 1e3 * self.scale)

    def conservation_proof(self, totals: Sequence[LinearInvariant]) -> tuple[str, ...] | None:
        if len(totals) != len(self.system.conserved) or not self.space:
            return None
        return self._reworded(proved_totals(self.space, self.system.conserved))


def _distance(a: Array, b: Array) -> float:
    return float(np.abs(a - b).max())
