"""Released modules and names that now live elsewhere. Their old import paths give the very same objects."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED_INSIDE = {
    "cohort.checks": "cohort.quality.screening",
    "cohort.column_types": "cells.column_types",
    "cohort.dataset": "cohort.encoding",
    "cohort.event_file": "cohort.linking.event_file",
    "cohort.events": "cohort.linking.events",
    "cohort.frames": "common.frames",
    "cohort.identifiers": "cohort.linking.identifiers",
    "cohort.imputation": "cohort.features.imputation",
    "cohort.linear_system": "simulation.linear_system",
    "cohort.outcome": "cells.outcome",
    "cohort.preprocessing": "cohort.features.preprocessing",
    "cohort.quality.findings": "common.findings",
    "cohort.quality.ids": "cells.ids",
    "cohort.reading.archives": "sources.archives",
    "cohort.reading.column_types": "cells.column_types",
    "cohort.reading.conversions": "cells.conversions",
    "cohort.reading.footers": "cells.footers",
    "cohort.reading.formats": "sources.formats",
    "cohort.reading.labels": "cells.labels",
    "cohort.reading.numbers": "cells.numbers",
    "cohort.reading.outcome": "cells.outcome",
    "cohort.reading.physionet": "sources.physionet",
    "cohort.reading.problems": "sources.problems",
    "cohort.reading.resaved": "sources.resaved",
    "cohort.reading.source": "sources.source",
    "cohort.reading.statistics_files": "sources.statistics_files",
    "cohort.reading.table": "cells.table",
    "cohort.reading.text_files": "sources.text_files",
    "cohort.reading.times": "cells.times",
    "cohort.reading.units": "cells.units",
    "cohort.reading.validation": "cells.validation",
    "cohort.readings": "cohort.features.readings",
    "cohort.rules": "cohort.linking.rules",
    "cohort.saps": "cohort.features.saps",
    "cohort.simulated_icu": "simulation.simulated_icu",
    "cohort.stays": "cohort.linking.stays",
    "cohort.summaries": "cohort.features.summaries",
    "cohort.validation": "cells.validation",
    "common.decisions": "statistics.decisions",
    "common.disclosure": "statistics.disclosure",
    "common.intervals": "statistics.intervals",
    "common.ranking": "statistics.auroc",
    "common.regression": "statistics.regression",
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
    "estimation.adaptation": "model.adaptation",
    "estimation.array_columns": "model.array_columns",
    "estimation.assurance": "model.assurance",
    "estimation.auto.blend": "fitting.auto.blend",
    "estimation.auto.boosting": "fitting.auto.boosting",
    "estimation.auto.curves": "fitting.auto.ridge",
    "estimation.auto.problem": "fitting.auto.problem",
    "estimation.auto.tuning": "fitting.auto.tuning",
    "estimation.card": "model.describing.card",
    "estimation.copying": "storage.copying",
    "estimation.estimators": "estimators",
    "estimation.explanation": "model.describing.explanation",
    "estimation.factor_files": "storage.factor_files",
    "estimation.factors": "fitting.factors",
    "estimation.fitting": "fitting.fitter",
    "estimation.learner": "fitting.learner",
    "estimation.memorising": "fitting.memorising",
    "estimation.model": "model.model",
    "estimation.model_card": "model.describing.model_card",
    "estimation.model_folder": "storage.model_folder",
    "estimation.new_rows": "model.new_rows",
    "estimation.portable": "fitting.portable",
    "estimation.predictor": "fitting.predictor",
    "estimation.recalibration": "transfer.recalibration",
    "estimation.recipe": "training.recipe",
    "estimation.rehearsal": "storage.rehearsal",
    "estimation.scoring": "model.scoring",
    "estimation.skops_files": "storage.skops_files",
    "estimation.sums": "fitting.marginalisation",
    "estimation.training": "training.training",
    "estimation.training_summary": "model.describing.training_summary",
    "estimation.validation": "training.validation",
    "evaluation.by_site": "evaluation.measuring.by_site",
    "evaluation.changes": "decisions.changes",
    "evaluation.comparison": "decisions.comparison",
    "evaluation.estimates": "evaluation.measuring.meta_analysis",
    "evaluation.gate": "decisions.gate",
    "evaluation.groups": "evaluation.measuring.groups",
    "evaluation.holdout": "decisions.holdout",
    "evaluation.metric_table": "evaluation.measuring.metric_table",
    "evaluation.metrics": "_released.metrics",
    "evaluation.recalibration": "transfer.recalibration",
    "evaluation.recommendation": "decisions.recommendation",
    "evaluation.sample_size": "decisions.sample_size",
    "evaluation.site_fit": "decisions.site_fit",
    "evaluation.skill": "evaluation.measuring.discrimination",
    "outcomes.estimate": "outcomes.influence",
    "report.explanation_picture": "report.figures.explanation_picture",
    "report.graph_picture": "report.figures.graph_picture",
    "report.headline": "report.verdict",
    "report.plots": "report.figures.plots",
    "report.style": "report.figures.style",
    "stability.arguments": "training.arguments",
    "stability.estimators": "estimators",
    "stability.roles": "stability.instruments",
    "tracking.logged_model": "tracking.pyfunc.logged_model",
    "tracking.served_model": "tracking.pyfunc.served_model",
    "tracking.serving": "tracking.pyfunc.serving",
}
MOVED = {f"ispec_tasks.{old}": f"ispec_tasks.{new}" for old, new in _MOVED_INSIDE.items()} | {
    "ispec_flows.cache": "ispec_tasks.execution.cache",
    "ispec_flows.cluster": "ispec_flows.servers.cluster",
    "ispec_flows.commands.preparing": "ispec_tasks._released.without_prefect",
    "ispec_flows.commands.quick_discovery": "ispec_tasks._released.without_prefect",
    "ispec_flows.commands.without_prefect": "ispec_tasks._released.without_prefect",
    "ispec_flows.deployment": "ispec_flows.operations.deployment",
    "ispec_flows.dvc_data": "ispec_flows.operations.dvc_data",
    "ispec_flows.health": "ispec_flows.operations.health",
    "ispec_flows.journal": "ispec_flows.operations.journal",
    "ispec_flows.messages": "ispec_tasks.execution.messages",
    "ispec_flows.notices": "ispec_flows.operations.notices",
    "ispec_flows.prefect_address": "ispec_flows.servers.prefect_address",
    "ispec_flows.provenance": "ispec_tasks.execution.provenance",
    "ispec_flows.scheduled_run": "ispec_flows.operations.scheduled_run",
    "ispec_flows.scheduling": "ispec_flows.operations.scheduling",
    "ispec_flows.stages": "ispec_flows._released",
    "ispec_flows.supervisor": "ispec_flows.servers.supervisor",
    "ispec_flows.timetable": "ispec_flows.operations.timetable",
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
        if name not in MOVED and not is_emptied:
            return None
        return ModuleSpec(name, self, is_package=is_emptied)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def keep_names(module: str, **places: str) -> None:
    """Let a module go on offering names that it has lost. Each place is 'module' or 'module:name'."""

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = places[name].partition(":")
        home = home if home.startswith("ispec_") else f"ispec_tasks.{home}"
        return getattr(importlib.import_module(home), new_name or name)

    sys.modules[module].__dict__["__getattr__"] = find
