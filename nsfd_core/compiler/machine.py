"""LLVM itself: from text to object code, and from that to addresses in this process."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import signal
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

_lock = threading.RLock()
_unused: list[Any] = []  # libraries that nothing can reach any more
_SHORT = 2000  # lines
_numbers = itertools.count()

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
    # Past 100 uses of a record, LLVM would take each output for a possible write to it, and load its fields again.
    binding.set_option("nsfd", "-capture-tracking-max-uses-to-explore=2000")
    # On AMD's processors this pass takes a tenth of the time, and the code is no faster for it.
    binding.set_option("nsfd", "-post-RA-scheduler=false")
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


@functools.cache
def _machine(level: int) -> Any:
    name, features, vector, _ = processor()
    features += ",-prefer-256-bit" * (vector == 8)
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(name, features, opt=level, reloc="pic", codemodel="small", jit=True)


def assemble(text: str, optimise: bool) -> bytes:
    """Object code. Nothing in the text allows LLVM to fuse or reorder arithmetic, so both ways round alike."""
    with exclusive():
        llvm, machine = _llvm(), _machine(2 if optimise else 0)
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
    with _machine(0).target_data as data:
        return str(data)


@functools.cache
def _linker() -> Any:
    """JITLink keeps each object in one piece of memory, within reach of its short addresses. It lacks Windows."""
    return _llvm().create_lljit_compiler(_machine(0), use_jit_link=os.name != "nt")


class Code:
    """Object code in memory, for as long as this lives."""

    def __init__(self, compiled: bytes, names: list[str]) -> None:
        with exclusive():
            while _unused:
                _unused.pop().close()
            builder = _llvm().JITLibraryBuilder().add_object_img(compiled).add_current_process()
            for name in names:
                builder.export_symbol(name)
            library = builder.link(_linker(), f"nsfd{next(_numbers)}")
            self.addresses = [library[name] for name in names]
            # The collector may run in any thread at any time, so it must not call LLVM itself.
            weakref.finalize(self, _unused.append, library).atexit = False
