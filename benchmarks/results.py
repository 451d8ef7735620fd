"""Rewrite docs/results.md and its pictures: reversed habits, the paper's two experiments, and the public studies."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import wards
from benchmarks.anchor import anchor_auroc
from benchmarks.measuring import PUBLIC_STUDIES, shipped_study, table, two_workers
from benchmarks.pages import rewrite_sections
from ispec_tasks import InputError
from ispec_tasks.cohort.building import build_cohort
from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.extract import read_extract
from ispec_tasks.common.parallel import ParallelMap
from ispec_tasks.discovery.shifts import cohort_shifts
from ispec_tasks.estimation.recipe import Recipe, recipe_from_study
from ispec_tasks.estimation.training import learn_graph
from ispec_tasks.evaluation.lineup import CONSERVATIVE, DROP_MUTABLE, ISPEC, STABLE_CONDITIONAL, UNSTABLE, line_up
from ispec_tasks.evaluation.metric_table import HELD_OUT_SITE, HOLDOUT, MEAN, MetricRow
from ispec_tasks.evaluation.protocols import Evaluation, evaluate
from ispec_tasks.evaluation.repeated_splits import RepeatedSplits
from ispec_tasks.evaluation.simulation import run_simulation
from ispec_tasks.report.plots import plot_scores, plot_simulation
from ispec_tasks.simulation.simulated_icu import write_simulated_extracts
from ispec_tasks.study.loading import override

DOCS = Path("docs")
# The medians in the captions of the paper's two box plots: AUROC at each hospital, then Spearman's correlation.
PUBLISHED = {
    UNSTABLE: (0.88, 0.86, 0.80, 0.82),
    CONSERVATIVE: (0.69, 0.73, 0.72, 0.90),
    ISPEC: (0.83, 0.87, 0.82, 0.86),
}
LEARNERS = {"logistic": (), "boosting": ("learner.name=gradient_boosting", "evaluation.repeats=10")}
GAMMAS = (1, 4, 16)


@dataclass(frozen=True)
class Studies:
    data: Path
    demo: Path
    parallel: ParallelMap

    def folder(self, name: str) -> Path:
        return self.demo if name in ("demo", "paper_cohort") else self.data / PUBLIC_STUDIES[name]


@cache
def cohort_of(studies: Studies, name: str) -> Cohort:
    return build_cohort(read_extract(shipped_study(name, studies.folder(name)))).cohort


@cache
def evaluated(studies: Studies, name: str, *overrides: str) -> Evaluation:
    print(f"Running {name} {' '.join(overrides)[:60]}", file=sys.stderr)
    study, cohort = shipped_study(name, studies.folder(name), *overrides), cohort_of(studies, name)
    recipe = recipe_from_study(study, cohort)
    lineup = line_up(cohort, learn_graph(cohort, recipe), recipe, studies.parallel, advised=False)
    return evaluate(cohort, lineup, [], recipe, study.evaluation, studies.parallel)


def figure(value: float) -> str:
    return "nothing stable" if np.isnan(value) else f"{value:.3f}"


def difference(row: MetricRow) -> str:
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
    demo = evaluated(studies, "paper_cohort").repeated
    rows = [["Published", model, *(f"{x:.2f}" for x in figures)] for model, figures in PUBLISHED.items()]
    rows += [["Simulated (`conf/paper_cohort.yaml`)", model, *from_largest_site(demo, model)] for model in PUBLISHED]
    yield table(["Cohort", "Model", "AUROC at H1", "H2", "H3", "Spearman"], rows)

    yield "On PhysioNet 2012 the patients are real and the paper's lab time is planted, reversed in the coronary unit."
    real = evaluated(studies, "physionet2012").repeated
    rows = [[model, *from_largest_site(real, model)] for model in (*PUBLISHED, DROP_MUTABLE)]
    yield table(["Model", f"AUROC at {real.test_sites[0]}", *real.test_sites[1:], "Spearman"], rows)
    (DOCS / "physionet2012.png").write_bytes(plot_scores(real).png())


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
    (DOCS / "simulation.png").write_bytes(plot_simulation(simulation).png())
    yield "![Test error against the strength of the shift](simulation.png)"


def public_studies(studies: Studies) -> Iterator[str]:
    yield "## The public studies"
    yield (
        "The studies in `conf/`. AUROC is the mean over sites that were left out of training, weighted by size. "
        "Differences are I-SPEC less the unstable model, with 95% confidence intervals. Only physionet2012 has a "
        "planted shift. Boosting is scikit-learn's histogram boosting with its defaults."
    )
    rows, at_new_sites = [], []
    for name in PUBLIC_STUDIES:
        for learner, overrides in LEARNERS.items():
            metrics = evaluated(studies, name, *overrides, "evaluation.repeats=1").metrics
            away = [metrics.get(HELD_OUT_SITE, model, MEAN, "auroc").value for model in (UNSTABLE, DROP_MUTABLE, ISPEC)]
            changes = [metrics.get(protocol, ISPEC, MEAN, "auroc_difference") for protocol in (HELD_OUT_SITE, HOLDOUT)]
            rows.append([name, learner, *map(figure, away), *map(difference, changes)])
            at_new_sites.append(changes[0])
    yield table(["Study", "Learner", "Unstable", "Drop mutable", "I-SPEC", "At a new site", "At training sites"], rows)
    wins, losses = sum(row.lower > 0 for row in at_new_sites), sum(row.upper < 0 for row in at_new_sites)
    yield (
        f"At a new site, I-SPEC is better in {wins} of these {len(rows)} rows and worse in {losses}. In the rest the "
        f"interval includes zero. No difference exceeds {max(abs(row.value) for row in at_new_sites):.3f}."
    )

    yield (
        "The outside rival is `anchorboosting`, with the site as its anchor, in the same folds. γ = 1 is plain "
        "boosting with its shallow trees. It needs two training sites, which physionet2019 does not leave."
    )
    rivalled = [name for name in PUBLIC_STUDIES if len(cohort_of(studies, name).site_names) > 2]
    rows = [
        [name, *(figure(anchor_auroc(cohort_of(studies, name), g, max_folds=8)) for g in GAMMAS)] for name in rivalled
    ]
    yield table(["Study", *(f"γ = {gamma}" for gamma in GAMMAS)], rows)


def ordering_habits(studies: Studies) -> Iterator[str]:
    yield "## PhysioNet 2019: real habits of ordering tests"
    name = "physionet2019"
    cohort = cohort_of(studies, name)
    ranked = [shift.variable for shift in cohort_shifts(cohort, learn_graph(cohort, Recipe()).pag)]
    counts = [variable for variable in ranked if variable.endswith("_tests")]
    if set(counts[:2]) != set(shipped_study(name, studies.folder(name)).mutable):
        raise InputError(f"The rule now chooses {counts[:2]}. Put them in conf/{name}.yaml.")

    yield (
        "Nothing is planted. The candidates for mutable are the 12 counts of tests ordered. The rule, which uses no "
        f"test metric, takes the two with the biggest shifts in `ispec discover`: `{counts[0]}` and `{counts[1]}`. "
        "The next few counts shift almost as much. The mutable ones are assumed to cause nothing. "
        "Median AUROC over 100 splits (10 for boosting):"
    )
    every_count = override("mutable", counts), override("knowledge.causes_nothing", counts)
    rows = []
    for learner, overrides in LEARNERS.items():
        two, twelve = (evaluated(studies, name, *overrides, *spec).repeated for spec in ((), every_count))
        models = {
            "unstable": two.medians(UNSTABLE),
            "I-SPEC, two counts": two.medians(ISPEC),
            "I-SPEC, all 12": twelve.medians(ISPEC),
        }
        rows += [[learner, label, *map(figure, medians.ravel())] for label, medians in models.items()]
    yield table(["Learner", "Model", *(f"{a} → {b}" for a in two.train_sites for b in two.test_sites)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    parser.add_argument("only", nargs="*", help="the sections to rewrite; by default, all")
    options = parser.parse_args()
    data = options.data
    if absent := [folder for folder in (*PUBLIC_STUDIES.values(), "light_tunnel") if not (data / folder).is_dir()]:
        parser.error(f"'{data}' lacks {', '.join(absent)}. docs/tutorial.md says where to download them.")

    with tempfile.TemporaryDirectory() as demo, two_workers() as parallel:
        write_simulated_extracts(Path(demo))
        studies = Studies(data, Path(demo), parallel)
        sections = {
            "wards": partial(wards.simulated_wards, parallel),
            "planted": partial(wards.planted_treatment, data, parallel),
            "tunnel": partial(wards.light_tunnel, data),
            "first": partial(first_experiment, studies),
            "second": second_experiment,
            "public": partial(public_studies, studies),
            "ordering": partial(ordering_habits, studies),
        }
        rewrite_sections(DOCS / "results.md", "# Results\n\n`make results` wrote this page.", sections, options.only)


if __name__ == "__main__":
    main()
