"""What `compare` returns."""

from __future__ import annotations

import json
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ispec_tasks.common import layouts, writing_folder
from ispec_tasks.evaluation import MEAN, MetricRow, Ranking
from ispec_tasks.report.csv_output import write_csv
from ispec_tasks.report.results import CohortSummary
from ispec_tasks.results.shape import Result, Summary, warning_lines
from ispec_tasks.study import differences

if TYPE_CHECKING:
    from ispec_tasks.report.figures.pictures import Drawings

_SETTINGS_SHOWN = 8  # the report has them all


class Compared(Result):
    details: Ranking
    _layout = layouts.COMPARISON

    def __init__(self, details: Ranking, cohort: CohortSummary, run_id: str | None = None) -> None:
        self.details, self.cohort, self.run_id = details, cohort, run_id

    @cached_property
    def metrics(self) -> pd.DataFrame:
        return self.details.metrics.to_frame()

    @cached_property
    def settings(self) -> pd.DataFrame:
        """Those that differ."""
        found = differences({own.name: own.settings for own in self.details.variants})
        rows = [(key, *values.values()) for key, values in found.items()]
        return pd.DataFrame(rows, columns=["setting", *self._names])

    @property
    def _names(self) -> list[str]:
        return [own.name for own in self.details.variants]

    def _summary(self) -> Summary:
        found, metric = self.details, self.details.kind.headline

        def spelt(row: MetricRow, form: str) -> str:
            bounds = f" ({row.lower:{form}} to {row.upper:{form}})" if row.has_interval else ""
            return f"{row.value:{form}}{bounds}" if row.is_defined else ""

        mean = partial(found.metrics.get, found.protocol, test_site=MEAN)
        rows = [
            (name, spelt(mean(name, metric=metric), "z.3f"), spelt(mean(name, metric=metric.gain), "+z.3f"))
            for name in self._names
        ]
        table = pd.DataFrame(rows, columns=["variant", metric.label, f"gain over {self._names[0]}"])
        names = list(self.settings["setting"])
        differing = ", ".join(names[:_SETTINGS_SHOWN]) or "nothing"
        if len(names) > _SETTINGS_SHOWN:
            differing += f" and {len(names) - _SETTINGS_SHOWN} more"
        return Summary(
            found.answer, [*found.lines(), ("They differ in", f"{differing}."), *warning_lines(found.warnings)], table
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"metrics": self.details.metrics.to_frame(), "settings": self.settings}

    def _drawings(self) -> Drawings:
        from ispec_tasks.report.figures.ward_plots import plot_gains

        found = self.details
        sites = self.cohort.shown_sites if len(self.cohort.sites) > 1 else []
        return {"forest": partial(plot_gains, found.metrics, found.protocol, sites, self._names, found.kind.headline)}

    def _write(self, folder: Path) -> None:
        from ispec_tasks.report.rendering import render

        found, forest = self.details, self._drawings()["forest"]()
        shared = {"cohort": self.cohort, "shown_sites": self.cohort.shown_sites, "headline": found.kind.headline}
        page = render(
            "comparison.html", shared, found=found, summary=self._summary(), settings=self.settings, forest=forest,
            simulated=found.simulated,
        )  # fmt: skip
        verdict = {key: value for key, value in vars(found.lead).items() if key != "gain"}
        summary = {"answer": found.answer, "protocol": found.protocol, "variants": self._names, **verdict}
        with writing_folder(folder, self._layout) as fresh:
            write_csv(found.metrics.to_frame(), fresh / "metrics.csv")
            write_csv(self.settings, fresh / "settings.csv")
            (fresh / "comparison.json").write_text(json.dumps(summary, indent=2, ensure_ascii=False) + "\n", "utf-8")
            (fresh / "forest.png").write_bytes(forest.png())
            (fresh / "report.html").write_text(page, encoding="utf-8")
