"""Run the checks of an audit whose assumptions tie h to the cell width dx."""

from __future__ import annotations

import dataclasses

from nsfd_core.analysis.audit.finding import Finding, Witness, replay, scheme_options
from nsfd_core.analysis.audit.pde.consistency import consistency
from nsfd_core.analysis.audit.pde.interfaces import across_jumps
from nsfd_core.analysis.audit.pde.positivity import cell_count, largest_step, positivity
from nsfd_core.analysis.audit.pde.relation import Relation
from nsfd_core.analysis.audit.pde.series import NoSeries
from nsfd_core.analysis.audit.pde.stencil import NoStencil, SchemeStencil
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.errors import listing, quoted
from nsfd_core.expr.printing import to_text

NOT_JUDGED = Finding("not-applicable", "This check needs a fixed grid: leave out the assumption that ties h to dx.")


def along_relation(relation: Relation, space: AuditSpace) -> dict[str, Finding]:
    """Check consistency with the model's partial differential equations, and positivity on every grid."""
    stencil = None
    try:
        stencil = SchemeStencil(space.step)
        limit = consistency(stencil, relation, space)
        if limit.status != "fails":
            limit = across_jumps(limit, stencil, relation)
        if limit.status != "fails" and (cells := stencil.single_cells):
            summary = f"{limit.summary} The scheme's separate formulas for {listing(cells)} were not judged."
            details = limit.details | {"not_judged": cells}
            limit = dataclasses.replace(limit, summary=summary, details=details)
    except (NoStencil, NoSeries) as error:
        reason = error if isinstance(error, NoStencil) else f"{quoted(str(error))} has no expansion in powers of dx"
        summary = f"No limit in dx could be taken, since {reason}. To measure the order, use nsfd compare --cells."
        limit = Finding("not-applicable", summary, details={"order": None, "exact": False})
    if limit.status == "fails":
        limit = dataclasses.replace(limit, witness=_refinement(relation, space))
    return {"consistency": limit, "positivity": positivity(stencil, relation, space)}


def _refinement(relation: Relation, space: AuditSpace) -> Witness:
    """A counterexample to consistency: the `nsfd compare` command whose error does not fall as the grid is refined."""
    step, model = space.step, space.model
    cells, h = cell_count(step), largest_step(step, relation) or 0.0
    counts = dict.fromkeys(str(max(2, min(cells, 128) // k)) for k in (4, 2, 1))
    words = [*scheme_options(step, to_text(relation.bound)), "--cells", *counts]
    line = replay(model, words, 16 * h or 1.0, model.parameters).replace("nsfd solve", "nsfd compare", 1)
    return Witness(h, 0.0, model.initial, model.parameters, 16, line)
