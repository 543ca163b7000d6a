"""What the driver needs of a method. See `loops.generated` for what its functions do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from nsfd_core.engine.adaptive.programs import Program
from nsfd_core.engine.codegen import block

EACH = "for i in range(N):"
NO_DENSE_OUTPUT = """@inlined
def interpolant(w: Floats, ix: Ints, t: float, h: float) -> None:
    pass


@inlined
def between(w: Floats, i: int, x: float) -> float:
    return 0.0


"""


@dataclass(frozen=True)
class Method:
    source: str
    order: int  # the power of h in the error estimate
    work: float  # the rough number of operations in an attempt, apart from its programs'
    evaluations: int  # of the rates in an attempt
    dense: bool = False
    floor: float = 1e-100  # rising from 0 through each power of ten costs steps, and many at a low order
    programs: dict[str, Program] = field(default_factory=dict)


def weighted(weights: Sequence[float], at: Sequence[int]) -> str:
    return " + ".join(f"{float(weight)!r} * w[{k} + i]" for weight, k in zip(weights, at, strict=False) if weight)


def function(name: str, lines: Sequence[str], result: str = "None") -> str:
    return f"@inlined\ndef {name}(w: Floats, ix: Ints, t: float, h: float) -> {result}:\n{block(lines, 1)}\n\n\n"
