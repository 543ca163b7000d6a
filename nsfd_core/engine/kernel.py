"""Generated functions, run as plain Python or compiled, whichever is done sooner."""

from __future__ import annotations

import contextlib
import math
import sys
import time
import types
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from nsfd_core.engine.cache import MARKS, compile_source, is_cached
from nsfd_core.engine.codegen import Writer, block, helpers_for, numbered, unpack
from nsfd_core.expr.graph import Expr

Mode = Literal["python", "compiled"]

# Rough costs in seconds. They only pick the faster way, never the result.
_PYTHON_PER_LINE = 3e-8
_IMPORT_NUMBA, _LOAD_CACHED, _COMPILE, _COMPILE_PER_LINE = 0.5, 0.03, 0.5, 2e-3
_REPEATS = 20  # a job that has been repeated is likely to come many times more

# `math` raises where compiled code gives inf or NaN; these behave as the compiled code does.
_IEEE = types.SimpleNamespace(
    **vars(math)
    | {name: getattr(np, name) for name in ("exp", "expm1", "log", "log10", "sqrt", "sin", "cos", "tanh")}
    | {"pow": np.power}
)
_forced: list[Mode] = []


@contextlib.contextmanager
def forced(mode: Mode) -> Iterator[None]:
    """Take the choice away from every Kernel, for tests and benchmarks."""
    _forced.append(mode)
    try:
        yield
    finally:
        _forced.pop()


class Kernel:
    """The functions in `source`, which may use `math`, `np` and the `jit` of `compile_source`."""

    def __init__(self, source: str) -> None:
        self.source = helpers_for(source, "@jit()\n") + source
        self.size = self.source.count("\n")
        self._spent = self._timed = 0.0
        self._jobs = 0

    def worth_compiling(self, lines: float) -> bool:
        """Whether to use `compiled` for a job that executes about that many lines."""
        stake = lines + _REPEATS * self._spent
        if not (worth := self.repays(stake)):
            self._spent += lines
        return worth

    def repays(self, lines: float) -> bool:
        """Whether compiling costs less than executing that many lines in Python, with no thought of later jobs."""
        if _forced:
            return _forced[-1] == "compiled"
        if "compiled" in vars(self):
            return True
        stake = lines * _PYTHON_PER_LINE
        price = _LOAD_CACHED + (0 if "numba" in sys.modules else _IMPORT_NUMBA)
        if stake > price and not is_cached(self.source):
            price += _COMPILE + _COMPILE_PER_LINE * self.size * (1 + self.size / 3000)
        return stake > price

    def repeated(self) -> bool | None:
        """Whether to compile for a job of unknown length: yes if it is not the first; None leaves it open."""
        if _forced:
            return _forced[-1] == "compiled"
        self._jobs += 1
        return self._jobs > 1 or None

    def worth_finishing(self) -> bool:
        """Whether such a job has run long enough, in `timed` Python, to finish it compiled."""
        return self.repays(2 * self._timed / _PYTHON_PER_LINE)

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        start = time.thread_time()
        yield
        self._timed += time.thread_time() - start

    @cached_property
    def compiled(self) -> types.ModuleType:
        return compile_source(self.source)

    @cached_property
    def python(self) -> types.SimpleNamespace:
        """The functions for Python floats. They raise ArithmeticError or ValueError where `ieee` goes on."""
        return self._interpreted(math)

    @cached_property
    def ieee(self) -> types.SimpleNamespace:
        """The functions for NumPy floats, to be called with NumPy's warnings off. Slower than `python`."""
        return self._interpreted(_IEEE)

    @cached_property
    def _code(self) -> types.CodeType:
        return compile(self.source, "<nsfd kernel>", "exec")

    def _interpreted(self, functions: object) -> types.SimpleNamespace:
        names = {"math": functions, "np": np, "jit": lambda *_, **__: lambda function: function}
        names |= dict.fromkeys((*MARKS, "pointer"), lambda same: same)
        exec(self._code, names)
        return types.SimpleNamespace(**names)


def as_function(roots: Sequence[Expr], inputs: Sequence[Expr]) -> Callable[[Sequence[float]], list[Any]]:
    """A plain Python function from the values of `inputs` to those of `roots`; inf or NaN where undefined."""
    writer = Writer(numbered(inputs, "x"))
    results = writer.write(roots)
    body = [*unpack("x", len(inputs)), *writer.lines, f"return [{', '.join(results)}]"]
    kernel = Kernel(f"def values(x):\n{block(body, 1)}\n")

    def values(x: Sequence[float]) -> list[Any]:
        try:
            return kernel.python.values([float(value) for value in x])
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return kernel.ieee.values(np.array(x, dtype=float))

    return values
