"""The notes below a comparison's table: what its columns mean, and why a figure is missing or may mislead."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from nsfd_core.analysis.audit.finding import state_text
from nsfd_core.analysis.compare.radius import MOST_STATES
from nsfd_core.analysis.compare.reference import RTOL
from nsfd_core.analysis.compare.rows import UNTRUSTED, ComparisonRow
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import listing
from nsfd_core.expr.numeric import Array
from nsfd_core.integrate.integrator import Span
from nsfd_core.model.model import Model


def _not_dividing(rows: Sequence[ComparisonRow], lengths: Sequence[float]) -> str:
    """The step sizes that do not divide all the `lengths`, as text."""
    sizes = dict.fromkeys(row.h for row in rows)
    return listing(f"{h:g}" for h in sizes if not all(math.isclose(x / h, round(x / h)) for x in lengths))


def on_columns(span: Span, rows: Sequence[ComparisonRow], on_reference: Iterable[str]) -> Iterator[str]:
    over, order = ("steps, cells and states", " in dx") if rows[0].cells else ("steps and states", "")
    yield (
        f"The error is the largest over all {over}, with each state's error divided by that state's peak. The end "
        f"error is the largest absolute error at t = {span[1]:g}. The order is the observed order of convergence"
        f"{order}, from the errors in this row and the row above. "
        'The column "smallest" gives the lowest value of any state.'
    )
    if rows[0].plain:
        yield "Each run is extrapolated with one at h/2. The plain errors and the radius are before extrapolation."
    if uneven := _not_dividing(rows, [span[1] - span[0]]):
        last = "The last step is shorter" + ", and not halved for the extrapolation" * bool(rows[0].plain)
        yield f"The span is not a whole number of steps of h = {uneven}. {last}, which can distort the order."
    yield from on_reference
    if any(row.drift is not None for row in rows):
        yield "The drift is the largest relative change in a conserved total."


def on_reference(model: Model, rows: Sequence[ComparisonRow], warning: str | None) -> Iterator[str]:
    if (resolution := max(row.resolution for row in rows)) > UNTRUSTED:
        yield (
            "The reference cannot be trusted over this span, so errors are left out: two runs of auto at tight "
            "tolerances diverge. Use a shorter span."
        )
    elif resolution:
        yield (
            f"The reference is the method auto at rtol = {RTOL:g}. A run at a looser tolerance shows that errors "
            f"above {resolution:.0e} can be measured."
        )
    if warning:
        yield f"In the reference, {warning}"
    if model.system.space:
        yield (
            "The reference is on the model's own grid, so the grid's error is not measured. To compare with the "
            "partial differential equation, give cells, and h as an expression in dx."
        )


def on_radius(
    model: Model, steps: Sequence[StepMap], rows: Sequence[ComparisonRow], limit: Array | None
) -> Iterator[str]:
    """`limit` is the equilibrium at which the radii were taken. Delays and fractional orders get their notes here."""
    if model.system.memory.orders:
        yield _on_fractional_order(rows)
        yield "No spectral radius is given: with Caputo derivatives, a step depends on all earlier ones."
    elif any(step.has_delays for step in steps):
        if uneven := _not_dividing(rows, model.values_of(model.system.delays)):
            yield f"A delay is not a whole number of steps of h = {uneven}, which can lower the order."
        yield "No spectral radius is given: with a delay, a step depends on earlier ones."
    elif len(model.states) > MOST_STATES:
        yield f"No spectral radius is given for more than {MOST_STATES} states."
    elif limit is None:
        yield "No spectral radius is given: the model was not seen to settle on an isolated stable equilibrium."
    else:
        yield (
            "The radius is the spectral radius of the Jacobian of one step, at the equilibrium to which the model "
            f"converges: {state_text(model.states, limit)}. Below 1, the scheme is stable there."
        )
        if any(row.rests_elsewhere for row in rows):
            yield "Not a fixed point: a step from the model's equilibrium moves away from it, so it has no radius."
        for step in (step for step in steps if step.has_costly_jacobian):
            yield f"No radius is given for {step.scheme.name}, whose Jacobian is too costly on so many states."


def _on_fractional_order(rows: Sequence[ComparisonRow]) -> str:
    orders = []
    for method, group in itertools.groupby(rows, lambda row: row.method):
        ends = [(r.h, e) for r in group if r.status == "ok" and (e := r.end_error) and e > r.end_resolution]
        found = [math.log(a / b) / math.log(h / k) for (h, a), (k, b) in itertools.pairwise(ends) if h != k]
        orders += [f"{', '.join(f'{order:.2f}' for order in found)} for {method}"] * bool(found)
    return (
        "With Caputo derivatives the solution is not smooth at the start time, so the largest error may lie there and "
        "fall more slowly than the end error." + f" The order of the end error is {'; '.join(orders)}." * bool(orders)
    )
