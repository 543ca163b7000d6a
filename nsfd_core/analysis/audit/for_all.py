"""What an audit over all parameter values adds to the checks, which vary the parameters within a single step only."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator

from nsfd_core.analysis.audit.conservation import conservation, exact_total
from nsfd_core.analysis.audit.finding import Finding, state_text
from nsfd_core.analysis.audit.kept_totals import changing_totals, kept_totals
from nsfd_core.analysis.audit.model_equilibria import variants
from nsfd_core.analysis.audit.positivity import in_a_run, positivity
from nsfd_core.analysis.audit.region import Region, Space
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import listing

Check = Callable[[StepMap, Region], Finding]

_BY_VALUE = 3  # sets of values at which totals with weights that depend on them are checked


def for_all_parameters(check: Check, step: StepMap, region: Region) -> Finding:
    finding, space = check(step, region), Space(step, region)
    if check is positivity and finding.status == "no-counterexample":
        finding = next(filter(None, map(in_a_run, variants(space))), finding)
    elif check in (conservation, exact_total) and finding.status != "fails":
        finding = _with_totals_by_value(check, finding, space)
    if finding.witness is None:
        return finding
    values = state_text(list(finding.witness.parameters), finding.witness.parameters.values())
    return dataclasses.replace(finding, summary=f"{finding.summary} The parameters there are {values}.")


def _with_totals_by_value(check: Check, general: Finding, space: Space) -> Finding:
    """A total such as S + x/Y is found only for given values, so no proof covers it for all."""
    listed = kept_totals if check is conservation else changing_totals
    count, names = len(listed(space)), list(general.details.get("totals", ()))
    for fixed in _fixed(space):
        if len(listed(fixed)) > count:
            finding = check(fixed.step, fixed.region)
            if finding.status == "fails":
                return finding
            names += [name for name in finding.details["totals"] if name not in names and fixed.step is space.step]
            summary = (
                f"No step was found that breaks {listing(names, 6) or 'a total'}. Some totals depend on the "
                f"parameters' values, and were checked at no more than {_BY_VALUE} sets of them."
            )
            general = Finding("no-counterexample", summary, details={"totals": names})
    return general


def _fixed(space: Space) -> Iterator[Space]:
    region = space.region
    yield Space(space.step, Region(h=region.h, given=[fact for fact in region.given if fact not in region.steered]))
    yield from itertools.islice(variants(space), _BY_VALUE - 1)
