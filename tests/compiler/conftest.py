from __future__ import annotations

import numpy as np
import pytest

from nsfd_core.compiler.language import Reals
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record
from nsfd_core.compiler.tiers import Kernel, forced, pack_width


class Call(Record):
    program: Program
    out: Reals
    x: Reals


def call(record):
    record.program(record.out, record.x, record.x, 0.0, 0.0)
    return 0


@pytest.fixture(scope="session")
def every_way():
    """Runs expressions on rows of numbers, checks that all ways give the interpreter's bits, and returns those."""

    def run(roots, symbols, rows):
        program = Program(dict(enumerate(roots)), {symbol: ("x", k) for k, symbol in enumerate(symbols)})
        rows, results = np.array(rows, dtype=float), []
        for tier, lanes in (("interpreted", 1), ("quick", 1), ("optimised", 1), ("optimised", pack_width())):
            record, kernel, found = Call(lanes, program=program, out=len(roots), x=len(symbols)), Kernel(call), []
            with forced(tier):
                for first in range(0, len(rows), lanes):
                    record.x.T[..., : len(symbols)] = np.resize(rows[first : first + lanes], (lanes, len(symbols)))
                    kernel(record)
                    found += np.atleast_2d(record.out.T)[:, : len(roots)].tolist()
            results.append(np.where(np.isnan(found), np.nan, found)[: len(rows)])
        for other in results[1:]:
            np.testing.assert_array_equal(other.view(np.int64), results[0].view(np.int64))
        return results[0].T

    return run
