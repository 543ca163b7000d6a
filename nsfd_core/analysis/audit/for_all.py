"""The extra work of an audit over all parameter values (--for-all).

A check varies the parameters within the formulas of one step. That misses whatever is computed from their values
beforehand: whole runs, totals whose weights depend on the parameters, and the constant q of a tuned scheme.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable

from nsfd_core.analysis.audit.conservation import changing_totals, conservation, conserved_invariants, exact_total
from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.finding import Finding, Witness, with_parameter_values
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.model_equilibria import at_values, parameter_samples, why_not_steady
from nsfd_core.analysis.audit.positivity import negative_run, positivity
from nsfd_core.analysis.audit.region import AuditSpace, Region
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import listing

Check = Callable[[StepMap, Region], Finding]

_MOST_RESTORED = 20  # how many parameters of a counterexample are tried at the model's values again
_BY_VALUE = 3  # the sets of parameter values at which a total with parameters in its weights is checked


def for_all_parameters(check: Check, step: StepMap, region: Region) -> Finding:
    """Run one check over a region in which the parameters are free."""
    finding, space = check(step, region), AuditSpace(step, region)
    if step.tuned and finding.witness and check not in (fixed_points, stability):
        finding = _retuned(check, finding.witness, space)
    if check is positivity and finding.status == "no-counterexample":
        finding = _in_some_run(space) or finding
    elif check in (conservation, exact_total) and finding.status != "fails":
        finding = _with_totals_by_value(check, finding, space)
    if check in (fixed_points, stability) and finding.status == "no-counterexample":
        others = sum(not why_not_steady(variant.model) for variant in parameter_samples(space))
        searched = f" A search at {others} other sets of parameter values found no failure." * bool(others)
        return dataclasses.replace(finding, summary=finding.summary + searched)
    return with_parameter_values(finding)


def _retuned(check: Check, witness: Witness, space: AuditSpace) -> Finding:
    """Repeat a failed check with the constant q that the scheme would compute at the counterexample's parameters.

    The search held q fixed while it varied the parameters, so its counterexample may be one that no run would meet.
    If the failure does not recur, the check falls back to the model's parameter values.
    """
    there = at_values(space, {name: witness.parameters[name.value] for name in space.free})
    if there and (finding := check(there.step, there.region)).status == "fails":
        return finding
    finding = check(space.step, Region(h=space.region.h, given=space.region.given))
    if finding.status != "proved":
        return finding
    summary = f"Proved only at the model's parameter values: {finding.summary}"
    return Finding("no-counterexample", summary, details=finding.details)


def _in_some_run(space: AuditSpace) -> Finding | None:
    """Find a run that goes negative at other parameter values, then restore as many of the model's as possible."""
    finding = next(filter(None, map(negative_run, parameter_samples(space))), None)
    for name in list(space.free)[:_MOST_RESTORED]:
        if finding and finding.witness:
            values = {p: finding.witness.parameters[p.value] for p in space.free if p is not name}
            finding = ((plainer := at_values(space, values)) and negative_run(plainer)) or finding
    return finding


def _with_totals_by_value(check: Check, general: Finding, space: AuditSpace) -> Finding:
    """Check too the totals, such as S + x/Y, whose weights hold parameters.

    Such a total is found only at fixed parameter values, so the `general` finding does not cover it and is no proof.
    """
    listed = conserved_invariants if check is conservation else changing_totals
    count, names = len(listed(space)), list(general.details.get("totals", ()))
    for fixed in filter(None, [at_values(space, {}), *itertools.islice(parameter_samples(space), _BY_VALUE - 1)]):
        if len(listed(fixed)) > count:
            finding = check(fixed.step, fixed.region)
            if finding.status == "fails":
                return finding
            if fixed.model.p == space.model.p:
                names += [name for name in finding.details["totals"] if name not in names]
            summary = (
                f"No counterexample was found for {listing(names, 6) or 'any total'}. Some totals depend on the "
                f"parameters, and were checked at no more than {_BY_VALUE} sets of parameter values."
            )
            general = Finding("no-counterexample", summary, details={"totals": names})
    return general
