"""What `check`, `evaluate`, `adapt` and `pool` return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ispec_tasks.common import MOST_SITES_SHOWN, layouts, require_outside_runs
from ispec_tasks.model.model import Model
from ispec_tasks.results.shape import Result, Summary, findings_table, warning_lines
from ispec_tasks.stats import Interval, OutcomeKind
from ispec_tasks.storage.model_folder import write_model

if TYPE_CHECKING:
    from ispec_tasks.estimators import ISpecClassifier, ISpecRegressor
    from ispec_tasks.evaluation import External
    from ispec_tasks.model.checking import SiteCheck
    from ispec_tasks.report.figures.pictures import Drawings
    from ispec_tasks.report.results import CohortSummary
    from ispec_tasks.transfer.adapting import Adapted


_SHIFTS_SHOWN = 5
_SITES_SHOWN = 12


class Checked(Result):
    details: SiteCheck
    _layout = layouts.CHECK

    def __init__(self, details: SiteCheck, model: Model) -> None:
        self.details, self._model = details, model

    def _summary(self) -> Summary:
        found = self.details
        shifts = [(f"Shift in '{own.column}'", own.description) for own in found.shifts[:_SHIFTS_SHOWN]]
        faults = [("Fault", str(fault)) for fault in found.faults]
        return Summary(found.verdict, [*faults, *shifts, *warning_lines(found.warnings), ("Next", found.next_step)])

    def _tables(self) -> dict[str, pd.DataFrame]:
        from ispec_tasks.model.checking import Period
        from ispec_tasks.model.shifts import SiteShift

        found = self.details
        tables = {
            "faults": findings_table(found.faults),
            "shifts": _records(found.shifts, SiteShift),
            "findings": findings_table(found.warnings),
        }
        return tables | {"periods": _records(found.periods, Period)} if found.periods else tables

    def _drawings(self) -> Drawings:
        from ispec_tasks.report.figures.pictures import of_a_check

        return of_a_check(self.details, self._model)

    def _write(self, folder: Path) -> None:
        from ispec_tasks.report.site_outputs import write_check

        write_check(self._model, self.details, folder)


class _OfAnEvaluation(Result):
    def __init__(self, external: External, kind: OutcomeKind, sites: Sequence[str], warnings: Sequence[str]) -> None:
        self._external, self._kind, self._sites, self._warnings = external, kind, sites, warnings

    @cached_property
    def metrics(self) -> pd.DataFrame:
        return self._external.metrics.to_frame()

    def _summary(self) -> Summary:
        from ispec_tasks.evaluation import EXTERNAL
        from ispec_tasks.evaluation.lineup import ISPEC
        from ispec_tasks.report.site_findings import findings_of, headline_of_an_evaluation, next_hospital
        from ispec_tasks.report.ward_findings import ward_lines

        external, metric, has_sites = self._external, self._kind.headline, len(self._sites) > 1

        def figure(site: str) -> str:
            return external.metrics.get(EXTERNAL, ISPEC, site, metric).describe()

        findings = findings_of(external)
        lines = [*ward_lines(external, self._kind), ("Calibration", " ".join(findings)), *warning_lines(self._warnings)]
        headline = headline_of_an_evaluation(external.metrics, metric)
        if not has_sites:
            return Summary(headline, lines)
        table = pd.DataFrame([(own, figure(own)) for own in self._sites[:_SITES_SHOWN]], columns=["site", metric.label])
        lines.insert(0, (f"The next {external.words.site}", next_hospital(external, metric)))
        return Summary(headline, lines, table)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"metrics": self._external.metrics.to_frame(), "findings": findings_table(self._warnings)}
        if list(self._external.subgroups):
            tables["subgroups"] = self._external.subgroups.to_frame().rename(columns={"test_site": "subgroup"})
        return tables

    def _drawings(self) -> Drawings:
        from ispec_tasks.report.figures.pictures import of_an_evaluation

        return of_an_evaluation(self._external, self._sites, self._kind.headline)


class Evaluated(_OfAnEvaluation):
    details: External
    _layout = layouts.EVALUATION

    def __init__(self, details: External, model: Model, cohort: CohortSummary) -> None:
        super().__init__(details, model.kind, cohort.shown_sites, details.warnings)
        self.details, self._model, self._cohort = details, model, cohort

    def _write(self, folder: Path) -> None:
        from ispec_tasks.report.outputs import write_evaluation

        write_evaluation(self._model, self._cohort, self.details, folder)


class PooledEvaluations(_OfAnEvaluation):
    details: External
    _layout = layouts.POOLED

    def __init__(self, details: External) -> None:
        sites = details.sites
        largest = sorted(sites, key=lambda name: -sites[name].n_rows)[:MOST_SITES_SHOWN]
        super().__init__(details, details.summary.kind, largest, details.warnings)
        self.details = details

    def _write(self, folder: Path) -> None:
        from ispec_tasks.report.site_outputs import write_pooled

        write_pooled(self.details, self._sites, folder)


class AdaptedModel(Result):
    details: Adapted
    _layout = layouts.MODEL

    def __init__(self, details: Adapted) -> None:
        self.details = details

    @property
    def estimator(self) -> ISpecClassifier | ISpecRegressor:
        from ispec_tasks.estimators import as_estimator

        return as_estimator(self.details.model)

    def _summary(self) -> Summary:
        return Summary(str(self.details), warning_lines(self.details.warnings))

    def _tables(self) -> dict[str, pd.DataFrame]:
        adapted, kind = self.details, self.details.model.kind
        gains = {kind.skill: adapted.gain, kind.loss: adapted.gain_in_loss}
        rows = [
            (str(name), own.value, own.lower, own.upper) for name, own in gains.items() if isinstance(own, Interval)
        ]
        gain = pd.DataFrame(rows, columns=["metric", "gain", "lower", "upper"])
        return {"gain": gain, "findings": findings_table(adapted.warnings)}

    def _drawings(self) -> Drawings:
        from ispec_tasks.report.figures.pictures import of_an_adaptation

        return of_an_adaptation(self.details.model)

    @classmethod
    def _require_place(cls, folder: Path, inputs: Sequence[Path]) -> None:
        require_outside_runs(folder)
        super()._require_place(folder, inputs)

    def _write(self, folder: Path) -> None:
        write_model(self.details.model, folder, allow_memorising=True)  # whoever saved the original has allowed it


def _records(records: Sequence[Any], kind: type) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, records), columns=[field.name for field in fields(kind)])
