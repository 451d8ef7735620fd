"""Released modules that now live elsewhere. Their old names import the very same module."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "ispec_tasks.cohort.checks": "ispec_tasks.cohort.quality.screening",
    "ispec_tasks.cohort.linear_system": "ispec_tasks.simulation.linear_system",
    "ispec_tasks.cohort.simulated_icu": "ispec_tasks.simulation.simulated_icu",
    "ispec_tasks.estimation.estimators": "ispec_tasks.stability.estimators",
    "ispec_tasks.estimation.recalibration": "ispec_tasks.evaluation.recalibration",
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
