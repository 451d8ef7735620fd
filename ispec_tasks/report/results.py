"""All that a run has found, as counts and estimates. Nothing that is written from it holds a patient's row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import MOST_SITES_SHOWN, Kind, Words
from ispec_tasks.data.cohort import Cohort, Families, nodes_of
from ispec_tasks.data.loading import Audit
from ispec_tasks.evaluation import (
    BASELINE,
    FULL_PROTECTION,
    HELD_OUT_SITE,
    ISPEC,
    MEAN,
    UNSTABLE,
    Bootstrap,
    Decision,
    Evaluation,
    Lineup,
    MetricTable,
    Recommendation,
    undeclared_shifts,
)
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import Shift
from ispec_tasks.model import Basis, Explanation, Model, Status, Verdict, Worth, coefficients_of, order_of_need
from ispec_tasks.report.shift_ranking import by_harm, harm_table
from ispec_tasks.stability import Threat
from ispec_tasks.stats import Answer, OutcomeKind, kind_of
from ispec_tasks.study import Study

MODEL_FOLDER, RECOMMENDED = "model", "recommended"

_LEADING_SITES = 10  # as many as fit beside the picture


@dataclass(frozen=True)
class SiteSummary:
    """The shares are None at a site so small that they would describe individual patients."""

    name: str
    n_rows: int
    outcome_mean: float | None = None
    missing: Mapping[str, float] | None = None


@dataclass(frozen=True)
class CohortSummary:
    target: str
    site: str | None
    is_binary: bool
    features: Sequence[str]
    n_rows: int
    sites: Sequence[SiteSummary]  # the largest first
    from_events: Sequence[str] = ()  # the features that were chosen automatically
    families: Families = field(default_factory=dict)
    n_judged_sites: int = 0  # with enough outcomes
    absent: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the sites that do not record each variable
    words: Words = field(default_factory=Words)
    is_dated: bool = False  # its rows can be put in order

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.is_binary)

    @property
    def shown_sites(self) -> list[str]:
        return [site.name for site in self.sites[:MOST_SITES_SHOWN]] if self.site else []

    @cached_property
    def incomplete_features(self) -> list[str]:
        names = nodes_of(self.features, self.families)
        return [name for name in names if any(site.missing and site.missing[name] for site in self.sites)]


def summarise_cohort(cohort: Cohort, from_events: Sequence[str] = ()) -> CohortSummary:
    rows = np.bincount(cohort.site_codes)
    weights = np.ones(cohort.n_rows) if cohort.censoring_weights is None else cohort.censoring_weights
    outcomes = np.bincount(cohort.site_codes, weights * cohort.outcomes)
    totals = np.bincount(cohort.site_codes, weights)
    frame = cohort.by_family().frame
    n_missing = {name: np.bincount(cohort.site_codes, frame[name].isna()) for name in cohort.nodes}
    is_shown = cohort.kind.may_tell_means(cohort.outcomes, cohort.people, cohort.site_codes, len(rows))
    if not is_shown.all() and not cohort.may_tell_of(~is_shown[cohort.site_codes]):
        is_shown[np.argmin(np.where(is_shown, rows, np.inf))] = False  # or the total would give the small ones away
    sites = []
    for code in np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)]:
        name, n = cohort.site_names[code], int(rows[code])
        if is_shown[code]:
            missing = {feature: float(counts[code] / n) for feature, counts in n_missing.items()}
            sites.append(SiteSummary(name, n, float(outcomes[code] / totals[code]), missing))
        else:
            sites.append(SiteSummary(name, n))
    return CohortSummary(
        cohort.target,
        cohort.site,
        cohort.is_binary,
        cohort.features,
        cohort.n_rows,
        sites,
        from_events,
        cohort.families,
        int(cohort.kind.sites_to_judge(cohort.outcomes, cohort.site_codes, cohort.people).sum()),
        cohort.absent,
        cohort.words,
        cohort.timeline is not None,
    )


@dataclass(frozen=True, repr=False)
class Results:
    """Discovery alone stops after `bootstrap`. When nothing is stable there is a lineup, but no model."""

    study: Study
    cohort: CohortSummary
    audit: Audit
    pag: PAG
    shifts: Sequence[Shift]
    bootstrap: Bootstrap | None = None
    lineup: Lineup | None = None
    model: Model | None = None
    evaluation: Evaluation | None = None
    learner: str = ""
    provenance: Mapping[str, str] = field(default_factory=dict)
    changes: Sequence[str] = ()  # since the champion
    decision: Decision | None = None
    threats: Sequence[Threat] = ()
    explanation: Explanation | None = None
    recommendation: Recommendation | None = None
    others: Mapping[str, Model] = field(default_factory=dict)  # those of the comparison that are saved too
    cautions: Sequence[str] = ()  # of too few outcomes
    switched_off: Mapping[str, Kind] = field(default_factory=dict)  # the faulty features that discovery left out
    characteristics: pd.DataFrame | None = None
    without_rows: Sequence[str] = ()  # if the sites shared none: what pooled rows would have allowed

    @property
    def basis(self) -> Basis | None:
        return self.model.record.basis if self.model else None

    @property
    def shown_pag(self) -> PAG:
        """The one that the study's model rests on, once there is a model. `pag` is as it was learned."""
        return self.model.pag_of_formula if self.model else self.pag

    @property
    def saved_name(self) -> str:
        """The model of the comparison that goes into model/, and so into the registry."""
        if self.study.save == f"{self.study.protection}_protection":
            return ISPEC
        return self.featured if self.study.save == RECOMMENDED else self.study.save

    @property
    def recommended_name(self) -> str | None:
        return self.recommendation.model if self.recommendation else None

    @property
    def names_to_save(self) -> list[str]:
        return list(dict.fromkeys([self.saved_name, self.recommended_name or self.saved_name]))

    def folder_of(self, name: str) -> str:
        return MODEL_FOLDER if name == self.saved_name else RECOMMENDED

    def fitted(self, name: str) -> Model:
        return self.model if name == ISPEC and self.model is not None else self.others[name]

    def with_records(self, key: str, values: Mapping[str, object]) -> Results:
        """Set that field in the record of each fitted model for which there is a value."""
        names = values.keys() & {ISPEC, *self.others}
        models = {name: self.fitted(name).with_record(**{key: values[name]}) for name in names}
        return replace(self, model=models.pop(ISPEC, self.model), others={**self.others, **models})

    def with_decision(self, decision: Decision) -> Results:
        """A model that the gate holds back is not recommended, whatever its run found."""
        results, verdict = replace(self, decision=decision), self.fitted(self.saved_name).record.verdict
        if decision.promote or verdict is None or not verdict.may_be_deployed:
            return results
        reason = f"The gate held it back. {decision.objections[0]}"
        return results.with_records("verdict", {self.saved_name: Verdict(Status.NOT_RECOMMENDED, reason)})

    @property
    def why_nothing_is_stable(self) -> str:
        return str(self.lineup and self.lineup[ISPEC].advice)

    @property
    def featured(self) -> str:
        """The model that a report is about: the recommended one, or else the study's own."""
        return self.recommended_name or ISPEC

    @property
    def fully_protected(self) -> str:
        """Its name in the comparison."""
        return FULL_PROTECTION if self.lineup and FULL_PROTECTION in self.lineup else ISPEC

    @property
    def labels(self) -> dict[str, str]:
        """That model, and what it is set beside."""
        role = "Recommended" if self.recommended_name else "The study's model"
        labels = {self.featured: role}
        labels[UNSTABLE] = f"{role} (ordinary)" if self.featured == UNSTABLE else "Ordinary"
        return labels | ({BASELINE: "Baseline"} if self.study.baseline else {})

    @property
    def equal_models(self) -> list[list[str]]:
        """The models of the comparison, with those together that have the same figures."""
        by_figures: dict[object, list[str]] = {}
        metrics, metric = self.evaluation.metrics if self.evaluation else MetricTable([]), self.cohort.kind.headline
        for name, choice in self.lineup.items() if self.lineup else ():
            protocols = metrics.at_home, HELD_OUT_SITE
            figures = [metrics.get(protocol, name, MEAN, metric).describe() for protocol in protocols]
            by_figures.setdefault((choice.estimand, *figures), []).append(name)
        return list(by_figures.values())

    @property
    def tables_for_a_paper(self) -> dict[str, pd.DataFrame]:
        """The patients by site, and the saved model's coefficients if it has any and may give risks."""
        if self.characteristics is None:
            return {}
        model, tables = self.fitted(self.saved_name), {"characteristics": self.characteristics}
        is_withheld = model.record.verdict is not None and model.record.verdict.is_withheld
        if not is_withheld and len(coefficients := coefficients_of(model)):
            tables["coefficients"] = coefficients
        return tables

    @cached_property
    def needs(self) -> list[Worth]:
        return order_of_need(self.fitted(self.featured)) if self.model else []

    @property
    def least_to_collect(self) -> list[str]:
        """The fewest variables that keep that model within a hundredth of its AUROC or R²."""
        n_needed = 1 + next((i for i, need in enumerate(self.needs) if need.enough <= 0.01), len(self.needs))
        return [need.variable for need in self.needs[:n_needed]]

    @property
    def leading_sites(self) -> list[str]:
        """The largest that have a figure, and always the worst."""
        assert self.evaluation is not None
        metric, protocol = self.cohort.kind.headline, self.evaluation.calibration_protocol
        rows = [self.evaluation.metrics.get(protocol, self.featured, site, metric) for site in self.cohort.shown_sites]
        values = {row.test_site: row.value for row in rows if row.is_defined}
        if len(values) <= _LEADING_SITES:
            return list(values) if len(self.cohort.sites) > 1 else []
        worst = (min if metric.higher_is_better else max)(values, key=values.__getitem__)
        return [*[site for site in values if site != worst][: _LEADING_SITES - 1], worst]

    @property
    def mutable(self) -> list[str]:
        return sorted(self.lineup[ISPEC].mutable if self.lineup else self.study.named_habits)

    @property
    def undeclared_shifts(self) -> list[Shift]:
        estimand = self.lineup[ISPEC].estimand if self.lineup else None
        found = undeclared_shifts(self.pag, estimand, self.shifts) if estimand else []
        is_outcome_shown = self.evaluation is not None and self.evaluation.outcome_differs is Answer.PASS
        return [shift for shift in found if shift.variable != self.cohort.target or is_outcome_shown]

    @property
    def likely_habits(self) -> list[Threat]:
        return [threat for threat in self.threats if threat.is_likely_habit]

    @property
    def without_habits(self) -> str:
        """What it means that no harmful shift was found."""
        if self.cohort.n_judged_sites < 2:
            least = max(self.cohort.kind.least_to_judge, self.study.min_patients or 0)
            return (
                "These data are too few to show whether the sites differ: that takes two sites with "
                f"{least} patients each who {self.cohort.kind.words.scarce}."
            )
        return "No shift between these sites is shown to harm a prediction. A habit that they all share would not show."

    @property
    def shifts_by_harm(self) -> list[tuple[Shift, Threat]]:
        return by_harm(self.shifts, self.threats, self.cohort.target)

    def shift_table(self) -> pd.DataFrame:
        return harm_table(self.shifts_by_harm)

    @property
    def notes(self) -> list[str]:
        """What was bounded, repaired or replaced on the way."""
        notes = [*self.pag.notes, *(self.model.predictor.notes if self.model else ())]
        notes += self.lineup[ISPEC].notes if self.lineup else ()
        for name, choice in self.lineup.items() if self.lineup else ():
            if choice.stopped_at_budget and not choice.is_for_comparison:
                notes.append(
                    f"The search for '{name}' stopped at its budget, so a better stable model may exist. "
                    "Raise 'search.budget'."
                )
            elif choice.stopped_at_budget:
                notes.append(f"The search for '{name}', which is only a comparison, stopped at its smaller budget.")
        return notes
