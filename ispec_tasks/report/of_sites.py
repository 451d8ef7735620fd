"""The results of what a hospital does with a saved model: check, evaluate, pool, adapt, recalibrate and restrict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ispec_tasks.common import MOST_SITES_SHOWN, Finding, amount, findings_as_json, layouts, listed
from ispec_tasks.evaluation import (
    ALL,
    BASELINE,
    EXTERNAL,
    ISPEC,
    SUMMARY_FILE,
    AboutModel,
    Adapted,
    External,
    MetricRow,
)
from ispec_tasks.model import ForeignModel, Model, RiskModel, SiteCheck, SiteShift
from ispec_tasks.report import plots
from ispec_tasks.report.files import findings_table, metric_tables, write_folder
from ispec_tasks.report.of_diagnosis import diagnosis_lines, diagnosis_tables, fault_lines
from ispec_tasks.report.rendering import render, sentences_of
from ispec_tasks.report.result import Line, Result
from ispec_tasks.report.results import CohortSummary
from ispec_tasks.report.style import Drawings
from ispec_tasks.stats import Interval, Metric
from ispec_tasks.storage.foreign_folder import write_foreign
from ispec_tasks.storage.model_folder import write_model

_SHIFTS_PRINTED, _SITES_PRINTED = 8, 12  # so that the headline stays on the screen


def write_with_page(
    files: Mapping[str, object], template: str, context: Mapping[str, Any], result: Result, out: Path
) -> None:
    """The page opens with the result's own lines."""
    page = render(template, result=result, figures=result.drawings, **context)
    write_folder(out, result.layout, {**files, "report.html": page})


def in_brief(row: MetricRow) -> str:
    """For a cell of a printed table."""
    if row.has_interval:
        return f"{row.value:z.3f} ({row.lower:z.3f} to {row.upper:z.3f})"
    return f"{row.value:z.3f}" if row.is_defined else "–"


def of_check(found: SiteCheck, model: Model) -> Result:
    lines = [("Checked", f"{amount(found.n_rows, 'row')}, for the model of {model.predicts}.")]
    for fault in found.faults:
        lines.append(("Fault", fault.cause))
        if fault.remedy:
            lines.append(("Remedy", fault.remedy))
    for shift in found.shifts[:_SHIFTS_PRINTED]:
        moved = model.kind.describe_change(shift.moves_rows_by)
        standing = "protected" if shift.protected else f"not protected; moves a prediction by {moved}"
        lines.append(("Shift", f"'{shift.column}' ({shift.kind}, {standing}). {shift.description}"))
    if found.share_unlike is not None:
        lines.append(("Unlike training", f"{found.share_unlike:.1%} of patients, where 1% is usual."))
    lines.append(("Next", found.next_step))

    prediction = model.kind.words.prediction
    shifts = pd.DataFrame(map(asdict, found.shifts), columns=[field.name for field in fields(SiteShift)])
    tables = {"faults": findings_table(found.faults), "shifts": shifts, "findings": findings_table(found.warnings)}
    moves = {f"{shift.column} ({shift.kind})": shift.moves_rows_by for shift in found.shifts}
    drawings = {"shifts": partial(plots.plot_bars, moves, f"How far each shift moves a patient's {prediction}")}
    if found.periods:
        tables["periods"] = pd.DataFrame(map(asdict, found.periods))
        means = {period.name: period.mean_prediction for period in found.periods}
        drawings["drift"] = partial(plots.plot_drift, means, f"Mean {prediction}")
    stored = found.to_dict()
    if math.isnan(found.mean_prediction):
        stored["mean_prediction"] = None
    write = partial(write_with_page, {"check.json": stored}, "check.html", {"model": model})
    result = Result(found.verdict, lines, tables=tables, drawings=drawings, layout=layouts.CHECK, write=write)
    return result.having(**vars(found), about=AboutModel.of(model))


