"""Measure how well the models do, and rewrite those sections of docs/results.md and benchmarks/results.md."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import (
    ablation,
    accuracy,
    calibration,
    consortium,
    early_warning,
    exporting,
    habits,
    lacking,
    systems,
    wards,
)
from benchmarks.measuring import PUBLIC_STUDIES, shipped_study, table, two_workers
from benchmarks.pages import RESULTS, rewrite_sections
from benchmarks.tidy import TIDIERS, tidy_table
from ispec_tasks.common import Workers
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading.building import load
from ispec_tasks.evaluation import (
    ALL,
    BASELINE,
    CONSERVATIVE,
    DROP_MUTABLE,
    HELD_OUT_SITE,
    ISPEC,
    MEAN,
    UNSTABLE,
    WORST,
    Evaluation,
    Lineup,
    MetricRow,
    RepeatedSplits,
    evaluate,
    line_up,
    run_simulation,
)
from ispec_tasks.evaluation.comparison import gain_in_skill, skill_within
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.lineup import PAPER, STABLE_CONDITIONAL
from ispec_tasks.report.plots import plot_scores, plot_simulation
from ispec_tasks.report.style import as_png
from ispec_tasks.simulation.simulated_icu import write_simulated_extracts
from ispec_tasks.stability import Trainer, for_training
from ispec_tasks.stats import Interval
from tests.support.steps import run_fold

DOCS = Path("docs")
# The medians in the captions of the paper's two box plots: AUROC at each hospital, then Spearman's correlation.
PUBLISHED = {
    UNSTABLE: (0.88, 0.86, 0.80, 0.82),
    CONSERVATIVE: (0.69, 0.73, 0.72, 0.90),
    ISPEC: (0.83, 0.87, 0.82, 0.86),
}
_ON_2012 = ("physionet2012_paper", "physionet2012_treatment", "physionet2012_ventilation")
_FOLDERS = PUBLIC_STUDIES | dict.fromkeys(_ON_2012, "physionet2012") | {"smac_malaria": "smac_malaria"}
_REVERSALS = {"physionet2012_ventilation": "cardiac surgery", "smac_malaria": "Kenya"}


@dataclass(frozen=True)
class Studies:
    data: Path
    demo: Path
    workers: Workers

    def folder(self, name: str) -> Path:
        return self.demo if name in ("demo", "paper_cohort") else self.data / _FOLDERS[name]


@cache
def cohort_of(studies: Studies, name: str, *overrides: str) -> Cohort:
    return load(shipped_study(name, studies.folder(name), *overrides)).cohort


@cache
def evaluated(studies: Studies, name: str, *overrides: str) -> tuple[Lineup, Evaluation]:
    print(f"Running {name} {' '.join(overrides)[:60]}", file=sys.stderr)
    study, cohort = shipped_study(name, studies.folder(name), *overrides), cohort_of(studies, name)
    trainer = Trainer(cohort, for_training(study, cohort))
    lineup = line_up(trainer)
    return lineup, evaluate(trainer, lineup, studies.workers)


def figure(value: float) -> str:
    return "nothing stable" if np.isnan(value) else f"{value:.3f}"


def difference(row: MetricRow | Interval) -> str:
    return f"{row.value:+z.3f} ({row.lower:+z.3f} to {row.upper:+z.3f})"


def from_largest_site(repeated: RepeatedSplits, model: str) -> list[str]:
    """Median AUROC at each site, then the median correlation with the models of the other sites."""
    correlations = repeated.correlations[:, repeated.models.index(model), : len(repeated.train_sites) - 1]
    return [*map(figure, repeated.medians(model)[0]), figure(np.median(correlations))]


def first_experiment(studies: Studies) -> Iterator[str]:
    yield "## The paper's first experiment: mortality in intensive care"
    yield (
        "Medians over 100 random 80/20 splits, trained at the largest site. Spearman's correlation is between that "
        "model and those of the other sites. **The paper's cohort is private, so ours are different ones**, and only "
        "the pattern can be compared. The simulated cohort has the paper's sizes, mortality and lab time, and was "
        "not tuned towards its figures."
    )
    demo = evaluated(studies, "paper_cohort", "evaluation.repeats=100")[1].repeated
    rows = [["Published", model, *(f"{x:.2f}" for x in figures)] for model, figures in PUBLISHED.items()]
    rows += [["Simulated (`conf/paper_cohort.yaml`)", model, *from_largest_site(demo, model)] for model in PUBLISHED]
    yield table(["Cohort", "Model", "AUROC at H1", "H2", "H3", "Spearman"], rows)

    yield "On PhysioNet 2012 the patients are real and the paper's lab time is planted, reversed in the coronary unit."
    real = evaluated(studies, "physionet2012_paper", "evaluation.repeats=100")[1].repeated
    rows = [[model, *from_largest_site(real, model)] for model in (*PUBLISHED, DROP_MUTABLE)]
    yield table(["Model", f"AUROC at {real.test_sites[0]}", *real.test_sites[1:], "Spearman"], rows)
    (DOCS / "physionet2012.png").write_bytes(as_png(plot_scores(real)))
    yield "![AUROC at each unit, over the splits](physionet2012.png)"


def second_experiment() -> Iterator[str]:
    yield "## The paper's second experiment: a simulated linear system"
    yield (
        "`ispec simulate` learns the graph from two sources of 50,000 rows and tests in 100 environments. The paper "
        "publishes a plot of this shape and no figures, so the comparison is with the system's exact errors."
    )
    simulation = run_simulation()
    exact = {UNSTABLE: "0.5715 at α = −5, 0.0190 at 6", STABLE_CONDITIONAL: "0.26", ISPEC: "0.1275"}
    rows = [
        [model, *(f"{x:.4f}" for x in simulation.errors[model].agg(["mean", "min", "max"])), truth]
        for model, truth in exact.items()
    ]
    yield table(["Model", "Mean MSE", "Lowest", "Highest", "Exact"], rows)
    (DOCS / "simulation.png").write_bytes(as_png(plot_simulation(simulation)))
    yield "![Test error against the strength of the shift](simulation.png)"


def real_reversals(studies: Studies) -> Iterator[str]:
    yield "## Two habits that really reverse"
    yield (
        "Two studies in `conf/`, with nothing planted, no knowledge, full protection and the learner `auto`. Figures "
        "are the AUROC at the site that was left out, and ispec's lead with its paired 95% interval. The sites were "
        "chosen because their habit is known to run the other way, so they show what protection can gain, and not "
        "what it gains on average."
    )
    tidy_table(studies.data, "smac_malaria")
    rows = []
    for name, site in _REVERSALS.items():
        cohort = cohort_of(studies, name)
        study = for_training(shipped_study(name, studies.folder(name), "save=stable_conditional"), cohort)
        _, found = run_fold(cohort, study, [cohort.site_names.index(site)])
        there = [Group.whole(cohort.take(cohort.site_codes == cohort.site_names.index(site)))]
        models = (UNSTABLE, DROP_MUTABLE, STABLE_CONDITIONAL, ISPEC)
        leads = (gain_in_skill(there, found[ISPEC], found[rival]) for rival in models[:2])
        skills = (f"{skill_within(there, found[model]).value:.3f}" for model in models)
        rows.append([f"`{name}`", site, *skills, *(difference(lead) + " †" * (lead.lower <= 0) for lead in leads)])
    header = ["All features", "Drop the habits", "Drop all that they reach", "**ispec**"]
    yield table(["Study", "Left out", *header, "Over all features", "Over dropping the habits"], rows)
    yield "† No lead is shown. An interval that is wholly below zero shows a loss."


_SCORES = {"physionet2012": "SAPS-I", "eicu_demo": "APACHE IVa"}


def public_studies(studies: Studies) -> Iterator[str]:
    yield "## The shipped studies"
    yield (
        "The studies in `conf/`, as they stand. AUROC is the mean over sites that were left out of training, weighted "
        "by size, with the worst site's in brackets. The difference is ispec less all features, with its 95% "
        "confidence interval."
        " The demo is simulated, and both PhysioNet 2012 studies have a planted habit. The demo and "
        "`physionet2012_treatment` use logistic regression, and the rest `auto`."
    )
    rows, against_scores = [], []
    for name in ("demo", "physionet2012_treatment", *PUBLIC_STUDIES):
        lineup, evaluation = evaluated(studies, name, "evaluation.repeats=1", "evaluation.max_training_sites=1")
        away = partial(evaluation.metrics.get, HELD_OUT_SITE)
        figures = [
            f"{away(model, MEAN, 'auroc').value:.3f} ({away(model, WORST, 'auroc').value:.3f})"
            if evaluation.metrics.covers_every_site(HELD_OUT_SITE, model, "auroc")
            else "refused at some site"
            for model in (UNSTABLE, DROP_MUTABLE, PAPER, ISPEC)
        ]
        rows.append([name, *figures, difference(away(ISPEC, MEAN, "auroc_difference")), lineup[ISPEC].assurance.level])
        if (score := away(BASELINE, MEAN, "auroc")).is_defined:
            gain, caught = away(ISPEC, MEAN, "auroc_gain"), [away(own, ALL, "sensitivity") for own in (BASELINE, ISPEC)]
            aurocs = (f"{own:.3f}" for own in (score.value, score.value + gain.value))
            against_scores.append(
                [name, _SCORES[name], *aurocs, difference(gain), *(f"{own.value:.0%}" for own in caught)]
            )
    header = ["Study", "All features", "Drop the habit", "Paper's procedure", "**ispec**", "Difference", "Assurance"]
    yield table(header, rows)
    yield (
        "Against the score in use. AUROC is of the patients who have one. Each flags one patient in ten at the "
        "training sites, and the last columns are the deaths that it catches at the site left out."
    )
    yield table(["Study", "Score", "Its AUROC", "**ispec**", "Gain", "It catches", "ispec catches"], against_scores)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    parser.add_argument("only", nargs="*", help="the sections to rewrite; by default, all")
    options = parser.parse_args()
    data = options.data
    if absent := [
        folder for folder in (*PUBLIC_STUDIES.values(), *TIDIERS, "light_tunnel") if not (data / folder).is_dir()
    ]:
        parser.error(f"'{data}' lacks {', '.join(absent)}. docs/results.md says where to download them.")

    with tempfile.TemporaryDirectory() as demo, two_workers() as workers:
        write_simulated_extracts(Path(demo))
        studies = Studies(data, Path(demo), workers)
        unplanted = {name: partial(cohort_of, studies, name, "planted={}") for name in PUBLIC_STUDIES}
        sections = {
            "reversals": partial(real_reversals, studies),
            "real": partial(habits.real_habits, data, workers),
            "planted": partial(habits.planted_in_a_wide_table, data, workers),
            "systems": partial(systems.random_systems, workers),
            "planted-number": partial(systems.planted_with_a_number, data, workers),
            "wards": partial(wards.simulated_wards, workers),
            "lacking": partial(lacking.lacking_variables, data, workers),
            "calibration": partial(calibration.calibration_by_site, data, workers),
            "export": partial(exporting.exported_sql, data),
            "consortium": partial(consortium.real_tables, data, workers),
            "consortium-wards": partial(consortium.simulated, workers),
            "tunnel": partial(wards.light_tunnel, data),
            "sepsis": partial(early_warning.sepsis, data),
            "public": partial(public_studies, studies),
            "learners": partial(accuracy.learners, unplanted, workers),
            "auto-wards": partial(wards.wards_with_auto, workers),
            "ablation": partial(ablation.ablation, data, workers),
            "first": partial(first_experiment, studies),
            "second": second_experiment,
        }
        rewrite_sections(RESULTS, sections, options.only)


if __name__ == "__main__":
    main()
