"""check, restrict, adapt and pool. None of them starts Prefect."""

from __future__ import annotations

import textwrap
from pathlib import Path

from ispec_tasks import new_site
from ispec_tasks.common import amount, layouts, require_folder, require_outside_runs
from ispec_tasks.execution.messages import log_findings
from ispec_tasks.model.model import Model
from ispec_tasks.model.restricting import restrict_model
from ispec_tasks.storage.model_folder import write_model

_SHIFTS_SHOWN = 8  # so that the verdict stays on the screen
_WIDTH = 110  # of a common terminal


def check(model: Model, table: Path, overrides: list[str], date: str | None, out: Path) -> bool:
    """Returns whether the data are free of faults."""
    found = new_site.check(model, table, out, date=date, settings=overrides).details
    log_findings(found.warnings)
    faults, shifts = amount(len(found.faults), "fault"), amount(len(found.shifts), "shift")
    print(f"Checked {amount(found.n_rows, 'row')}: {faults}, {shifts}.")
    for fault in found.faults:
        _say(f"Fault: {fault.cause}")
        if fault.remedy:
            print(f"      {fault.remedy}")
    for shift in found.shifts[:_SHIFTS_SHOWN]:
        moved = model.kind.describe_change(shift.moves_rows_by)
        standing = "protected" if shift.protected else f"not protected; moves a prediction by {moved}"
        _say(f"Shift in '{shift.column}' ({shift.kind}, {standing}). {shift.description}")
    if found.share_unlike is not None:
        _say(f"{found.share_unlike:.1%} of patients are unlike those in training, where 1% is usual.")
    print(f"\n{textwrap.fill(found.verdict, _WIDTH)}\nNext: {found.next_step}\nReport: {out / 'report.html'}")
    return not found.faults


def restrict(model: Model, without: list[str], out: Path) -> None:
    require_outside_runs(out)
    require_folder(out, layouts.MODEL, model.files)
    restricted = restrict_model(model, without)
    write_model(restricted, out, allow_memorising=True)  # whoever saved the original has allowed it
    assert restricted.restriction is not None
    print(textwrap.fill(restricted.restriction.summary, _WIDTH, break_on_hyphens=False))
    print(f"It needs {amount(len(restricted.input_names), 'input')}. {restricted.assurance}")
    if restricted.alert:
        print(textwrap.fill(str(restricted.alert), _WIDTH))
    print(f"Model: {out}")


def adapt(model: Model, table: Path, overrides: list[str], seed: int, out: Path) -> None:
    adapted = new_site.adapt(model, table, out, seed=seed, settings=overrides).details
    log_findings(adapted.warnings)
    print(textwrap.fill(str(adapted), _WIDTH, break_on_hyphens=False))
    if adapted.model.alert:
        print(textwrap.fill(str(adapted.model.alert), _WIDTH))
    print(f"Model: {out}")


def pool(folders: list[Path], out: Path) -> None:
    from ispec_flows.commands.terminal import print_lines, print_table
    from ispec_tasks.evaluation import EXTERNAL, MEAN
    from ispec_tasks.evaluation.lineup import ISPEC
    from ispec_tasks.report.site_findings import findings_of, next_hospital
    from ispec_tasks.report.ward_findings import ward_lines

    external = new_site.pool(folders, out).details
    log_findings(external.warnings)
    metric = external.summary.kind.headline
    rows = [external.metrics.get(EXTERNAL, ISPEC, site, metric) for site in [*external.sites, MEAN]]
    print_table(["site", metric.label], ([row.test_site, row.describe()] for row in rows))
    print(next_hospital(external, metric))
    print(*findings_of(external), sep="\n")
    print_lines(ward_lines(external, external.summary.kind))
    print(f"Report: {out / 'report.html'}")


def _say(text: str) -> None:
    print(textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="    "))
