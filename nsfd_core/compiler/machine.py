"""The interface to LLVM: compiles LLVM text to object code, and loads that code into this process."""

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
_unused: list[Any] = []  # execution engines to be freed, each with the object code that it points to
_SHORT = 2000  # lines of LLVM text, up to which a kernel is fully optimised
C_PREFIX = "nsfd_c_"  # our code calls C functions under this prefix, so that binding them does not affect numba

if hasattr(os, "register_at_fork"):  # a child must not be forked while another thread is inside LLVM
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Processor(NamedTuple):
    name: str
    features: str
    vector: int  # floats in a SIMD register; two 128-bit registers count as one of 256 bits
    compiler: str


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Let one thread at a time use LLVM. Ctrl-C is put off until the end, since it could leave llvmlite's lock held."""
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
    """An LLVM target machine, with the relocation and code models that numba uses on every platform.

    Optimisation level 1 gives code as fast as level 2 does here, and skips a pass that takes a tenth of the compile
    time on AMD processors.
    """
    name, features, vector, _ = processor()
    features += ",-prefer-256-bit" * (vector == 8)
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, int(optimising), reloc, "jitdefault", jit=True)


_machine = functools.cache(_new_machine)


@contextlib.contextmanager
def _following_every_use() -> Iterator[None]:
    """Raise the limit of LLVM's alias analysis, which otherwise gives up on a pointer after 100 uses.

    It would then assume that writing an output may change a record, and reload the record's fields each time. The
    option is global to the process, so it is restored for other users of LLVM.
    """
    _llvm().set_option("nsfd", "-capture-tracking-max-uses-to-explore=2000")
    try:
        yield
    finally:
        _llvm().set_option("nsfd", "-capture-tracking-max-uses-to-explore=100")


def assemble(text: str, optimise: bool) -> bytes:
    """Compile LLVM text to object code. The text forbids fusing and reordering, so optimising changes no result."""
    with exclusive(), _following_every_use():
        llvm, machine = _llvm(), _machine(optimise)
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, _layout()
            if optimise:
                _optimise(module, machine, text.count("\n") <= _SHORT)
            return machine.emit_object(module)


def _optimise(module: Any, machine: Any, thoroughly: bool) -> None:
    """Run LLVM's optimiser: all of it if `thoroughly`, else only inlining and two clean-up passes.

    Kernels are already vectorised and unrolled, so those passes gain nearly as much in a third of the time. Short
    kernels get the whole pipeline, which keeps the variables of their loops in registers.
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
    """Object code loaded into memory, where it stays as long as this object lives.

    LLVM's MCJIT loads it, as it does for numba. llvmlite calls its other loader, ORC, experimental and does not test
    it.
    """

    def __init__(self, compiled: bytes, names: list[str]) -> None:
        with exclusive():
            while _unused:
                engine, _ = _unused.pop()
                engine.close()
            llvm, machine = _llvm(), _new_machine(False)  # an engine owns its machine
            empty = llvm.parse_assembly("", _context())
            empty.triple = machine.triple
            # On ARM, code must be loaded into contiguous memory. We say so ourselves, since llvmlite would find out
            # the processor through `platform`, which is slow on Windows.
            engine = llvm.create_mcjit_compiler(empty, machine, machine.triple.startswith(("aarch64", "arm64")))
            engine.add_object_file(llvm.ObjectFileRef.from_data(compiled))
            engine.finalize_object()
            self.addresses = [engine.get_function_address(name) for name in names]
            # The garbage collector may run in any thread at any time, so it must not call LLVM itself.
            weakref.finalize(self, _unused.append, (engine, compiled)).atexit = False


@functools.cache
def _context() -> Any:
    return _llvm().create_context()
