"""LLVM itself: from text to object code, and from that to addresses in this process."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import signal
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

_lock = threading.RLock()
_unused: list[Any] = []  # engines whose code nothing can reach any more, with the bytes that they point to
_SHORT = 2000  # lines
C_PREFIX = "nsfd_c_"  # of the C library's functions in our code, so that binding them does not affect numba's

if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM half-way through something
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Processor(NamedTuple):
    name: str
    features: str
    vector: int  # floats in a register, taking two as one where they are short
    compiler: str


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """One thread at a time. Ctrl-C waits for the end: inside llvmlite it could leave a lock held."""
    heard: list[Any] = []
    handler = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    if callable(handler):
        signal.signal(signal.SIGINT, lambda *details: heard.append(details))
    try:
        with _lock:
            yield
    finally:
        if callable(handler):
            signal.signal(signal.SIGINT, handler)
            for details in heard[:1]:
                handler(*details)


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    # On Windows LLVM would find the old msvcrt.dll first, whose pow and log round differently from Python's.
    library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    for name in (*dir(math), "malloc", "free"):
        if function := getattr(library, name, None) if name[0] != "_" else None:
            binding.add_symbol(C_PREFIX + name, ctypes.cast(function, ctypes.c_void_p).value)
    return binding


@functools.cache
def processor() -> Processor:
    import llvmlite

    with exclusive():
        try:
            features = _llvm().get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        vector = 8 if "+avx512f" in features else 4
        return Processor(_llvm().get_host_cpu_name(), features, vector, llvmlite.__version__)


def _new_machine(optimising: bool) -> Any:
    """Addresses are handled as numba handles them, which is in daily use on every platform.

    Level 1 gives code as fast as level 2 does, and leaves out a pass that takes a tenth of the time on AMD's chips.
    """
    name, features, vector, _ = processor()
    features += ",-prefer-256-bit" * (vector == 8)
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, int(optimising), reloc, "jitdefault", jit=True)


_machine = functools.cache(_new_machine)


@contextlib.contextmanager
def _following_every_use() -> Iterator[None]:
    """Past 100 uses of a record, LLVM would take each output for a possible write to it, and load its fields again.

    The option holds for the whole process, so it is put back for other users of LLVM.
    """
    _llvm().set_option("nsfd", "-capture-tracking-max-uses-to-explore=2000")
    try:
        yield
    finally:
        _llvm().set_option("nsfd", "-capture-tracking-max-uses-to-explore=100")


def assemble(text: str, optimise: bool) -> bytes:
    """Object code. Nothing in the text allows LLVM to fuse or reorder arithmetic, so both ways round alike."""
    with exclusive(), _following_every_use():
        llvm, machine = _llvm(), _machine(optimise)
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, _layout()
            if optimise:
                _optimise(module, machine, text.count("\n") <= _SHORT)
            return machine.emit_object(module)


def _optimise(module: Any, machine: Any, thoroughly: bool) -> None:
    """Kernels come with their vectors and short loops written out, so a few passes do nearly all that can be done.

    LLVM's usual pipeline takes three times as long. It is kept for short kernels, whose loops it moves to registers.
    """
    llvm = _llvm()
    with llvm.create_pipeline_tuning_options(speed_level=2) as options:
        options.loop_vectorization = options.slp_vectorization = False
        options.loop_unrolling = options.loop_interleaving = False
        with (
            llvm.create_pass_builder(machine, options) as builder,
            builder.getModulePassManager() if thoroughly else llvm.create_new_module_pass_manager() as passes,
        ):
            for name in () if thoroughly else ("always_inliner", "sroa", "simplify_cfg"):
                getattr(passes, f"add_{name}_pass")()
            passes.run(module, builder)


@functools.cache
def _layout() -> str:
    with _machine(False).target_data as data:
        return str(data)


class Code:
    """Object code in memory, for as long as this lives.

    MCJIT loads it, as it does numba's. llvmlite calls its other loader, ORC, experimental and does not test it.
    """

    def __init__(self, compiled: bytes, names: list[str]) -> None:
        with exclusive():
            while _unused:
                engine, _ = _unused.pop()
                engine.close()
            llvm, machine = _llvm(), _new_machine(False)  # an engine owns its machine
            empty = llvm.parse_assembly("", _context())
            empty.triple = machine.triple
            # ARM needs an object in one piece of memory. llvmlite would ask the system, which is slow on Windows.
            engine = llvm.create_mcjit_compiler(empty, machine, machine.triple.startswith(("aarch64", "arm64")))
            engine.add_object_file(llvm.ObjectFileRef.from_data(compiled))
            engine.finalize_object()
            self.addresses = [engine.get_function_address(name) for name in names]
            # The collector may run in any thread at any time, so it must not call LLVM itself.
            weakref.finalize(self, _unused.append, (engine, compiled)).atexit = False


@functools.cache
def _context() -> Any:
    return _llvm().create_context()
