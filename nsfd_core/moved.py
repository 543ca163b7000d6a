"""The modules that released pickles name and that have moved since, so that saved models and results still load."""

from __future__ import annotations

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old name with its new one. None marks a package that only holds other old modules.
_HOMES = {
    "nsfd_core.analysis.derive.outline": "nsfd_core.analysis.derive.indexed_model",
    "nsfd_core.analysis.finding": "nsfd_core.analysis.audit.finding",
    "nsfd_core.analysis.report": "nsfd_core.analysis.audit.report",
    "nsfd_core.engine": None,
    "nsfd_core.engine.batch": None,
    "nsfd_core.engine.batch.members": "nsfd_core.ensemble.members",
    "nsfd_core.engine.batch.result": "nsfd_core.ensemble.result",
    "nsfd_core.engine.solution": "nsfd_core.integrate.solution",
    "nsfd_core.fitting.progress": "nsfd_core.progress",
    "nsfd_core.model.arrows": "nsfd_core.model.reading.arrows",
    "nsfd_core.model.expr": "nsfd_core.expr.graph",
    "nsfd_core.model.space": "nsfd_core.model.spatial.grid",
}


class Moved:
    """A finder and loader for `sys.meta_path`, which makes each old module a copy of the module that replaced it."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=_HOMES[name] is None) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if home := _HOMES[module.__name__]:
            vars(module).update({k: v for k, v in vars(importlib.import_module(home)).items() if k[:2] != "__"})
