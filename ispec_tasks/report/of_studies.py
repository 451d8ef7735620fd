"""The results of `discover`, `run`, `compare` and `simulate`."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import pandas as pd

from ispec_tasks.common import layouts, listed
from ispec_tasks.evaluation import (
    AUTO_PROTECTION,
    DROP_MUTABLE,
    FULL_PROTECTION,
    HELD_OUT_SITE,
    ISPEC,
    MEAN,
    UNSTABLE,
    WORST,
    MetricTable,
    Ranking,
    Simulation,
)
from ispec_tasks.report import plots
from ispec_tasks.report.advice import advise
from ispec_tasks.report.files import findings_table, metric_tables, write_folder
from ispec_tasks.report.of_sites import in_brief, write_with_page
from ispec_tasks.report.outputs import discovery_files, run_plots, write_run
from ispec_tasks.report.result import Line, Result
from ispec_tasks.report.results import CohortSummary, Results
from ispec_tasks.report.study_template import write_study_template
from ispec_tasks.stability import likely_habits
from ispec_tasks.stats import Metric
from ispec_tasks.study import Study, differences, load_study, parse_study

_MOST_PRINTED = 8  # the report has the rest
_PRINTED_MODELS = {
    UNSTABLE: "ordinary",
    DROP_MUTABLE: "without the habits",
    AUTO_PROTECTION: "auto protection",
    ISPEC: "the study's",
    FULL_PROTECTION: "full protection",
}


def of_discovery(results: Results, frame: pd.DataFrame | None = None) -> Result:
    """`frame` is the table, if that was a DataFrame."""
    habits = list(likely_habits(results.threats))
    proposed = [
        (threat.variable, threat.is_likely_habit, threat.harm, threat.evidence, ", ".join(threat.affects))
        for threat in results.threats
        if threat.is_likely_habit or threat.is_for_the_user
    ]
    tables = {"habits": pd.DataFrame(proposed, columns=["variable", "likely_habit", "harm", "evidence", "affects"])}
    tables |= _tables_of_the_data(results)
    leading = tables["shifts"][["variable", "harm", "effect", "kind"]].head(_MOST_PRINTED).round(3)
    return Result(
        f"Likely habits: {listed(habits)}." if habits else "No likely habit was found.",
        list(_about_the_habits(results)),
        table=leading if leading["effect"].any() else None,
        tables=tables,
        drawings=run_plots(results),
        warnings=results.audit.findings,
        layout=layouts.DISCOVERY,
        write=partial(_write_discovery, results, frame is not None),
    ).having(habits=habits, pag=results.pag, study_with=partial(_study_with, results, frame))


def _about_the_habits(results: Results) -> Iterator[Line]:
    for threat in results.likely_habits[:_MOST_PRINTED]:
        affects = f" It seems to affect {listed(threat.affects)}." if threat.affects else ""
        yield "Likely habit", f"'{threat.variable}': {threat.evidence}.{affects}"
    if unsettled := [threat.variable for threat in results.threats if threat.is_for_the_user]:
        yield "For you to settle", f"{listed(unsettled)} may be a habit, or disease. The study says why."
    if not any(threat.differs for threat in results.threats):
        yield "Between the sites", results.without_habits
    if results.switched_off:
        yield "Switched off in the study", f"{listed(results.switched_off, most=30)}. It says why beside each."
    if patient := results.audit.patient_column:
        yield "The patient", f"the study names '{patient}', since it repeats."


def _study_with(results: Results, frame: pd.DataFrame | None, habits: Sequence[str]) -> Study:
    text = write_study_template(results, habits, Path.cwd(), is_from_a_frame=frame is not None)
    return load_study(parse_study(text, "the study")).changed(frame=frame)


def _write_discovery(results: Results, is_from_a_frame: bool, found: Result, out: Path) -> None:
    study = write_study_template(results, found.habits, out, is_from_a_frame=is_from_a_frame)
    write_folder(out, layouts.DISCOVERY, discovery_files(results) | {"study.yaml": study})


def of_run(results: Results) -> Result:
    """Of one that found a model."""
    evaluation, advice, metric = results.evaluation, advise(results), results.cohort.kind.headline
    assert evaluation is not None and results.lineup is not None and results.explanation is not None
    lines = [*advice.lines(), *(("Since the champion", change) for change in results.changes)]
    if remedies := results.lineup[ISPEC].advice:
        lines.append(("Remedy", str(remedies)))
    if results.saved_name != advice.model and (verdict := results.fitted(results.saved_name).record.verdict):
        standing = "withheld, so it gives no risks" if verdict.is_withheld else "not recommended"
        lines.append(("Saved as the model", f"'{results.saved_name}', which is {standing}."))
    models = _models_table(evaluation.metrics, metric)
    printed = models[models["model"].isin(_PRINTED_MODELS)].round(3)
    printed["model"] = [f"{_PRINTED_MODELS[name]} ({name})" for name in printed["model"]]
    needs = [(need.variable, need.alone, need.enough) for need in results.needs]
    tables = {
        "models": models,
        **metric_tables(evaluation.metrics, evaluation.subgroups),
        "importance": pd.DataFrame(results.explanation.importance.items(), columns=["variable", "importance"]),
        "inputs": pd.DataFrame(needs, columns=["variable", "cost_of_lacking_it", "cost_of_stopping_here"]),
        **results.tables_for_a_paper,
        **_tables_of_the_data(results),
    }
    return Result(
        advice.answer,
        lines,
        table=printed.rename(columns={"model": f"{metric.label} at"}),
        tables=tables,
        drawings=run_plots(results),
        warnings=results.audit.findings,
        layout=layouts.RUN,
        write=partial(_write_run, results),
    ).having(recommendation=advice, metrics=tables["metrics"])


def _write_run(results: Results, _result: Result, out: Path) -> None:
    write_run(results, out)


def _models_table(metrics: MetricTable, metric: Metric) -> pd.DataFrame:
    """The headline metric of every model, the least protected first."""
    measured = dict.fromkeys(row.model for row in metrics)
    table = pd.DataFrame({"model": [name for name in _PRINTED_MODELS | measured if name in measured]})
    places = {"training sites": (metrics.at_home, MEAN)}
    if metrics.has(HELD_OUT_SITE):
        places |= {"a new site": (HELD_OUT_SITE, MEAN), "worst new site": (HELD_OUT_SITE, WORST)}
    for title, (protocol, site) in places.items():
        whole = [name for name in measured if metrics.covers_every_site(protocol, name, metric)]
        table[title] = table["model"].map({name: metrics.get(protocol, name, site, metric).value for name in whole})
    return table


def _tables_of_the_data(results: Results) -> dict[str, pd.DataFrame]:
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


def of_comparison(ranking: Ranking, cohort: CohortSummary) -> Result:
    metrics, protocol, metric = ranking.metrics, ranking.protocol, ranking.kind.headline
    names = [variant.name for variant in ranking.variants]
    differing = differences({variant.name: variant.settings for variant in ranking.variants})
    settings = pd.DataFrame([(key, *values.values()) for key, values in differing.items()], columns=["setting", *names])
    table = pd.DataFrame({"variant": names})
    for title, shown in ((metric.label, metric), (f"gain over {names[0]}", metric.gain)):
        table[title] = [in_brief(metrics.get(protocol, name, MEAN, shown)) for name in names]
    sites = cohort.shown_sites if len(cohort.sites) > 1 else []
    forest = partial(plots.plot_gains, metrics, protocol, sites, names, metric)
    lead = asdict(ranking.lead)
    del lead["gain"]
    files = {
        "metrics.csv": metrics.to_frame(),
        "settings.csv": settings,
        "comparison.json": {"answer": ranking.answer, "protocol": protocol, "variants": names, **lead},
        "forest.png": forest,
    }
    result = Result(
        ranking.answer,
        [*ranking.lines(), ("They differ in", f"{listed(differing) or 'nothing'}.")],
        table=table,
        tables={"metrics": metrics.to_frame(), "settings": settings},
        drawings={"forest": forest},
        warnings=ranking.warnings,
        layout=layouts.COMPARISON,
        write=partial(write_with_page, files, "comparison.html", {"cohort": cohort}),
    )
    return result.having(ranking=ranking, answer=ranking.answer, best=ranking.best, run_id=None, **result.tables)


def of_simulation(simulation: Simulation) -> Result:
    errors = simulation.errors[list(simulation.estimands)]
    table = pd.DataFrame({"mean MSE": errors.mean(), "lowest": errors.min(), "highest": errors.max()}).round(4)
    table["estimand"] = list(map(str, simulation.estimands.values()))
    plot = partial(plots.plot_simulation, simulation)
    files = {"pag.txt": simulation.pag.to_text(), "simulation.csv": simulation.errors, "simulation.png": plot}
    return Result(
        f"Learned graph: {', '.join(simulation.pag.edges())}",
        table=table.reset_index(names="model"),
        layout=layouts.SIMULATION,
        write=lambda _, out: write_folder(out, layouts.SIMULATION, files),
    )
