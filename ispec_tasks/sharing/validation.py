"""A run's evaluation, from the figures that the sites measured on their real patients."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading import flag_of
from ispec_tasks.evaluation import (
    ALL,
    APPARENT,
    AUTO_PROTECTION,
    FLATTERY,
    FULL_PROTECTION,
    HELD_OUT_SITE,
    ISPEC,
    MEAN,
    MOST_CURVES,
    OTHERS,
    UNSTABLE,
    CalibrationCurve,
    Evaluation,
    GroupSummary,
    Lineup,
    MetricRow,
    MetricTable,
    Predictions,
    Unlike,
    alert_curves,
    made_up_rows,
    outcome_mechanism_differs,
    rank_alike,
    rows_of_sites,
    rows_of_subgroups,
    sites_of,
    skill_within,
    stress_models,
)
from ispec_tasks.model import Model, expect_from_sites_left_out
from ispec_tasks.sharing.calibration import calibrated
from ispec_tasks.sharing.messages import SiteFigures
from ispec_tasks.sharing.training import Fold
from ispec_tasks.stability import Trainer, with_alert_and_spread
from ispec_tasks.stats import Answer, Floats, Interval, Metric, Protocol, Undefined, below

_PROTECTED = (FULL_PROTECTION, ISPEC, AUTO_PROTECTION)


@dataclass(frozen=True, repr=False)
class Validated:
    sites: Mapping[str, SiteFigures]
    trainer: Trainer  # of the synthetic patients
    lineup: Lineup
    final: Mapping[str, Model]  # as the sites scored them
    folds: Sequence[Fold]
    threshold: float

    def evaluation(self) -> Evaluation:
        trainer, kind, study_choice = self.trainer, self.trainer.cohort.kind, self.lineup[ISPEC]
        predictors = {name: model.predictor for name, model in self.final.items()}
        left_out = {name: self.made_up(name) for name in self.lineup if self._summaries(HELD_OUT_SITE, name)}
        skills = {name: self._skill(HELD_OUT_SITE, name) for name in left_out}
        curves = [curve for name in left_out for curve in self._curves(name)]
        with_alerts = [
            name
            for name in (UNSTABLE, *_PROTECTED)
            if name in left_out and self.final.get(name) and self.final[name].alert
        ]
        of_alerts = [
            Predictions(rows, {name: risks}, thresholds={name: risks})
            for name in with_alerts
            for rows, risks in [left_out[name]]
        ]
        ordinary = self._summaries(HELD_OUT_SITE, UNSTABLE).values()
        share = sum(site.n_with_baseline for site in ordinary) / sum(site.n_rows for site in ordinary)
        subgroups = [
            row
            for name in self.lineup
            for row in rows_of_subgroups(MetricRow(HELD_OUT_SITE, name), self._subgroups(name), kind, self.threshold)
        ]
        return Evaluation(
            metrics=self._metrics,
            threshold=self.threshold,
            calibration_protocol=HELD_OUT_SITE,
            calibration=curves,
            alert_curves=[curve for predictions in of_alerts for curve in alert_curves(predictions, with_alerts)],
            subgroups=MetricTable(subgroups),
            skills=skills,
            folds={each.sites: each.choice for each in self.folds},
            unlike={name: found for name in _PROTECTED if name in skills and (found := self._unlike(name))},
            repeated=None,
            stress=stress_models(trainer.cohort.target, study_choice, predictors, trainer.data, trainer.data),
            forward=None,
            outcome_differs=outcome_mechanism_differs(trainer.cohort, trainer.graph.pag, study_choice),
            share_with_baseline=round(share, 2) if trainer.study.baseline else None,
            new_sites={name: expect_from_sites_left_out(*rows) for name, rows in left_out.items()},
            left_out={},
        )

    def made_up(self, model: str, protocol: Protocol = HELD_OUT_SITE) -> tuple[Cohort, Floats]:
        """Rows with only a site and an outcome, and that model's predictions. Their bands are the real ones."""
        like = self.trainer.cohort
        rows = {site: made_up_rows([summary], like.kind) for site, summary in self._summaries(protocol, model).items()}
        outcomes, predictions = map(np.concatenate, zip(*rows.values(), strict=True))
        sites = pd.Categorical(np.repeat(list(rows), [len(part) for part, _ in rows.values()]))
        frame = pd.DataFrame({like.target: outcomes, like.site: sites})
        return Cohort(
            frame, like.target, like.site, like.is_binary, np.arange(len(frame)), words=like.words
        ), predictions

    def calibrated(self, name: str, model: Model) -> Model:
        """`model` is the final one of that name, with all that it must carry."""
        if not (real := self._summaries(APPARENT, name)):
            return model
        cohort, study = self.trainer.cohort, self.trainer.study
        return with_alert_and_spread(calibrated(model, cohort, real, *self.made_up(name, APPARENT)), cohort, study)

    def _summaries(self, protocol: Protocol, model: str) -> dict[str, GroupSummary]:
        found = {site: figures.validations.get(protocol, {}).get(model) for site, figures in self.sites.items()}
        return {site: validation.site for site, validation in found.items() if validation}

    def _subgroups(self, model: str) -> list[GroupSummary]:
        found = (figures.validations[HELD_OUT_SITE].get(model) for figures in self.sites.values())
        groups = [group for validation in found if validation for group in validation.subgroups]
        names = {_subgroup_key(name): name for name in sorted(str(group.name) for group in groups)}
        return [group.model_copy(update={"name": names[_subgroup_key(str(group.name))]}) for group in groups]

    @cached_property
    def _metrics(self) -> MetricTable:
        keys = [
            MetricRow(protocol, name, trained)
            for protocol, trained in ((APPARENT, ALL), (HELD_OUT_SITE, OTHERS))
            for name in self.lineup
        ]
        # The baseline's rows come with every model's.
        rows = {replace(row, figure=Undefined("")): row for key in keys for row in self._rows(key)}
        return MetricTable(rows.values())

    def _rows(self, key: MetricRow) -> Iterator[MetricRow]:
        """Where a model did not exist, its figures are undefined, for the reason that its fold gave."""
        kind, protocol = self.trainer.cohort.kind, Protocol(key.protocol)
        summaries = self._summaries(protocol, key.model)
        reasons = {
            site: each.reasons.get(key.model) for each in self.folds for site in each.sites if protocol == HELD_OUT_SITE
        }
        metrics = [*kind.metrics, *(metric.difference for metric in kind.compared)]
        for site, like in self._summaries(protocol, UNSTABLE).items():
            why = (
                f"without the held-out site, {reasons[site]}" if reasons.get(site) else self.lineup[key.model].why_none
            )
            absent = {"figures": dict.fromkeys(metrics, Undefined(why)), "bands": [], "on_the_ward": {}}
            summaries.setdefault(site, like.model_copy(update=absent))
        if summaries:
            yield from rows_of_sites(key, dict(sorted(summaries.items())), kind, self.threshold)

    def _skill(self, protocol: Protocol, model: str) -> Interval | Undefined:
        if self.trainer.cohort.is_binary:
            return self._metrics.get(protocol, model, MEAN, Metric.AUROC).figure
        if not self._summaries(protocol, model):
            return Undefined("not measured")
        rows, predictions = self.made_up(model, protocol)
        return skill_within(sites_of(rows), predictions)

    def _curves(self, model: str) -> Iterator[CalibrationCurve]:
        by_size = sorted(self._summaries(HELD_OUT_SITE, model).items(), key=lambda pair: -pair[1].n_rows)
        curves = (CalibrationCurve.of(model, site, one.bands, one.n_patients) for site, one in by_size[:MOST_CURVES])
        return filter(None, curves)

    def _unlike(self, name: str) -> Unlike | None:
        """Whether the folds' models stand for the final one: in how they rank synthetic patients, and in skill."""
        own, of_folds, cohort = self._skill(APPARENT, name), self._skill(HELD_OUT_SITE, name), self.trainer.cohort
        if not (self.lineup[ISPEC].mutable and isinstance(own, Interval) and isinstance(of_folds, Interval)):
            return None
        unlike = []
        for site, model in (
            (site, each.models[name]) for each in self.folds if name in each.models for site in each.sites
        ):
            rows = cohort.frame[cohort.sites == site]
            unlike += [] if rank_alike(self.final[name].predict(rows), model.predict(rows)) else [site]
        lead = Interval.around(own.value - of_folds.value, math.hypot(own.error, of_folds.error) / 2)
        flatters = below(lead, -FLATTERY) is Answer.PASS
        return Unlike(tuple(unlike), own, flatters) if unlike or flatters else None


def _subgroup_key(name: str) -> tuple[str, object]:
    """One site's 'sex: Male' is another's 'sex: male', and its 'smokes: 1' another's 'smokes: yes'."""
    column, _, label = name.rpartition(": ")
    return fold(column), fold(label) if flag_of(label) is None else flag_of(label)
