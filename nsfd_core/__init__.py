"""Positive, conservative time-stepping for compartment models.

The public surface is `__all__`. Everything in the subpackages is internal.
"""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from nsfd_core.errors import InputError, NsfdWarning, SolveError
from nsfd_core.moved import Moved

if TYPE_CHECKING:
    from nsfd_core.analysis.audit.checks import audit
    from nsfd_core.analysis.compare.comparison import compare
    from nsfd_core.analysis.derive.result import derive
    from nsfd_core.analysis.equilibria.analysis import analyse
    from nsfd_core.ensemble.sweep import sweep
    from nsfd_core.fitting.fit import fit
    from nsfd_core.integrate.solution import Solution
    from nsfd_core.integrate.solve import solve
    from nsfd_core.model.files import load_model
    from nsfd_core.model.model import Model

__version__ = "0.2.0"

__all__ = [
    "InputError",
    "Model",
    "NsfdWarning",
    "Solution",
    "SolveError",
    "analyse",
    "audit",
    "compare",
    "derive",
    "fit",
    "load_model",
    "solve",
    "sweep",
]

sys.meta_path.append(Moved())
if sys.platform == "win32":
    importlib.import_module(f"{__name__}.wine")

# Each is imported on first use, so that a small job does not wait for SciPy or SymPy.
_HOMES = {
    "Model": "model.model",
    "load_model": "model.files",
    "Solution": "integrate.solution",
    "solve": "integrate.solve",
    "sweep": "ensemble.sweep",
    "analyse": "analysis.equilibria.analysis",
    "audit": "analysis.audit.checks",
    "compare": "analysis.compare.comparison",
    "derive": "analysis.derive.result",
    "fit": "fitting.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
