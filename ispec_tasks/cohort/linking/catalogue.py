"""A first look through the event files, for what no single batch can show: codes that clash, and the usual units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from ispec_tasks.cells.conversions import commonest_unit
from ispec_tasks.cells.labels import as_text, label_key
from ispec_tasks.sources.source import Source, tidy_label
from ispec_tasks.study.schema import Events

__all__ = ["Catalogue", "unit_column"]

_UNIT_COLUMNS = (
    "valueuom",
    "unit",
    "units",
    "uom",
    "value_unit",
    "result_unit",
    "unit_source_value",
    "labmeasurenamesystem",
)


def unit_column(events: Events, source: Source) -> str | None:
    names = [events.unit] if events.unit else () if events.layout == "wide" else _UNIT_COLUMNS
    return next(filter(None, map(source.find, names)), None)


class Catalogue:
    def __init__(self, files: Sequence[tuple[Events, Source]]) -> None:
        counts: Counter[tuple[str, str | None]] = Counter()
        spellings: dict[str, set[str]] = {}
        for events, source in files:
            is_meds, unit = events.layout == "meds", unit_column(events, source)
            variable = source.find("code" if is_meds else events.variable)
            if variable is None or not (is_meds or unit):
                continue
            for batch in source.batches([variable, unit] if unit else [variable]):
                names = as_text(batch.arrays[variable])
                pairs = pa.table(
                    {"name": names, "unit": as_text(batch.arrays[unit]) if unit else pa.nulls(len(names), pa.string())}
                )
                for row in pairs.group_by(["name", "unit"]).aggregate([([], "count_all")]).to_pylist():
                    counts[row["name"] or "", row["unit"]] += row["count_all"]
                    if is_meds and row["name"]:
                        spellings.setdefault(label_key(row["name"]), set()).add(tidy_label(row["name"]))
        self._clashing = {key for key, own in spellings.items() if len(own) > 1}
        by_variable: dict[str, Counter[str]] = {}
        for (name, unit), count in counts.items():
            by_variable.setdefault(self.key(name), Counter())[unit or ""] += count
        self.units = {key: commonest_unit(own) for key, own in by_variable.items()}

    def key(self, name: str) -> str:
        """Equal for spellings of one variable. In MEDS, two codes that differ only in case are two variables."""
        key = label_key(name)
        return tidy_label(name) if key in self._clashing else key
