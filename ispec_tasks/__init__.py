"""I-SPEC: predictors that stay correct when named mechanisms shift between hospitals.

Names are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ispec_tasks.api import adapt, check, compare, discover, evaluate, pool, predict, recalibrate, run
    from ispec_tasks.common.errors import InputError, NoStableDistribution, NotIdentifiable
    from ispec_tasks.common.findings import DataQualityWarning
    from ispec_tasks.estimators import ISpecClassifier, ISpecRegressor, load_model
    from ispec_tasks.graph.discovery.fci import fci
    from ispec_tasks.graph.discovery.learning import independence_test, learn_pag
    from ispec_tasks.graph.identification.estimand import Estimand
    from ispec_tasks.graph.identification.identify import identify
    from ispec_tasks.graph.identification.invariance import is_invariant
    from ispec_tasks.graph.pag import PAG
    from ispec_tasks.report.result import Result
    from ispec_tasks.report.shift_ranking import rank_shifts
    from ispec_tasks.sharing.api import combine, share
    from ispec_tasks.simulation.wards import simulate_ward
    from ispec_tasks.study.knowledge import Knowledge

__all__ = [
    "PAG",
    "DataQualityWarning",
    "Estimand",
    "ISpecClassifier",
    "ISpecRegressor",
    "InputError",
    "Knowledge",
    "NoStableDistribution",
    "NotIdentifiable",
    "Result",
    "adapt",
    "check",
    "combine",
    "compare",
    "discover",
    "evaluate",
    "fci",
    "identify",
    "independence_test",
    "is_invariant",
    "learn_pag",
    "load_model",
    "pool",
    "predict",
    "rank_shifts",
    "recalibrate",
    "run",
    "share",
    "simulate_ward",
]

_MODULES = {
    "common.findings": ("DataQualityWarning",),
    "common.errors": ("InputError", "NoStableDistribution", "NotIdentifiable"),
    "graph.discovery.fci": ("fci",),
    "study.knowledge": ("Knowledge",),
    "graph.discovery.learning": ("independence_test", "learn_pag"),
    "report.shift_ranking": ("rank_shifts",),
    "estimators": ("ISpecClassifier", "ISpecRegressor", "load_model"),
    "graph.pag": ("PAG",),
    "graph.identification.estimand": ("Estimand",),
    "graph.identification.identify": ("identify",),
    "graph.identification.invariance": ("is_invariant",),
    "report.result": ("Result",),
    "api": ("adapt", "check", "compare", "discover", "evaluate", "pool", "predict", "recalibrate", "run"),
    "sharing.api": ("combine", "share"),
    "simulation.wards": ("simulate_ward",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
