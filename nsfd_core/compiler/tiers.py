"""Tiered compilation: a kernel starts on code that compiles quickly, and moves to optimised code if it runs long.

The quick tier compiles a kernel once for all models, and only the programs for each model. The optimised tier compiles
it for one model, with that model's sizes and programs built in. Both give the same bits as the interpreter.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import operator
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nsfd_core.compiler import cache, machine
from nsfd_core.compiler.builder import Module, Value
from nsfd_core.compiler.memory import Reference
from nsfd_core.compiler.programs import Program
from nsfd_core.compiler.records import Record
from nsfd_core.compiler.statements import Statements
from nsfd_core.expr.graph import gc_paused

Tier = Literal["interpreted", "quick", "optimised"]

# Seconds that a kernel spends in the quick tier before each move. They affect only speed, never a result.
_BEFORE_LOOKING = 0.004  # before looking for optimised code in the cache
_BEFORE_OPTIMISING, _PER_OPERATION = 0.1, 3e-5  # about a third of what optimising takes

_forced: list[Tier] = []
_ADDRESS = operator.attrgetter("address")


@contextlib.contextmanager
def forced(tier: Tier) -> Iterator[None]:
    """Make every Kernel run in the given tier, for tests and debugging."""
    _forced.append(tier)
    try:
        yield
    finally:
        _forced.pop()


def forced_tier() -> Tier | None:
    return _forced[-1] if _forced else None


def pack_width() -> int:
    """How many runs advance together: one register's worth. Using two costs as much in mask conversions as it gains."""
    return machine.processor().vector


class Kernel:
    """A function of records that returns an int, run in whichever tier is best so far.

    All its calls must have records of the same sizes, with the same `Known` fields and programs.
    """

    def __init__(self, function: Callable[..., int], interpreted: bool = False) -> None:
        self.function, self.interpreted = function, interpreted
        self.optimised: Any = None
        self._quick: Any = None
        self.spent, self._cache_checked, self._length = 0.0, False, 0

    def __call__(self, *records: Record) -> int:
        if self.optimised and not _forced:
            return self.optimised(*map(_ADDRESS, records))
        tier = forced_tier()
        if tier == "interpreted" or self.interpreted:
            with np.errstate(all="ignore"):
                return self.function(*records)
        if tier != "quick" and self.prepare(records, 0.0):
            return self.optimised(*map(_ADDRESS, records))
        return self.quickly(*records)

    def quickly(self, *records: Record) -> int:
        self._quick = self._quick or _compiled(self.function, records, _key(self.function, records, False), False)
        _link(records)
        began = time.perf_counter()
        result = self._quick(*map(_ADDRESS, records))
        self.spent += time.perf_counter() - began
        return result

    def is_late_to_optimise(self, spent_before: float, share_done: float) -> bool:
        """Whether the rest of a job, of which `share_done` is done, would end sooner than optimising would."""
        quick = self._quick and not (self.optimised or _forced)
        rest = (self.spent - spent_before) * (1 - share_done)
        return bool(quick and rest < 3 * (_BEFORE_OPTIMISING + _PER_OPERATION * self._length) * share_done)

    def prepare(self, records: Sequence[Record], expected: float) -> bool:
        """Optimise if that pays for a job that would take `expected` more seconds in the quick tier.

        Returns whether the kernel is now optimised.
        """
        seconds, tier = self.spent + expected, forced_tier()
        if tier in ("interpreted", "quick"):
            return False
        if self.optimised or (seconds < _BEFORE_LOOKING and not tier):
            return bool(self.optimised)
        self._length = self._length or sum(program.length for program in _programs(records) if not program.seldom)
        worth = tier == "optimised" or seconds > _BEFORE_OPTIMISING + _PER_OPERATION * self._length
        if worth or not self._cache_checked:
            self._cache_checked, key = True, _key(self.function, records, True)
            if worth or key in _loaded or cache.read(key):
                self.optimised = _compiled(self.function, records, key, True)
        return bool(self.optimised)


def translate(function: Callable[..., int], records: Sequence[Record], optimised: bool) -> str:
    module = Module(max(record.lanes for record in records), machine.processor().vector, optimised)
    body, pointers = Statements(module), [Value(f"%r{k}", "p") for k in range(len(records))]
    result = body.invoke(function, [Reference(*pair) for pair in zip(pointers, records, strict=True)])
    body.finish("kernel", pointers, body.cast(result, "i", 1), "export")
    return module.text()


_loaded: dict[str, Any] = {}
_MOST_LOADED = 64


@gc_paused()
def _compiled(function: Callable[..., int], records: Sequence[Record], key: str, optimised: bool) -> Any:
    with machine.exclusive():
        call = _loaded.pop(key, None)
        if call is None:
            if not (compiled := cache.read(key)):
                cache.write(key, compiled := machine.assemble(translate(function, records, optimised), optimised))
            code = machine.Code(compiled, ["kernel"])
            call = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * len(records))(code.addresses[0])
            vars(call)["code"] = code
        _loaded[key] = call
        if len(_loaded) > _MOST_LOADED:
            del _loaded[next(iter(_loaded))]
        return call


@gc_paused()
def _key(function: Callable[..., int], records: Sequence[Record], optimised: bool) -> str:
    """The cache key: a digest of everything that the compiled code depends on.

    That includes the source files of the kernel's own folder, of the compiler and of the operators.
    """
    here = Path(__file__).parent
    folders = (here, here.with_name("expr"), Path(function.__code__.co_filename).parent)
    contents: list[Any] = [*map(cache.sources, folders), machine.processor(), sys.platform, optimised]
    contents += [function.__module__, function.__qualname__]
    for record in _with_parts(records):
        contents += [type(record).__module__, type(record).__qualname__, record.lanes, *record.parts]
        if optimised:
            known = record.known().values()
            contents += [record.layout, [x.digest if isinstance(x, Program) else np.asarray(x).tolist() for x in known]]
    return hashlib.sha256(repr(contents).encode()).hexdigest()[:40]


def _with_parts(records: Iterable[Record]) -> list[Record]:
    """The records, each followed by every record inside it."""
    return [each for record in records for each in (record, *_with_parts(record.parts.values()))]


def _programs(records: Sequence[Record]) -> list[Program]:
    known = (x for record in _with_parts(records) for x in record.known().values())
    return list(dict.fromkeys(x for x in known if isinstance(x, Program)))


def _link(records: Sequence[Record]) -> None:
    """Compile the records' programs for the quick tier, and write their addresses into the records."""
    if all(record.linked for record in records):
        return
    with machine.exclusive(), gc_paused():
        if missing := [program for program in _programs(records) if not program.address]:
            module = Module(1, machine.processor().vector, False)
            for k, program in enumerate(missing):
                program.compile_into(module, f"program{k}")
            code = _quickly(module.text(), len(missing))
            for program, address in zip(missing, code.addresses, strict=True):
                program.code, program.address = code, address
        for record in _with_parts(records):
            for name, program in record.known().items():
                if isinstance(program, Program):
                    record.ints[record.slots[name]] = program.address
            record.linked = True


@functools.lru_cache(maxsize=16)  # so that a model which is built afresh finds its code
def _quickly(text: str, count: int) -> machine.Code:
    return machine.Code(machine.assemble(text, False), [f"program{k}" for k in range(count)])
