"""predict, evaluate and recalibrate. None of them starts Prefect."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ispec_tasks import new_site
from ispec_tasks.common import amount, layouts, log, require_folder, require_outside_runs
from ispec_tasks.execution.messages import log_findings
from ispec_tasks.model.model import Model
from ispec_tasks.model.scoring import read_labelled, score_rows
from ispec_tasks.model.verdict import require_not_withheld
from ispec_tasks.report.table_outputs import PREDICTIONS, require_table_output, write_table
from ispec_tasks.storage.model_folder import write_model


def open_model(location: str, trusted: Sequence[str]) -> Model:
    model = new_site.open_model(location, trusted)
    require_not_withheld(model.verdict)
    if model.verdict is not None and not model.verdict.may_be_deployed:
        log.warning("Warning: %s", model.verdict)
    if model.simulated:
        log.warning("This model was trained on simulated data.")
    if model.adaptation is not None and model.adaptation.gave_up:
        log.warning("%s", model.assurance.evidence[0])
        return model
    (log.warning if model.assurance.level == "refuted" else log.info)("%s", model.assurance)
    return model


def predict(model: Model, table: Path, overrides: list[str], out: Path, n_reasons: int = 0) -> None:
    require_table_output(out, PREDICTIONS, new_site.inputs_of(model, table, overrides))
    scored = score_rows(model, table, overrides, n_reasons)
    log_findings(scored.warnings)
    write_table(scored.table, scored.warnings, out, PREDICTIONS)
    print(f"Wrote {amount(len(scored.table), 'prediction')} of {model.predicts} to {out}")


def evaluate(
    model: Model, table: Path, overrides: list[str], threshold: float | None, out: Path, alerts: float | None = None
) -> None:
    from ispec_flows.commands.terminal import print_external, print_lines
    from ispec_tasks.report.site_findings import findings_of
    from ispec_tasks.report.ward_findings import ward_lines

    evaluated = new_site.evaluate(model, table, out, threshold=threshold, alerts=alerts, settings=overrides)
    external = evaluated.details
    log_findings(external.warnings)
    print(f"Predicting {model.predicts} in {amount(external.n_rows, evaluated.words.row)}")
    print_external(external.metrics, is_binary=model.is_binary)
    for finding in findings_of(external):
        print(finding)
    print_lines(ward_lines(external, model.kind))
    print(f"Report: {out / 'report.html'}")


def recalibrate(model: Model, source: str, table: Path, overrides: list[str], slope: bool | None, out: Path) -> None:
    from ispec_tasks.transfer.recalibration import recalibrate as recalibrated

    require_outside_runs(out)
    require_folder(out, layouts.MODEL, new_site.inputs_of(model, table, overrides))
    cohort, warnings = read_labelled(model, table, overrides)
    log_findings(warnings)
    local = recalibrated(model, cohort, slope=slope)
    write_model(local, out, allow_memorising=True)  # whoever saved the original has allowed it
    line = local.recalibration
    assert line is not None
    scale = model.kind.words.score
    for name, measured in (("level is off by", line.measured_level), ("slope is", line.measured_slope)):
        if measured is not None:
            print("In these rows the {} {:z.3f} (95% interval {:z.3f} to {:z.3f}).".format(name, *measured))
    print("The correction is shrunk towards none, the more so the fewer the outcomes.")
    rows = amount(cohort.n_rows, cohort.words.row)
    print(f"Recalibrated on {rows}: new {scale} = {line.intercept:.3f} + {line.slope:.3f} × old")
    if local.alert is not None:
        print(local.alert)
    print(f"The new model is for this site only. Evaluate it on other rows than these.\nModel: {out}")
