"""What a comparison has to say of a model with Caputo derivatives."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

from nsfd_core.analysis.compare.rows import Row


def fractional_notes(rows: Sequence[Row]) -> Iterator[str]:
    orders = []
    for method, group in itertools.groupby(rows, lambda row: row.method):
        ends = [
            (r.h, r.end_error) for r in group if r.status == "ok" and r.end_error and r.end_error > r.end_resolution
        ]
        found = [math.log(a / b) / math.log(h / k) for (h, a), (k, b) in itertools.pairwise(ends) if h != k]
        orders += [f"{', '.join(f'{order:.2f}' for order in found)} for {method}"] * bool(found)
    yield (
        "With Caputo derivatives the solution is not smooth at the start, so the largest error may lie there and "
        "fall more slowly than the end error." + f" The order of the end error is {'; '.join(orders)}." * bool(orders)
    )
    yield "No spectral radius is given: with Caputo derivatives, a step depends on all earlier ones."
