"""Generated source, compiled by numba and kept on disk. A cache that is damaged or unwritable only costs time."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import os
import shutil
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nsfd_core.errors import InputError
from nsfd_core.storage import write_atomic

# Whether a function so marked is inlined, and whether it may round a*b + c once instead of twice.
MARKS = {"inner": (False, True), "inlined": (True, True), "exact": (False, False), "exact_inlined": (True, False)}

_lock = threading.RLock()


def cache_folder() -> Path:
    if chosen := os.environ.get("NSFD_CACHE_DIR"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(base) / "nsfd"


def is_cached(source: str) -> bool:
    """Whether `compile_source` is likely to find its work done."""
    return _name(source) in sys.modules or os.path.exists(cache_folder() / _name(source) / "checksum")


def compile_source(source: str) -> types.ModuleType:
    """The module of `source`, whose functions are marked `@jit(signature)`, or `@jit()` if only others call them.

    The `MARKS` also mark functions that only others call, typed by their annotations. They take
    `pointer(array)` as `Floats` or `Ints`, which compiles and runs much faster than an array does.
    """
    name = _name(source)
    with _lock:
        if not getattr(sys.modules.get(name), "ready", False):
            folder = cache_folder() / name
            try:
                _from_disk(name, source, folder)
            except Exception:  # numba reports a bad cache in many ways; a real fault comes again below
                shutil.rmtree(folder, ignore_errors=True)
                _execute(name, source, None)
        return sys.modules[name]


def _name(source: str) -> str:
    """numba itself tells its versions and processors apart, within the folder of this name."""
    return "nsfd_kernel_" + hashlib.sha256(f"{sys.version} {np.__version__} {source}".encode()).hexdigest()[:32]


def _from_disk(name: str, source: str, folder: Path) -> None:
    path, stamp = folder / "kernel.py", folder / "checksum"
    stored = stamp.read_text() if stamp.exists() else None
    if stored != _checksum(folder):  # machine code that is damaged could run, and be wrong
        shutil.rmtree(folder, ignore_errors=True)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomic(path, source)
    _execute(name, source, path)
    if stored != (checksum := _checksum(folder)) or not stamp.exists():
        with contextlib.suppress(InputError):
            write_atomic(stamp, checksum)


def _checksum(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted([*folder.glob("kernel.py"), *folder.glob("__pycache__/*.nb[ic]")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _execute(name: str, source: str, path: Path | None) -> None:
    import numba

    def jit(signature: str | None = None, **options: Any) -> Callable[..., Any]:
        # A function without a signature is compiled into its callers, and cached with them.
        options |= {"cache": path is not None} if signature else {"no_cpython_wrapper": True}
        options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        return numba.njit(signature, **options)

    def typed(function: Callable[..., Any], inline: bool, fused: bool) -> Any:
        kinds = {"float": numba.float64, "int": numba.int64, "bool": numba.boolean, "None": numba.void}
        kinds |= {"Floats": numba.types.CPointer(numba.float64), "Ints": numba.types.CPointer(numba.int64)}
        *arguments, result = (kinds[kind] for kind in function.__annotations__.values())
        options: dict[str, Any] = {"forceinline": inline, "fastmath": {"contract"} if fused else False, "_nrt": False}
        dispatcher = jit(no_rewrites=True, **options)(function)
        template = dispatcher.get_call_template

        def first_use(args: Any, keywords: Any) -> Any:
            # A signature given up front would compile it even when its callers come from the cache. With none,
            # numba would compile it anew for each constant that it is passed.
            if not dispatcher.overloads:
                dispatcher.compile(result(*arguments))
                dispatcher.disable_compile()
            return template(args, keywords)

        dispatcher.get_call_template = first_use
        return dispatcher

    @numba.extending.intrinsic
    def pointer(_: Any, array: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return context.make_array(array)(context, builder, args[0]).data

        return numba.types.CPointer(array.dtype)(array), build

    module = sys.modules[name] = types.ModuleType(name)  # numba finds cached code by its module
    vars(module).update(jit=jit, math=math, np=np, pointer=pointer, __file__=str(path))
    vars(module).update({mark: functools.partial(typed, inline=a, fused=b) for mark, (a, b) in MARKS.items()})
    exec(compile(source, str(path or name), "exec"), vars(module))
    vars(module)["ready"] = True
