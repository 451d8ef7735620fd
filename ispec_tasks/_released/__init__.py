"""Released modules and names that now live elsewhere. Their old import paths give the very same objects."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED_INSIDE = {
    "cohort.checks": "cohort.quality.screening",
    "cohort.column_types": "cohort.reading.column_types",
    "cohort.dataset": "cohort.encoding",
    "cohort.event_file": "cohort.linking.event_file",
    "cohort.events": "cohort.linking.events",
    "cohort.identifiers": "cohort.linking.identifiers",
    "cohort.imputation": "cohort.features.imputation",
    "cohort.linear_system": "simulation.linear_system",
    "cohort.outcome": "cohort.reading.outcome",
    "cohort.preprocessing": "cohort.features.preprocessing",
    "cohort.readings": "cohort.features.readings",
    "cohort.rules": "cohort.linking.rules",
    "cohort.saps": "cohort.features.saps",
    "cohort.simulated_icu": "simulation.simulated_icu",
    "cohort.stays": "cohort.linking.stays",
    "cohort.summaries": "cohort.features.summaries",
    "cohort.validation": "cohort.reading.validation",
    "discovery.causal_learn": "discovery.independence.causal_learn",
    "discovery.evidence": "discovery.orientation.evidence",
    "discovery.gaussian_tests": "discovery.independence.gaussian_tests",
    "discovery.hidden_shifts": "discovery.fci.hidden_shifts",
    "discovery.knowledge": "study.knowledge",
    "discovery.mag_refinement": "discovery.score.mag_refinement",
    "discovery.mag_score": "discovery.score.mag_score",
    "discovery.moments": "discovery.independence.moments",
    "discovery.near_copies": "discovery.independence.near_copies",
    "discovery.order_search": "discovery.score.order_search",
    "discovery.p_values": "discovery.independence.p_values",
    "discovery.possible_d_sep": "discovery.fci.possible_d_sep",
    "discovery.repair": "discovery.orientation.repair",
    "discovery.sampling": "discovery.independence.sampling",
    "discovery.score_search": "discovery.score.search",
    "discovery.screening": "discovery.independence.screening",
    "discovery.site_confirmation": "discovery.independence.site_confirmation",
    "discovery.skeleton": "discovery.fci.skeleton",
    "estimation.estimators": "stability.estimators",
    "estimation.recalibration": "evaluation.recalibration",
    "evaluation.metrics": "_released.metrics",
    "report.headline": "report.verdict",
}
MOVED = {f"ispec_tasks.{old}": f"ispec_tasks.{new}" for old, new in _MOVED_INSIDE.items()} | {
    "ispec_flows.cache": "ispec_tasks.execution.cache",
    "ispec_flows.commands.preparing": "ispec_tasks._released.without_prefect",
    "ispec_flows.commands.quick_discovery": "ispec_tasks._released.without_prefect",
    "ispec_flows.commands.without_prefect": "ispec_tasks._released.without_prefect",
    "ispec_flows.messages": "ispec_tasks.execution.messages",
    "ispec_flows.provenance": "ispec_tasks.execution.provenance",
    "ispec_flows.stages": "ispec_flows._released",
    "ispec_flows.workers": "ispec_tasks.execution.workers",
    "ispec_tasks.cohort.task": "ispec_flows._released",
    "ispec_tasks.discovery.task": "ispec_flows._released",
    "ispec_tasks.estimation.task": "ispec_flows._released",
    "ispec_tasks.evaluation.task": "ispec_flows._released",
    "ispec_tasks.report.task": "ispec_flows._released",
    "ispec_tasks.tracking.task": "ispec_flows._released",
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """A package that all its modules have left is still there, to hold their old names."""
        is_emptied = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=is_emptied) if name in MOVED or is_emptied else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def keep_names(module: str, **places: str) -> None:
    """Let a module go on offering names that it has lost. Each place is 'module:name', inside ispec_tasks or in full."""

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = places[name].partition(":")
        home = home if home.startswith("ispec_") else f"ispec_tasks.{home}"
        return getattr(importlib.import_module(home), new_name or name)

    sys.modules[module].__dict__["__getattr__"] = find
