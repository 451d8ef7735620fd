"""A first look through the event files, for what no single batch can show: codes that clash, and the usual units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.data.reading import Source, as_text, commonest_unit, distinct, label_key, spell_unit, tidy_label
from ispec_tasks.study import Events

_UNIT_COLUMNS = (
    "valueuom", "unit", "units", "uom", "value_unit", "result_unit", "unit_source_value", "labmeasurenamesystem",
)  # fmt: skip


def unit_columns(events: Events, source: Source) -> list[str]:
    """The first that states a row's unit counts. OMOP's id is the standard, and its source value what was typed."""
    if events.unit or events.layout == "wide":
        return list(filter(None, [events.unit and source.find(events.unit)]))
    spelt = next(filter(None, map(source.find, _UNIT_COLUMNS)), None)
    return list(filter(None, [source.find("unit_concept_id"), spelt]))


def stated_units(columns: Sequence[pa.Array]) -> pa.Array:
    spelt = []
    for codes, cells in (distinct(as_text(column)) for column in columns):
        spelt.append(pa.array(list(map(spell_unit, cells)), pa.string()).take(pa.array(codes, mask=codes < 0)))
    if len(spelt) > 1:  # an id that we do not know gives way to the words
        spelt.insert(0, pc.if_else(pc.utf8_is_decimal(spelt[0]), spelt[1], None))
    return pc.coalesce(*spelt)


class Catalogue:
    def __init__(self, files: Sequence[tuple[Events, Source]]) -> None:
        counts: Counter[tuple[str, str | None]] = Counter()
        spellings: dict[str, set[str]] = {}
        for events, source in files:
            is_meds, units = events.layout == "meds", unit_columns(events, source)
            variable = source.find("code" if is_meds else events.variable)
            if variable is None or not (is_meds or units):
                continue
            for batch in source.batches([variable, *units]):
                names = as_text(batch.arrays[variable])
                stated = stated_units([batch.arrays[own] for own in units] or [pa.nulls(len(names), pa.string())])
                pairs = pa.table({"name": names, "unit": stated})
                for row in pairs.group_by(["name", "unit"]).aggregate([([], "count_all")]).to_pylist():
                    counts[row["name"] or "", row["unit"]] += row["count_all"]
                    if is_meds and row["name"]:
                        spellings.setdefault(label_key(row["name"]), set()).add(tidy_label(row["name"]))
        self._clashing = {key for key, own in spellings.items() if len(own) > 1}
        self._units: dict[str, Counter[str]] = {}
        for (name, unit), count in counts.items():
            self._units.setdefault(self.key(name), Counter())[unit or ""] += count

    def usual_unit(self, variables: Iterable[str]) -> str | None:
        """That of the first to have one. Failing that, units that we do not know may still differ between them."""
        counts = [self._units.get(self.key(name), Counter()) for name in variables]
        return next(filter(None, map(commonest_unit, [*counts, sum(counts, Counter())])), None)

    def key(self, name: str) -> str:
        """Equal for spellings of one variable. In MEDS, two codes that differ only in case are two variables."""
        key = label_key(name)
        return tidy_label(name) if key in self._clashing else key
