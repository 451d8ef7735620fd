"""Output folders. Each appears whole or not at all, and a run that fails never displaces a model."""

from __future__ import annotations

import json
from pathlib import Path

from ispec_tasks.common import findings_as_json, layouts, writing_folder
from ispec_tasks.evaluation import SUMMARY_FILE, External
from ispec_tasks.evaluation.simulation import Simulation
from ispec_tasks.model.model import Model
from ispec_tasks.report.card_facts import with_card
from ispec_tasks.report.csv_output import write_csv
from ispec_tasks.report.figures.pictures import of_discovery
from ispec_tasks.report.figures.plots import plot_simulation
from ispec_tasks.report.page import render_external_page, render_page
from ispec_tasks.report.results import MODEL_FOLDER, CohortSummary, Results
from ispec_tasks.report.site_outputs import write_subgroups
from ispec_tasks.report.study_template import write_study_template
from ispec_tasks.report.summary import headline_figures, summarise
from ispec_tasks.storage.model_folder import write_model

_NOTHING_STABLE, _HELD_BACK = "nothing-stable", "held-back"
VERSION_FILE = "version.json"  # which version in the registry a retraining's folder holds


def write_run(results: Results, out: Path) -> Path:
    """Returns the folder that was written."""
    place = place_of_run(results, out)
    with writing_folder(place, layouts.RUN) as folder:
        fill_run_folder(results, folder)
    return place


def place_of_run(results: Results, out: Path) -> Path:
    """`out`, or a folder inside it if `out` has a model that must stay."""
    if results.decision is not None and not results.decision.promote:
        return out / _HELD_BACK
    return out / _NOTHING_STABLE if results.model is None and (out / MODEL_FOLDER).exists() else out


def fill_run_folder(results: Results, folder: Path) -> None:
    _write_graph_files(results, folder)
    _write_json(summarise(results), folder / "summary.json")
    if results.model is not None and results.evaluation is not None:
        write_csv(results.evaluation.metrics.to_frame(), folder / "metrics.csv")
        _write_json(headline_figures(results.evaluation.metrics), folder / "headline.json")
        write_subgroups(results.evaluation.subgroups, folder)
        for name in results.names_to_save:
            model, place = with_card(results, name), folder / results.folder_of(name)
            write_model(model, place, allow_memorising=results.study.learner.allow_memorising)


def write_discovery(results: Results, out: Path, *, is_from_a_frame: bool = False) -> None:
    template = write_study_template(results, out, is_from_a_frame=is_from_a_frame)
    with writing_folder(out, layouts.DISCOVERY) as folder:
        _write_graph_files(results, folder)
        (folder / "study.yaml").write_text(template, encoding="utf-8")


def write_evaluation(model: Model, cohort: CohortSummary, external: External, out: Path) -> None:
    with writing_folder(out, layouts.EVALUATION) as folder:
        write_csv(external.metrics.to_frame(), folder / "metrics.csv")
        (folder / "quality.json").write_text(findings_as_json(external.warnings), encoding="utf-8")
        (folder / SUMMARY_FILE).write_text(external.summary.model_dump_json(), encoding="utf-8")
        write_subgroups(external.subgroups, folder)
        page = render_external_page(model, cohort, external, external.warnings)
        (folder / "report.html").write_text(page, encoding="utf-8")


def write_simulation(simulation: Simulation, out: Path) -> None:
    with writing_folder(out, layouts.SIMULATION) as folder:
        (folder / "pag.txt").write_text(simulation.pag.to_text(), encoding="utf-8")
        write_csv(simulation.errors, folder / "simulation.csv")
        (folder / "simulation.png").write_bytes(plot_simulation(simulation).png())


def _write_graph_files(results: Results, folder: Path) -> None:
    picture = of_discovery(results)["graph"]()
    (folder / "pag.txt").write_text(results.shown_pag.to_text(), encoding="utf-8")
    (folder / "quality.json").write_text(findings_as_json(results.audit.findings), encoding="utf-8")
    (folder / "pag.dot").write_text(results.shown_pag.to_dot(), encoding="utf-8")
    (folder / "pag.png").write_bytes(picture.png())
    (folder / "report.html").write_text(render_page(results, picture), encoding="utf-8")
    if results.shown_pag != results.pag:
        (folder / "learned_pag.txt").write_text(results.pag.to_text(), encoding="utf-8")
    write_csv(results.shift_table(), folder / "shifts.csv")
    if results.bootstrap is not None:
        write_csv(results.bootstrap.edges, folder / "edges.csv")


def _write_json(content: object, path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
