"""Patients as a ward has them: a table of stays, their raw events, and a time at which to predict."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ispec_tasks.common import require_exists
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading.event_file import event_columns
from ispec_tasks.data.reading import Problems, Source, as_table, open_source
from ispec_tasks.study import Events, FileForm, Study

_NAME = "the table of events"


@dataclass(frozen=True, repr=False)
class Live:
    stays: Path | Study | pd.DataFrame
    events: Sequence[Path | pd.DataFrame] = ()  # a study file names its own
    at: object = None


def open_events(
    events: Path | pd.DataFrame, layouts: Sequence[Events], study: Study, only_id: object, problems: Problems
) -> tuple[Events, Source]:
    """With the layout that they are in. If there is one stay, `only_id` is its id, which its events need not repeat."""
    if isinstance(events, Path):
        require_exists(events)
        expected = [name for layout in layouts for name in event_columns(layout, study).values()]
        source = open_source(events, events.parent, FileForm(), expected, problems)
        return _layout_of(source.columns, layouts, study), source
    layout = _layout_of(list(map(str, events.columns)), layouts, study)
    columns = event_columns(layout, study)
    if len(events) == 0:
        events = pd.DataFrame(columns=list(columns.values()), dtype="str")
    elif only_id is not None and fold(columns["key"]) not in map(fold, map(str, events.columns)):
        events = events.assign(**{columns["key"]: only_id})
    source = Source.of(_NAME, as_table(events), FileForm())
    optional = {key: None for key in ("unit", "available") if len(events) == 0}
    return layout.model_copy(update=optional), source


def _layout_of(header: Sequence[str], in_training: Sequence[Events], study: Study) -> Events:
    """One of the training tables', or else the plain one. A wide table is known only by its time, so it comes last."""
    first = in_training[0] if in_training else Events()
    plain = Events(file=(), stay=first.stay, patient=first.patient, time_unit=first.time_unit)
    known = set(map(fold, header))
    for layout in sorted([*in_training, plain], key=lambda layout: layout.layout == "wide"):
        needed = [name for role, name in event_columns(layout, study).items() if role != "key"]
        if known.issuperset(map(fold, needed)):
            return layout
    return first  # whose absent columns the reader will name
