"""evaluation.json: all that a hospital need share for its evaluation to be pooled with others'. It holds no row."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError

from ispec_tasks.common import SMALLEST_GROUP, InputError
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.lineup import BASELINE
from ispec_tasks.evaluation.measuring.bands import Band, bands_of
from ispec_tasks.evaluation.measuring.by_site import SiteFigures
from ispec_tasks.evaluation.measuring.groups import Group, counted_sites, joined, sites_of, subgroups_of
from ispec_tasks.evaluation.measuring.metric_table import ALL
from ispec_tasks.evaluation.protocols import External
from ispec_tasks.model.assurance import Assurance
from ispec_tasks.model.model import Model
from ispec_tasks.stats import ALERT_METRICS, Floats, Interval, Metric, OutcomeKind, Undefined, kind_of

SUMMARY_FILE = "evaluation.json"
_FORMAT = 1
_GAINS = (Metric.AUROC_GAIN, Metric.MSE_GAIN, Metric.NET_BENEFIT_GAIN)
_PROBES = 12  # two models cannot agree on so many by chance


class _Record(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="strings", frozen=True)


class GroupSummary(_Record):
    name: str | None  # None for a table without a site column
    n_rows: int
    n_patients: int
    n_scarce: int
    effective_size: float
    can_be_judged: bool
    figures: dict[Metric, Interval | Undefined]
    bands: list[Band]
    # By model: the baseline's figures, the gains over it, and those of alerts.
    on_the_ward: dict[str, dict[Metric, Interval | Undefined]] = {}
    n_with_baseline: int = 0

    @property
    def n_represented(self) -> int:
        """Its rows, and those lost to follow-up whom they stand in for."""
        return sum(band.n_rows for band in self.bands) or self.n_rows


class EvaluationSummary(_Record):
    format: int = _FORMAT
    predicts: str
    formula: str
    probes: list[float]  # its predictions for some made-up rows, which tell one model from another
    is_binary: bool
    simulated: bool
    assurance: Assurance
    threshold: float
    was_in_training: bool
    sites: list[GroupSummary]
    subgroups: list[GroupSummary]
    baseline: str | None = None
    baseline_is_local: bool = False

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.is_binary)

    def is_of_the_same_model(self, other: EvaluationSummary) -> bool:
        is_alike = (self.predicts, self.formula) == (other.predicts, other.formula)
        return is_alike and bool(np.allclose(self.probes, other.probes, rtol=1e-6, atol=1e-9))


def _with_ward_figures(site: GroupSummary, cohort: Cohort, external: External) -> GroupSummary:
    figures: dict[str, dict[Metric, Interval | Undefined]] = {}
    for row in external.metrics:
        is_further = row.model == BASELINE or row.metric in (*ALERT_METRICS, *_GAINS)
        if is_further and row.test_site == (site.name or ALL) and not row.period:
            figures.setdefault(row.model, {})[Metric(row.metric)] = row.figure
    if cohort.baseline is None:
        return site.model_copy(update={"on_the_ward": figures})
    here = cohort.baseline if site.name is None else cohort.baseline[cohort.frame[cohort.site] == site.name]
    n_known = SMALLEST_GROUP * round(np.count_nonzero(~np.isnan(here)) / SMALLEST_GROUP)
    return site.model_copy(update={"on_the_ward": figures, "n_with_baseline": min(n_known, site.n_rows)})


def summarise_for_pooling(model: Model, cohort: Cohort, external: External) -> EvaluationSummary:
    predictions, threshold = model.predict(cohort.frame), external.threshold
    sites = [site for site in sites_of(cohort) if len(site.rows)]
    small = [site for site in counted_sites(cohort) if len(site.rows) and not site.may_be_shown]
    if (
        len(small) > 1
        and (together := joined(small, f"{small[0].name} and {len(small) - 1:,} more small")).may_be_shown
    ):
        sites = [*(site for site in sites if site.may_be_shown), together]
    summaries = (_summarise(site, site.name if cohort.site else None, predictions, threshold) for site in sites)
    return EvaluationSummary(
        predicts=model.predicts,
        formula=str(model.estimand),
        probes=_probe(model).tolist(),
        is_binary=model.is_binary,
        simulated=model.simulated,
        assurance=model.assurance,
        threshold=threshold,
        was_in_training=external.was_seen,
        sites=[_with_ward_figures(site, cohort, external) for site in summaries],
        subgroups=[_summarise(group, group.name, predictions, threshold) for group in subgroups_of(cohort)],
        baseline=external.baseline,
        baseline_is_local=external.baseline_is_local,
    )


def _probe(model: Model) -> Floats:
    """No random generator, whose stream a library's next version could change."""
    columns = {}
    for number, variable in enumerate(model.inputs):
        steps = np.arange(_PROBES) * (number + 2) + number
        is_category = bool(variable.levels)
        columns[variable.name] = (
            np.array(variable.levels)[steps % len(variable.levels)]
            if is_category
            else variable.centre + variable.scale * np.sin(steps)
        )
    return model.predict(pd.DataFrame(columns, index=range(_PROBES)))


def _summarise(group: Group, name: str | None, predictions: Floats, threshold: float) -> GroupSummary:
    measures = group.measure(predictions, threshold)
    return GroupSummary(
        name=name,
        n_rows=len(group.rows),
        n_patients=group.people.n_patients,
        n_scarce=group.n_scarce if group.may_be_shown else 0,
        effective_size=group.effective_size if group.may_be_shown else 0,
        can_be_judged=group.can_be_judged,
        figures=dict(SiteFigures.of(group, measures).figures),
        bands=bands_of(group, predictions),
    )


def read_summary(folder: Path) -> EvaluationSummary:
    path = folder / SUMMARY_FILE
    if not path.is_file():
        raise InputError(
            f"'{folder}' has no {SUMMARY_FILE}. Give the folders that 'ispec evaluate' wrote. If an earlier version "
            "wrote this one, evaluate again."
        )
    try:
        summary = EvaluationSummary.model_validate_json(path.read_text(encoding="utf-8-sig"))
    except (ValidationError, UnicodeError):
        raise InputError(f"'{path}' is damaged, or from a later version of ispec. Copy it again, or upgrade.") from None
    if summary.format > _FORMAT:
        raise InputError(f"'{path}' has format {summary.format}, but this ispec reads up to {_FORMAT}. Upgrade ispec.")
    return summary