def of_validation(external: External, model: RiskModel | None = None, cohort: CohortSummary | None = None) -> Result:
    """Of `evaluate`, or with no model and no cohort, of `pool`."""
    metrics, kind = external.metrics, external.summary.kind
    files: dict[str, object] = {
        **metric_tables(metrics, external.subgroups, ".csv"),
        **diagnosis_tables(external, ".csv"),
    }
    if cohort is None:
        sites = sorted(external.sites, key=lambda name: -external.sites[name].n_rows)[:MOST_SITES_SHOWN]
    else:
        sites = cohort.shown_sites
        files |= {"quality.json": findings_as_json(external.warnings), SUMMARY_FILE: external.summary.model_dump_json()}
    table = pd.DataFrame({"site": [*sites[:_SITES_PRINTED], ALL] if len(sites) > 1 else [ALL]})
    for shown in (kind.skill, kind.headline, Metric.INTERCEPT, Metric.SLOPE):
        table[shown.label] = [in_brief(metrics.get(EXTERNAL, ISPEC, site, shown)) for site in table["site"]]
    said = sentences_of("validation.txt", external=external)
    context = {"external": external, "model": model, "cohort": cohort, "sites": sites}
    faulty = listed(dict.fromkeys(fault.column for fault in external.faults), most=5)
    headline = f"The data are faulty in {faulty}, and these figures rest on them. " if external.faults else ""
    lines = [
        *fault_lines(external),
        *(line.split(": ", 1) for line in said.lines),
        *diagnosis_lines(external, is_ours=external.summary.assurance is not None),
    ]
    return Result(
        headline + said.headline,
        lines,
        table=table,
        tables=metric_tables(metrics, external.subgroups)
        | diagnosis_tables(external)
        | {"findings": findings_table(external.warnings)},
        drawings=_validation_plots(external, sites),
        warnings=external.warnings,
        layout=layouts.POOLED if cohort is None else layouts.EVALUATION,
        write=partial(write_with_page, files, "validation.html", context),
    ).having(
        about=external.summary,
        metrics=metrics.to_frame(),
        alarms=external.alarms,
        sites=external.sites,
        was_seen=external.was_seen,
    )


def _validation_plots(external: External, sites: Sequence[str]) -> Drawings:
    metrics, metric, labels = external.metrics, external.summary.kind.headline, {ISPEC: "The model"}
    drawings = {}
    if metrics.periods(EXTERNAL):
        began = [alarm.began for alarm in external.alarms]
        drawings["periods"] = partial(plots.plot_periods, metrics, EXTERNAL, labels, metric, began)
    if external.summary.baseline:
        labels = labels | {BASELINE: external.summary.baseline}
    drawings["forest"] = partial(plots.plot_forest, metrics, EXTERNAL, sites, labels, metric)
    if external.alert_curves:
        drawings["alerts"] = partial(plots.plot_alerts, external.alert_curves, labels, external.words.unit)
    if external.calibration:
        drawings["calibration"] = partial(plots.plot_calibration, external.calibration, labels)
    return drawings


def of_adaptation(adapted: Adapted, warnings: Sequence[Finding]) -> Result:
    model = adapted.model
    gains = {model.kind.skill: adapted.gain, model.kind.loss: adapted.gain_in_loss}
    rows = [
        (str(name), gain.value, gain.lower, gain.upper) for name, gain in gains.items() if isinstance(gain, Interval)
    ]
    table = pd.DataFrame(rows, columns=["metric", "gain", "lower", "upper"])
    return _of_model(
        model,
        str(adapted),
        [],
        tables={"gain": table, "findings": findings_table(warnings)},
        drawings={"changes": partial(plots.plot_adaptation, model)},
        warnings=warnings,
    ).having(step=adapted.step, gain=adapted.gain, gave_up=adapted.gave_up)


def of_recalibration(model: RiskModel, scope: str, warnings: Sequence[Finding]) -> Result:
    line, lines = model.recalibration, []
    assert line is not None
    for name, measured in (("Calibration intercept", line.measured_level), ("Calibration slope", line.measured_slope)):
        if measured is not None:
            lines.append((name, "{:z.3f} in these rows (95% interval {:z.3f} to {:z.3f}).".format(*measured)))
    lines.append(("Shrinkage", "The fewer the outcomes, the smaller the correction."))
    lines.append(("Next", f"The new model is for {scope}. Evaluate it on other rows than these."))
    formula = f"new {model.kind.words.score} = {line.intercept:.3f} + {line.slope:.3f} × old"
    return _of_model(model, f"Recalibrated on {amount(line.n_rows, 'row')}: {formula}", lines, warnings=warnings)


def of_restriction(model: Model) -> Result:
    assert model.record.restriction is not None
    lines = [
        ("Inputs", f"It needs {amount(len(model.input_names), 'input')}."),
        ("Assurance", f"{model.record.assurance.level}. {model.record.assurance.meaning}"),
    ]
    return _of_model(model, model.record.restriction.summary, lines)


def _of_model(model: RiskModel, headline: str, lines: list[Line], **parts: Any) -> Result:
    if model.alert:
        lines = [("Alerts", str(model.alert)), *lines]
    model = replace(model, logged={})  # it is no longer the version that it was made from
    return Result(headline, lines, layout=layouts.MODEL, write=_write_model, **parts).having(model=model)


def _write_model(result: Result, out: Path) -> None:
    if isinstance(result.model, ForeignModel):
        write_foreign(result.model, out)
    else:
        write_model(result.model, out, allow_memorising=True)  # whoever saved the original has allowed it
