"""The folders that `check` and `pool` write."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path

from ispec_tasks.common import layouts, writing_folder
from ispec_tasks.evaluation import External, MetricTable
from ispec_tasks.model.checking import SiteCheck
from ispec_tasks.model.model import Model
from ispec_tasks.report.csv_output import write_csv
from ispec_tasks.report.rendering import render
from ispec_tasks.report.site_findings import findings_of, next_hospital
from ispec_tasks.report.ward_findings import ward_lines


def write_subgroups(subgroups: MetricTable, folder: Path) -> None:
    if list(subgroups):
        write_csv(subgroups.to_frame().rename(columns={"test_site": "subgroup"}), folder / "subgroups.csv")


def write_check(model: Model, found: SiteCheck, out: Path) -> None:
    content = found.to_dict() | ({"mean_prediction": None} if math.isnan(found.mean_prediction) else {})
    with writing_folder(out, layouts.CHECK) as folder:
        (folder / "check.json").write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
        page = render("check.html", {}, model=model, found=found, simulated=model.simulated)
        (folder / "report.html").write_text(page, encoding="utf-8")


def write_pooled(external: External, shown: Sequence[str], out: Path) -> None:
    from ispec_tasks.report.figures.pictures import of_an_evaluation

    metric = external.summary.kind.headline
    figures = {name: draw() for name, draw in of_an_evaluation(external, shown, metric).items()}
    page = render(
        "pool.html",
        {"shown_sites": shown, "metric_names": external.summary.kind.metrics, "headline": metric},
        pooled=external,
        figures=figures,
        findings=list(findings_of(external)),
        ward_lines=list(ward_lines(external, external.summary.kind)),
        next_hospital=next_hospital(external, metric),
        simulated=external.summary.simulated,
    )
    with writing_folder(out, layouts.POOLED) as folder:
        write_csv(external.metrics.to_frame(), folder / "metrics.csv")
        write_subgroups(external.subgroups, folder)
        (folder / "report.html").write_text(page, encoding="utf-8")
