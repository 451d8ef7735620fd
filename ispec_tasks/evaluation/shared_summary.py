"""evaluation.json: all that a hospital need share for its evaluation to be pooled with others'. It holds no row."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from ispec_tasks.common import InputError, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.curves import Band, bands_of
from ispec_tasks.evaluation.diagnosis import Diagnosis
from ispec_tasks.evaluation.groups import Group, counted_sites, joined, sites_of
from ispec_tasks.evaluation.lineup import BASELINE
from ispec_tasks.evaluation.table import ALL, Figure, MetricTable
from ispec_tasks.model import Assurance, ForeignModel, Model, RiskModel
from ispec_tasks.stats import ALERT_METRICS, Floats, Metric, OutcomeKind, kind_of

SUMMARY_FILE = "evaluation.json"
_FORMAT = 1
_ON_THE_WARD = (*ALERT_METRICS, Metric.AUROC_GAIN, Metric.MSE_GAIN, Metric.NET_BENEFIT_GAIN)


class GroupSummary(BaseModel):
    """A model at one site, or in one subgroup."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    name: str | None  # None for a table without a site column
    n_rows: int
    n_patients: int
    n_scarce: int
    effective_size: float
    can_be_judged: bool
    figures: dict[Metric, Figure]
    bands: list[Band]
    # By model: the baseline's figures, the gains over it, and those of alerts.
    on_the_ward: dict[str, dict[Metric, Figure]] = {}
    n_with_baseline: int = 0

    @classmethod
    def of(cls, group: Group, predictions: Floats, threshold: float) -> GroupSummary:
        return cls(
            name=group.name,
            n_rows=group.n_rows,
            n_patients=group.people.n_patients,
            n_scarce=group.n_scarce if group.may_be_shown else 0,
            effective_size=group.effective_size if group.may_be_shown else 0,
            can_be_judged=group.can_be_judged,
            figures=dict(group.figures(group.measure(predictions, threshold))),
            bands=bands_of(group, predictions),
        )

    @property
    def n_represented(self) -> int:
        """Its rows, and those lost to follow-up whom they stand in for."""
        return sum(band.n_rows for band in self.bands) or self.n_rows


class AboutModel(BaseModel):
    """All that an evaluation needs to know of a model, besides its predictions."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    format: int = _FORMAT
    predicts: str
    formula: str
    probes: list[float]  # its predictions for some made-up rows, which tell one model from another
    is_binary: bool
    simulated: bool
    assurance: Assurance | None  # None if ispec did not train it
    is_known_by_name: bool = False  # so another model of that name could not be told from it
    origin: dict[str, str] = {}  # by which MLflow's run or version of it is found
    sites_with_levels: list[str] = []  # the training sites at which it corrects its own level

    @staticmethod
    def of(model: RiskModel) -> AboutModel:
        card = model.record.card
        return AboutModel(
            predicts=model.predicts,
            formula=model.formula,
            probes=model.probes(),
            is_binary=model.is_binary,
            simulated=model.record.simulated,
            assurance=model.record.assurance if isinstance(model, Model) else None,
            is_known_by_name=isinstance(model, ForeignModel) and model.is_known_by_name,
            origin={**card.provenance, "study": card.study, **model.logged},
            sites_with_levels=list(model.levels_in_use.by_site) if isinstance(model, Model) else [],
        )

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.is_binary)

    def is_the_same_as(self, other: AboutModel) -> bool:
        is_alike = (self.formula, len(self.probes)) == (other.formula, len(other.probes))
        return is_alike and bool(np.allclose(self.probes, other.probes, rtol=1e-6, atol=1e-9))


class SharedSummary(AboutModel):
    threshold: float  # of net benefit
    was_in_training: bool
    sites: list[GroupSummary]
    subgroups: list[GroupSummary]
    baseline: str | None = None
    baseline_is_local: bool = False  # calibrated on these very rows, which favours it
    diagnoses: list[Diagnosis] = []  # earlier releases wrote none
    faults: dict[str, str] = {}  # by input


def summarise_sites(cohort: Cohort, risks: Floats, threshold: float, metrics: MetricTable) -> Iterator[GroupSummary]:
    """Sites that are too small to show go together as one, if that is enough."""
    sites = sites_of(cohort)
    small = [site for site in counted_sites(cohort) if site.n_rows and not site.may_be_shown]
    if len(small) > 1:
        together = joined(small, f"{small[0].name} and {len(small) - 1:,} more small")
        if together.may_be_shown:
            sites = [*(site for site in sites if site.may_be_shown), together]
    ward_rows = [row for row in metrics if not row.period and (row.model == BASELINE or row.metric in _ON_THE_WARD)]
    for site in sites:
        summary = GroupSummary.of(site, risks, threshold)
        summary.name = site.name if cohort.site else None
        for row in ward_rows:
            if row.test_site == (summary.name or ALL):
                summary.on_the_ward.setdefault(row.model, {})[Metric(row.metric)] = row.figure
        if cohort.baseline is not None and site.name in cohort.site_names:
            n_known = np.count_nonzero(~np.isnan(cohort.baseline[site.rows]))
            summary.n_with_baseline = min(min_patients() * round(n_known / min_patients()), site.n_rows)
        yield summary


def read_summary(folder: Path) -> SharedSummary:
    path = folder / SUMMARY_FILE
    if not path.is_file():
        raise InputError(
            f"'{folder}' has no {SUMMARY_FILE}. Give the folders that 'ispec evaluate' wrote. If an earlier version "
            "wrote this one, evaluate again."
        )
    try:
        summary = SharedSummary.model_validate_json(path.read_text(encoding="utf-8-sig"))
    except (ValidationError, UnicodeError):
        raise InputError(f"'{path}' is damaged, or from a later version of ispec. Copy it again, or upgrade.") from None
    if summary.format > _FORMAT:
        raise InputError(f"'{path}' has format {summary.format}, but this ispec reads up to {_FORMAT}. Upgrade ispec.")
    return summary
