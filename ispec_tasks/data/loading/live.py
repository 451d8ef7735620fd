"""Patients as a ward has them: a table of stays, their raw events, and a time at which to predict."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from scipy import special

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP, Finding, Harm, Kind, require_exists
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading.event_file import event_columns
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.data.reading import Problems, Source, as_table, open_source
from ispec_tasks.study import Events, FileForm, Study

_NAME = "the table of events"
_MORE_SILENT = 0.4  # of the predictions, over the share in training; a ward that measures less often stays below this
_LEAST_SILENT, _BY_CHANCE = 0.02, 1e-4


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
        return _as_far_as_it_goes(_layout_of(source.columns, layouts, study), source), source
    layout = _layout_of(list(map(str, events.columns)), layouts, study)
    columns = event_columns(layout, study)
    if len(events) == 0:
        events = pd.DataFrame(columns=list(columns.values()), dtype="str")
    elif only_id is not None and fold(columns["key"]) not in map(fold, map(str, events.columns)):
        events = events.assign(**{columns["key"]: only_id})
    source = Source.of(_NAME, as_table(events), FileForm())
    return _as_far_as_it_goes(layout, source), source


def _as_far_as_it_goes(layout: Events, source: Source) -> Events:
    """Live events need not state their units, nor when they became known."""
    absent = [role for role in ("unit", "available") if not source.find(getattr(layout, role) or "")]
    return layout.model_copy(update=dict.fromkeys(absent))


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


def share_silent(stays: Stays) -> float | None:
    """Of the predictions whose stay covers their whole window, those with no reading in it."""
    n_silent, n_covered = _count_silent(stays)
    return round(n_silent / n_covered, 2) if n_covered >= ENOUGH_TO_DESCRIBE else None


def find_stopped_feed(stays: Stays, usual_share: float | None) -> list[Finding]:
    """Values that are carried forward would hide it, and keep every risk where it was."""
    n_silent, n_covered = _count_silent(stays)
    if usual_share is None or n_silent < SMALLEST_GROUP or n_silent < (usual_share + _MORE_SILENT) * n_covered:
        return []
    if special.bdtrc(n_silent - 1, n_covered, max(usual_share, _LEAST_SILENT)) > _BY_CHANCE:
        return []
    cause = (
        f"{n_silent / n_covered:.0%} of the predictions have no reading from their last "
        f"{stays.study.cohort.window_hours:g} hours, against {usual_share:.0%} in training. The feed of events seems "
        "to have stopped. Check it, and that all times are on one clock."
    )
    return [Finding(cause, Kind.TIME, Harm.HIGH, count=n_silent)]


def _count_silent(stays: Stays) -> tuple[int, int]:
    if stays.is_silent is None:
        return 0, 0
    return int(stays.is_silent.sum()), int(stays.covers_window.sum())
