"""What `discover` and `run` return."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ispec_tasks.common import layouts, listed
from ispec_tasks.evaluation import HELD_OUT_SITE, HOLDOUT, MEAN, WORST, Evaluation
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, DROP_MUTABLE, FULL_PROTECTION, ISPEC, UNSTABLE
from ispec_tasks.report.advice import Advice, advise
from ispec_tasks.report.card_facts import with_card
from ispec_tasks.report.remarks import remarks_on_habits
from ispec_tasks.report.results import Results
from ispec_tasks.report.study_template import write_study_template
from ispec_tasks.results.shape import Result, Summary, findings_table, warning_lines
from ispec_tasks.stability.threats import likely_habits
from ispec_tasks.study import Study, as_list, load_study, parse_study

if TYPE_CHECKING:
    from ispec_tasks.estimators import ISpecClassifier, ISpecRegressor
    from ispec_tasks.report.figures.pictures import Drawings


_MODELS = {
    UNSTABLE: "ordinary",
    DROP_MUTABLE: "without the habits",
    AUTO_PROTECTION: "auto protection",
    ISPEC: "the study's",
    FULL_PROTECTION: "full protection",
}


class Discovered(Result):
    details: Results
    _layout = layouts.DISCOVERY

    def __init__(self, details: Results, frame: pd.DataFrame | None = None) -> None:
        self.details, self._frame = details, frame
        self.habits = list(likely_habits(details.threats))  # an edit of this list goes into the study

    @property
    def study(self) -> Study:
        """What `save` writes as study.yaml. If the table was a DataFrame, it goes along."""
        values = parse_study(write_study_template(self._as_edited, Path.cwd()), "the study")
        return load_study(values).changed(frame=self._frame)

    @property
    def _as_edited(self) -> Results:
        habits = tuple(as_list(self.habits))
        if habits == likely_habits(self.details.threats):
            return self.details
        return replace(self.details, study=self.details.study.model_copy(update={"mutable": habits}))

    def _summary(self) -> Summary:
        habits = self.habits
        headline = f"Likely habits: {listed(habits)}." if habits else "No likely habit was found."
        return Summary(headline, [*remarks_on_habits(self.details), *warning_lines(self.details.audit.findings)])

    def _tables(self) -> dict[str, pd.DataFrame]:
        proposed = [own for own in self.details.threats if own.is_likely_habit or own.is_for_the_user]
        habits = pd.DataFrame(
            [(own.variable, own.is_likely_habit, own.harm, own.evidence, ", ".join(own.affects)) for own in proposed],
            columns=["variable", "likely_habit", "harm", "evidence", "affects"],
        )
        return {"habits": habits, **_about_the_data(self.details)}

    def _drawings(self) -> Drawings:
        from ispec_tasks.report.figures.pictures import of_discovery

        return of_discovery(self.details)

    def _write(self, folder: Path) -> None:
        from ispec_tasks.report.outputs import write_discovery

        write_discovery(self._as_edited, folder, is_from_a_frame=self._frame is not None)


class Trained(Result):
    details: Results
    _layout = layouts.RUN

    def __init__(self, details: Results, run_id: str | None = None) -> None:
        self.details, self.run_id = details, run_id

    @cached_property
    def model(self) -> ISpecClassifier | ISpecRegressor:
        """The one that is saved: the recommended one, unless there is none or the study's `save` names another."""
        return self._estimator(self.details.saved_name)

    @cached_property
    def recommended(self) -> ISpecClassifier | ISpecRegressor | None:
        name = self.recommendation.model
        return self.model if name == self.details.saved_name else self._estimator(name) if name else None

    @cached_property
    def recommendation(self) -> Advice:
        return advise(self.details)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        return self._evaluation.metrics.to_frame()

    @property
    def _evaluation(self) -> Evaluation:
        assert self.details.evaluation is not None
        return self.details.evaluation

    def _estimator(self, name: str) -> ISpecClassifier | ISpecRegressor:
        from ispec_tasks.estimators import as_estimator

        return as_estimator(with_card(self.details, name))

    def _summary(self) -> Summary:
        advice, label = self.recommendation, self.details.cohort.kind.headline.label
        place = ".model" if advice.model == self.details.saved_name else ".recommended"
        models = self._models().query("model in @_MODELS")
        models = models.assign(model=[f"{_MODELS[name]} ({name})" for name in models["model"]])
        table = models.rename(columns={"model": f"{label} at"}).round(3)
        return Summary(f"{advice.answer}{f' It is {place}.' if advice.model else ''}", list(advice.lines()), table)

    def _models(self) -> pd.DataFrame:
        """The headline metric of every model, the least protected first."""
        metrics, metric = self._evaluation.metrics, self.details.cohort.kind.headline
        places = {"training sites": (HOLDOUT, MEAN)}
        if metrics.has(HELD_OUT_SITE):
            places |= {"a new site": (HELD_OUT_SITE, MEAN), "worst new site": (HELD_OUT_SITE, WORST)}
        measured = dict.fromkeys(row.model for row in metrics)
        names = [name for name in dict.fromkeys([*_MODELS, *measured]) if name in measured]

        def value(protocol: str, name: str, site: str) -> float | None:
            is_whole = metrics.covers_every_site(protocol, name, metric)
            return metrics.get(protocol, name, site, metric).value if is_whole else None

        columns = {title: [value(protocol, name, site) for name in names] for title, (protocol, site) in places.items()}
        return pd.DataFrame({"model": names, **columns})

    def _tables(self) -> dict[str, pd.DataFrame]:
        explanation = self.details.explanation
        importance = explanation.importance.items() if explanation else ()
        tables = {
            "models": self._models(),
            "metrics": self._evaluation.metrics.to_frame(),
            "importance": pd.DataFrame(importance, columns=["variable", "importance"]),
            "inputs": pd.DataFrame(
                [(own.variable, own.alone, own.enough) for own in self.details.needs],
                columns=["variable", "cost_of_lacking_it", "cost_of_stopping_here"],
            ),
        }
        if list(self._evaluation.subgroups):
            tables["subgroups"] = self._evaluation.subgroups.to_frame().rename(columns={"test_site": "subgroup"})
        return tables | _about_the_data(self.details)

    def _drawings(self) -> Drawings:
        from ispec_tasks.report.figures.pictures import of_a_run, of_discovery

        return of_a_run(self.details) | of_discovery(self.details)

    def _write(self, folder: Path) -> None:
        from ispec_tasks.report.outputs import write_run

        write_run(self.details, folder)


def _about_the_data(results: Results) -> dict[str, pd.DataFrame]:
    absent = results.cohort.absent
    sites = [
        (site.name, site.n_rows, site.outcome_mean, ", ".join(name for name in absent if site.name in absent[name]))
        for site in results.cohort.sites
    ]
    return {
        "shifts": results.shift_table(),
        "sites": pd.DataFrame(sites, columns=["site", "stays", "mean_outcome", "not_recorded"]),
        "findings": findings_table(results.audit.findings),
    }
