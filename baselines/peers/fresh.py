"""Call a function in a new process, with empty caches and one thread for linear algebra."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import nsfd_core
from baselines.release import ROOT

T = TypeVar("T")

# On a busy machine BLAS's threads wait for each other, and SciPy takes ten times as long.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


def in_fresh_process(function: Callable[..., T], *arguments: Any, library: Path = ROOT) -> T:
    """`function(*arguments)`, with the `nsfd_core` that is in the folder `library`."""
    with tempfile.TemporaryDirectory(prefix="nsfd-fresh-") as name:
        folder = Path(name)
        caches = {key: str(folder / key) for key in ("NSFD_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
        environment = os.environ | caches | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, (library, ROOT)))}
        call = pickle.dumps((function, arguments))
        subprocess.run([sys.executable, "-m", __name__], input=call, cwd=folder, env=environment, check=True)
        source, result = pickle.loads((folder / "result").read_bytes())
    if not Path(source).resolve().is_relative_to(library.resolve()):
        raise RuntimeError(f"the process ran {source}, not the library in {library}")
    return result


if __name__ == "__main__":
    function, arguments = pickle.load(sys.stdin.buffer)
    Path("result").write_bytes(pickle.dumps((nsfd_core.__file__, function(*arguments))))
