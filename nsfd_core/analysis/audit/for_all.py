"""What an audit over all parameter values adds to the checks, which vary the parameters within a single step only."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable

from nsfd_core.analysis.audit.conservation import conservation, exact_total
from nsfd_core.analysis.audit.elementary import stability
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.fixed_points import fixed_points
from nsfd_core.analysis.audit.invariants import changing_totals, kept_totals
from nsfd_core.analysis.audit.model_equilibria import at_values, unsteady, variants
from nsfd_core.analysis.audit.positivity import in_a_run, positivity
from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import listing

Check = Callable[[StepMap, Region], Finding]

_MOST_RESTORED = 20
_BY_VALUE = 3  # sets of values at which totals with weights that depend on them are checked


def for_all_parameters(check: Check, step: StepMap, region: Region) -> Finding:
    finding, space = check(step, region), Space(step, region)
    if step.tuned and finding.witness and check not in (fixed_points, stability):
        finding = _retuned(check, finding.witness, space)
    if check is positivity and finding.status == "no-counterexample":
        finding = _in_some_run(space) or finding
    elif check in (conservation, exact_total) and finding.status != "fails":
        finding = _with_totals_by_value(check, finding, space)
    if check in (fixed_points, stability) and finding.status == "no-counterexample":
        others = sum(not unsteady(variant.model) for variant in variants(space))
        searched = f" A search at {others} other sets of parameter values found no failure." * bool(others)
        return dataclasses.replace(finding, summary=finding.summary + searched)
    if finding.witness is None:
        return finding
    values = state_text(list(finding.witness.parameters), finding.witness.parameters.values())
    return dataclasses.replace(finding, summary=f"{finding.summary} The parameters there are {values}.")


def _retuned(check: Check, witness: Witness, space: Space) -> Finding:
    """The search held the scheme's tuning fixed while the parameters moved. A run would tune it afresh."""
    there = at_values(space, {name: witness.parameters[name.value] for name in space.free})
    if there and (finding := check(there.step, there.region)).status == "fails":
        return finding
    finding = check(space.step, Region(h=space.region.h, given=space.region.given))
    if finding.status != "proved":
        return finding
    return Finding(
        "no-counterexample", f"Proved only at the model's parameter values: {finding.summary}", details=finding.details
    )


def _in_some_run(space: Space) -> Finding | None:
    """A run that goes negative at other values, with as many of them as can be put back to the model's own."""
    finding = next(filter(None, map(in_a_run, variants(space))), None)
    for name in list(space.free)[:_MOST_RESTORED]:
        if finding and finding.witness:
            values = {p: finding.witness.parameters[p.value] for p in space.free if p is not name}
            finding = ((plainer := at_values(space, values)) and in_a_run(plainer)) or finding
    return finding


def _with_totals_by_value(check: Check, general: Finding, space: Space) -> Finding:
    """A total such as S + x/Y is found only for given values, so no proof covers it for all."""
    listed = kept_totals if check is conservation else changing_totals
    count, names = len(listed(space)), list(general.details.get("totals", ()))
    for fixed in filter(None, [at_values(space, {}), *itertools.islice(variants(space), _BY_VALUE - 1)]):
        if len(listed(fixed)) > count:
            finding = check(fixed.step, fixed.region)
            if finding.status == "fails":
                return finding
            names += [
                name for name in finding.details["totals"] if name not in names and fixed.model.p == space.model.p
            ]
            summary = (
                f"No counterexample was found for {listing(names, 6) or 'any total'}. Some totals depend on the "
                f"parameters, and were checked at no more than {_BY_VALUE} sets of parameter values."
            )
            general = Finding("no-counterexample", summary, details={"totals": names})
    return general
