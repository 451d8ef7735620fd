"""The folders of a run and of discovery, and their plots. A run that fails never displaces a model."""

from functools import partial
from pathlib import Path

from ispec_tasks.common import findings_as_json, layouts, writing_folder
from ispec_tasks.evaluation import FORWARD, FROZEN, ISPEC, UNSTABLE
from ispec_tasks.report import plots
from ispec_tasks.report.advice import advise, with_card
from ispec_tasks.report.files import metric_tables, write_files
from ispec_tasks.report.graph_picture import draw_pag
from ispec_tasks.report.rendering import render
from ispec_tasks.report.results import MODEL_FOLDER, Results
from ispec_tasks.report.style import Drawings
from ispec_tasks.report.summary import headline_figures, summarise
from ispec_tasks.storage.model_folder import write_model


def write_run(results: Results, out: Path) -> Path:
    """Returns the folder that was written."""
    place = place_of_run(results, out)
    with writing_folder(place, layouts.RUN) as folder:
        fill_run_folder(results, folder)
    return place


def place_of_run(results: Results, out: Path) -> Path:
    """`out`, or a folder inside it if `out` has a model that must stay."""
    if results.decision is not None and not results.decision.promote:
        return out / "held-back"
    if results.model is None and (out / MODEL_FOLDER).exists():
        return out / "nothing-stable"
    return out


def fill_run_folder(results: Results, folder: Path) -> None:
    write_files(folder, discovery_files(results) | {"summary.json": summarise(results)})
    if evaluation := results.evaluation:
        write_files(folder, metric_tables(evaluation.metrics, evaluation.subgroups, ".csv"))
        write_files(folder, {f"{name}.csv": table for name, table in results.tables_for_a_paper.items()})
        write_files(folder, {"headline.json": headline_figures(evaluation.metrics)})
        for name in results.names_to_save:
            model, place = with_card(results, name), folder / results.folder_of(name)
            write_model(model, place, allow_memorising=results.study.learner.allow_memorising)


def discovery_files(results: Results) -> dict[str, object]:
    """Those that every run has too. The page shows as much as the results hold."""
    figures, cohort = run_plots(results), results.cohort
    advice = advise(results) if results.evaluation else None
    files: dict[str, object] = {
        "report.html": render("run.html", results=results, advice=advice, figures=figures, cohort=cohort),
        "quality.json": findings_as_json(results.audit.findings),
        "shifts.csv": results.shift_table(),
        "pag.txt": results.shown_pag.to_text(),
        "pag.dot": results.shown_pag.to_dot(),
        "pag.png": figures["graph"],
    }
    if results.shown_pag != results.pag:
        files["learned_pag.txt"] = results.pag.to_text()
    if results.bootstrap is not None:
        files["edges.csv"] = results.bootstrap.edges
    return files


def run_plots(results: Results) -> Drawings:
    """A notebook shows the first."""
    target, simulated = results.cohort.target, results.study.simulated
    harms = {shift.variable: 100 * threat.harm for shift, threat in results.shifts_by_harm if shift.variable != target}
    by_effect = [shift.variable for shift in results.shifts if shift.variable in results.mutable]
    return {
        **_evaluation_plots(results),
        "harm": partial(plots.plot_bars, harms, "Harm to an ordinary model (% of all that it explains)"),
        "graph": partial(draw_pag, results.shown_pag, target, by_effect or results.mutable, simulated=simulated),
    }


def _evaluation_plots(results: Results) -> Drawings:
    evaluation, cohort, labels = results.evaluation, results.cohort, results.labels
    if evaluation is None:
        return {}
    metrics, kind, repeated = evaluation.metrics, cohort.kind, evaluation.repeated
    drawings = {}
    if evaluation.stress.tilted:
        drawings["stress"] = partial(plots.plot_stress, evaluation.stress, _range_of_protection(results), kind.skill)
    protocol = evaluation.calibration_protocol
    drawings["forest"] = partial(plots.plot_forest, metrics, protocol, cohort.shown_sites, labels, kind.headline)
    if evaluation.forward:
        aged = {ISPEC: "Retrained", FROZEN: "Never retrained", UNSTABLE: "Ordinary, retrained"}
        drawings["periods"] = partial(plots.plot_periods, metrics, FORWARD, aged, kind.headline)
    if evaluation.alert_curves:
        drawings["alerts"] = partial(plots.plot_alerts, evaluation.alert_curves, labels, cohort.words.unit)
    if evaluation.calibration:
        drawings["calibration"] = partial(plots.plot_calibration, evaluation.calibration, labels)
    if repeated and repeated.train_sites:
        drawings["scores"] = partial(plots.plot_scores, repeated)
    if repeated and len(repeated.train_sites) > 1:
        drawings["correlations"] = partial(plots.plot_correlations, repeated)
    if results.explanation and results.explanation.importance:
        drawings["uses"] = partial(plots.plot_explanation, results.explanation, kind)
    return drawings


def _range_of_protection(results: Results) -> dict[str, str]:
    """The ordinary, the fully protected and the recommended model, or else the study's."""
    labels = {UNSTABLE: "Ordinary", results.fully_protected: "Fully protected"}
    if name := results.recommended_name:
        return labels | {name: f"{labels.get(name, 'Partly protected')} (recommended)"}
    return labels | {ISPEC: labels.get(ISPEC, "The study's model")}
