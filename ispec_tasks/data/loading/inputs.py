"""What a model remembers of its study, so that it reads new rows as its training rows were read."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pandas as pd
from pydantic import Field

from ispec_tasks.common import InputError, require_exists
from ispec_tasks.data.frames import fold, label_of
from ispec_tasks.data.loading.columns import ComputedSummary
from ispec_tasks.data.loading.files import expected_columns, read_study
from ispec_tasks.data.loading.live import Live, find_stopped_feed, open_events, share_silent
from ispec_tasks.data.loading.roles import PREDICTION_TIME
from ispec_tasks.data.loading.saps import plausible_range
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.quality import is_vouched_for
from ispec_tasks.data.reading import Problems, Source, as_source, as_table, numeric_codes, open_source, open_text
from ispec_tasks.study import (
    IN_MEMORY,
    Cuts,
    Events,
    Feature,
    MaxAge,
    Settings,
    Site,
    Study,
    Target,
    Time,
    TimeUnit,
    is_study_file,
    load_study,
)

# A path is a table's or a study's, and bytes are those of a CSV file.
Rows: TypeAlias = Path | Study | pd.DataFrame | bytes | Live
_OF_A_LAYOUT = {"layout", "stay", "patient", "time", "available", "time_unit", "variable", "value", "unit"}
_INHERITED = ("range", "missing", "analyte", "recode", "part", "ticked")


class Inputs(Settings):
    """model.json holds it as `columns`."""

    target: Target
    site: Site | None = None
    features: dict[str, Feature] = Field(default={})
    flags: tuple[str, ...] = ()  # the features that were written as yes and no
    missing: tuple[str, ...] = ()
    unreadable: Literal["refuse", "missing"] = "refuse"
    stay: str | None = None
    patient: str | None = None
    window_hours: float = 24
    locf_max_age_hours: MaxAge = Field(default=None, validate_default=True)
    from_events: tuple[str, ...] = ()  # the features that were chosen automatically
    subgroups: dict[str, Cuts] = Field(default={})
    time: Time | None = None
    looks_back: bool = False  # whether its window ends at the time of each prediction
    predict_every_hours: float | None = None
    snooze_hours: float = 0
    # To read raw events: the columns of the training tables. Formats 1 to 3 lack these.
    events: tuple[Events, ...] = ()
    undated: tuple[str, ...] | None = None  # the variables that had no time of day
    share_silent: float | None = None  # of the predictions, with no reading in their window
    admitted: str | None = None
    discharged: str | None = None
    time_unit: TimeUnit | None = None
    levels: dict[str, tuple[str, ...]] = Field(default={}, exclude=True)  # a model stores them with its encoding

    @classmethod
    def of(cls, stays: Stays) -> Inputs:
        """How these stays were read."""
        study = stays.study
        features = {name: stays.features[name] for name in stays.values}
        for name in stays.units.keys() & features.keys():
            features[name] = features[name].model_copy(update={"unit": stays.units[name]})
        return cls.model_construct(
            **{key: getattr(study, key) for key in ("target", "site", "subgroups", "time", "looks_back")},
            **study.data.model_dump(include={"missing", "unreadable", "stay", "patient"}),
            **study.data.model_dump(include={"admitted", "discharged", "time_unit"}),
            **study.cohort.model_dump(include={"window_hours", "locf_max_age_hours", "predict_every_hours"}),
            snooze_hours=study.snooze_hours,
            events=tuple(dict.fromkeys(Events(**layout.model_dump(include=_OF_A_LAYOUT)) for layout in stays.layouts)),
            undated=stays.undated,
            share_silent=share_silent(stays),
            features=features,
            flags=stays.flags,
            from_events=stays.from_events,
        )

    @classmethod
    def of_a_frame(cls, target: str, site: str | None) -> Inputs:
        """For a model whose columns are simply its variables."""
        return cls.model_validate({"target": target, "site": site})

    def as_fitted(self, outcome: str, types: Mapping[str, str], levels: Mapping[str, tuple[str, ...]]) -> Inputs:
        """With what a fit has settled: the kind of `outcome`, the `types` of the features, and their `levels`.

        A label such as 'N/A' may have been a level in the fit, and then stays one. A flag goes by its labels too.
        """
        features = {name: self.features.get(name, Feature()).model_copy(update={"type": types[name]}) for name in types}
        labels = dict.fromkeys(self.flags, ("yes", "no")) | {name: known for name, known in levels.items() if known}
        target = self.target.model_copy(update={"type": outcome})
        # Not a copy, which would bring along the study that is cached for tables.
        fields: dict[str, Any] = dict(self) | {"target": target, "features": features, "levels": labels}
        return Inputs.model_construct(**fields)

    def keeping(self, names: Collection[str]) -> Inputs:
        """With no other features than these."""
        features = {name: feature for name, feature in self.features.items() if name in names}
        marked = {key: tuple(filter(features.get, getattr(self, key))) for key in ("flags", "from_events")}
        return self.model_copy(update={"features": features, **marked})

    def with_classes(self, classes: Sequence[object]) -> Inputs:
        """For a fit in Python, whose second class is the event."""
        if tuple(classes) in ((), (0, 1)):
            return self
        other, event = map(label_of, classes)
        target = self.target.model_copy(update={"event": (event,), "competing": (other,)})
        return self.model_copy(update={"target": target})

    def read(
        self,
        rows: Rows,
        names: Collection[str],
        overrides: Sequence[str] = (),
        *,
        with_outcome: bool = False,
        with_ids: bool = True,
    ) -> Stays:
        """Every row, with those of the features in `names` that the data have. `Stays.absent` has the others.

        `overrides` are `--set` lines. Without ids, a table's rows are told apart only by their order.
        """
        problems = Problems()
        if isinstance(rows, Live):
            study, source = self._open_live(rows, overrides, problems)
        else:
            study = self.study_of(rows, overrides)
            source = _open(rows, study, problems)
        if study.has_events:
            self._require_same_windows(study, names)
        features = {name: study.features[name] for name in names if name in study.features}
        effects = {
            habit: {name: effect for name, effect in moved.items() if name in features}
            for habit, moved in study.planted_effects.items()
        }
        # A planted variable is made from the outcome, so it cannot be had without one.
        is_planted = any(name in study.planted for name in names) or any(effects.values())
        study = study.changed(features=features, planted=study.planted if is_planted else {}, planted_effects=effects)
        purpose = Purpose.EVALUATE if with_outcome or is_planted else Purpose.SCORE

        if source:
            study = self._with_ids_and_time(study, source, with_ids=with_ids)
        stays = read_study(study, purpose, problems, source, self.levels)
        stays = replace(stays, audit=stays.audit.with_findings(find_stopped_feed(stays, self.share_silent)))
        unlisted = {name: f"The study uses no feature '{name}'." for name in names if name not in stays.values}
        return replace(stays, absent={**unlisted, **stays.absent})

    @property
    def has_summaries(self) -> bool:
        return any(feature.summary for feature in self.features.values())

    def study_of(self, rows: Rows, overrides: Sequence[str] = ()) -> Study:
        """The settings by which these rows are read: a study file's own or else the model's, and the overrides."""
        rows = rows.stays if isinstance(rows, Live) else rows
        if isinstance(rows, Study) or (isinstance(rows, Path) and is_study_file(rows)):
            roles = self.model_dump(include={"target", "site"}, exclude_defaults=True)
            return self._as_in_training(load_study(rows, overrides, roles))
        return self._of_a_table(overrides) if overrides else self._of_any_table

    def summarised_otherwise(self, names: Collection[str], other: Inputs) -> list[str]:
        """Those of these features that the `other` would compute in another way."""

        def definition(feature: Feature, window_hours: float) -> object:
            return feature.summary, feature.saps, feature.carry_forward, window_hours

        both = {name: (self.features[name], other.features[name]) for name in names if name in other.features}
        return [
            name
            for name, (old, new) in both.items()
            if old.summary and new.summary and definition(old, self.window_hours) != definition(new, other.window_hours)
        ]

    def _open_live(self, live: Live, overrides: Sequence[str], problems: Problems) -> tuple[Study, Source | None]:
        """The study that reads these stays and events as the training ones were read, and the opened stays."""
        stays, at, only_id = live.stays, live.at, None
        if isinstance(stays, pd.DataFrame):
            if at is not None and fold(self.admitted or "") == PREDICTION_TIME:  # MEDS has the time in the table
                stays, at = stays.assign(**{PREDICTION_TIME: at}), None
            if live.events and len(stays) == 1:
                stays, only_id = self._with_an_id(stays, live.events)
        study = self.study_of(stays, overrides)
        source = _open(stays, study, problems)
        if source is None and live.events:
            raise InputError("A study file names its own events, so give none beside it.")
        if source and (live.events or at is not None):
            study = self._with_columns_of_stays(study, source, has_events=bool(live.events))
        if live.events:
            study = self._with_events(
                study, [open_events(e, self.events, study, only_id, problems) for e in live.events]
            )
        if self.looks_back and study.has_events and not study.looks_back and (at is not None or source):
            rules = study.cohort.model_copy(update={"predict_every_hours": self.predict_every_hours})
            study = study.changed(cohort=rules, time=None if self.predict_every_hours else self.time)
        return study.changed(at=at), source

    def _with_an_id(self, stay: pd.DataFrame, events: Sequence[Path | pd.DataFrame]) -> tuple[pd.DataFrame, object]:
        """One patient needs none, but events are found by it. So it is theirs, if they all have the same."""
        name = str(next((layout.patient and self.patient for layout in self.events), None) or self.stay or self.patient)
        if found := [column for column in stay if fold(str(column)) == fold(name)]:
            return stay, stay[found[0]].iloc[0]
        keys = {fold(key) for layout in self.events for key in (layout.stay, layout.patient) if key} | {fold(name)}
        frames = [table for table in events if isinstance(table, pd.DataFrame)]
        ids = {value for table in frames for key in table if fold(str(key)) in keys for value in table[key].dropna()}
        if len(ids) > 1 or len(frames) < len(events):
            raise InputError(f"The stay has no '{name}', so its events cannot be told from other patients'. Add it.")
        only_id = next(iter(ids), "1")
        return stay.assign(**{name: only_id}), only_id

    def _with_columns_of_stays(self, study: Study, source: Source, *, has_events: bool) -> Study:
        """The ids and times that the table has, under their names in training, and those that the events need."""
        by_patient = any(layout.patient or layout.layout == "meds" for layout in self.events)
        needed = {"patient" if by_patient else "stay"}
        is_relative = any(layout.time_unit for layout in self.events)
        if not self.looks_back or is_relative or (by_patient and self.predict_every_hours):
            needed.add("admitted")
        roles = ("stay", "patient", "admitted", "discharged", "time_unit")
        return self._with_roles(study, source, roles, {"time_unit", *(needed if has_events else ())})

    def _with_roles(self, study: Study, source: Source, roles: Sequence[str], needed: Collection[str] = ()) -> Study:
        """Each that the study leaves open is as in training, if the table has that column or it is `needed`."""
        trained = {role: getattr(self, role) for role in roles if getattr(study.data, role) is None}
        found = {role: name for role, name in trained.items() if role in needed or source.find(name or "")}
        return study.changed(data=study.data.model_copy(update=found))

    def _with_events(self, study: Study, opened: Sequence[tuple[Events, Source]]) -> Study:
        layouts, sources = zip(*opened, strict=True)
        if not self.has_summaries:
            raise InputError("This model was trained without events, so give it only the table of stays.")
        if not (self.looks_back or study.data.admitted or all(layout.time_unit for layout in layouts)):
            raise InputError(
                "The model's window begins at admission. Name that column, as the setting 'data.admitted'."
            )
        data = study.data.model_copy(update={"events": layouts})
        rules = study.cohort.model_copy(update={"window_hours": self.window_hours})
        return self._as_in_training(study.changed(data=data, cohort=rules, features=self.features, events=sources))

    @cached_property
    def _of_any_table(self) -> Study:
        return self._of_a_table(())

    def _of_a_table(self, overrides: Sequence[str]) -> Study:
        keys: dict[str, Any] = self.model_dump(include={"target", "site", "subgroups"})
        keys["data"] = {"table": IN_MEMORY, "missing": self.missing, "unreadable": self.unreadable}
        if self.time and any(line.startswith("time.") for line in overrides):
            keys["time"] = self.time.model_dump(include={"column", "months", "known_after_days"})
        if any(line.startswith("features") for line in overrides):
            columns = {name: _as_a_column(feature) for name, feature in self.features.items()}
            keys["features"] = {name: feature.model_dump(exclude_defaults=True) for name, feature in columns.items()}
        return self._as_in_training(load_study(keys, overrides))

    def _as_in_training(self, study: Study) -> Study:
        """The summaries that training chose are made again, in its window, whatever these events would suggest."""
        stated, listed = study.cohort.model_fields_set, study.features
        window = {"locf_max_age_hours": self.locf_max_age_hours}
        if study.has_events and (self.from_events or (self.has_summaries and not listed)):
            window["window_hours"] = self.window_hours
            listed = self.features | listed
            for key in stated.intersection(window):
                if getattr(study.cohort, key) != window[key]:
                    cause = f"The model was trained with 'cohort.{key}: {window[key]}'."
                    raise InputError(f"{cause} Use the same, or leave it out.")
        names = [name for name in self.features if name not in study.planted and (name in listed or not listed)]
        return study.changed(
            features={name: self._definition(name, listed.get(name), study) for name in names},
            features_from_events=False,
            cohort=study.cohort.model_copy(update={key: window[key] for key in window.keys() - stated}),
            data=study.data.model_copy(update={"missing": study.data.missing or self.missing}),
            site=study.site or self.site,
            subgroups=study.subgroups or self.subgroups,
            snooze_hours=study.snooze_hours if "snooze_hours" in study.model_fields_set else self.snooze_hours,
            undated=self.undated,
        )

    def _definition(self, name: str, listed: Feature | None, study: Study) -> Feature:
        """The model's own range and missing codes hold, unless the study states others."""
        trained = self.features[name]
        if listed is None or not study.define(name, listed).summary:
            trained = _as_a_column(trained)
        feature = listed or trained
        if bool(feature.summary) == bool(trained.summary):
            inherited = {key: getattr(feature, key) or getattr(trained, key) for key in _INHERITED}
            feature = feature.model_copy(update=inherited)
        feature = study.define(name, feature)
        if _is_computed(self.features[name]) and not feature.summary:
            of_readings = [code for code in self.missing if numeric_codes([code])]
            codes = [code for code in study.data.missing or self.missing if code not in of_readings]
            fields: dict[str, Any] = dict(feature) | {"missing": (*codes, *feature.missing)}
            feature = ComputedSummary.model_construct(**fields)
        # The model's unit is the one that counts. The study's own is what its values are converted from.
        if trained.unit and feature.unit not in (None, trained.unit) and not feature.recorded_in:
            feature = feature.model_copy(update={"recorded_in": feature.unit})
        return feature.model_copy(update={"type": trained.type, "unit": trained.unit or feature.unit})

    def _require_same_windows(self, study: Study, names: Collection[str]) -> None:
        if self.looks_back and not study.looks_back:
            remedy = "Name that column as 'time.column', set 'cohort.predict_every_hours', or give one time as 'at'."
            raise InputError(f"The model's window ends at each prediction's time. {remedy}")
        if study.target.within_hours not in (None, self.target.within_hours) and self.target.within_hours:
            raise InputError(
                f"The model was trained with 'target.within_hours: {self.target.within_hours:g}'. Use that."
            )
        if study.looks_back and not self.looks_back:
            raise InputError("The model's window begins at admission, so its date is that of 'data.admitted'. Name it.")
        stated = self.model_copy(update={"features": study.features, "window_hours": study.cohort.window_hours})
        if changed := self.summarised_otherwise(names, stated):
            raise InputError(
                f"The study summarises {', '.join(changed)} otherwise than the model's study did. Use the same "
                "'summary', 'saps' and 'window_hours'."
            )

    def _with_ids_and_time(self, study: Study, source: Source, *, with_ids: bool) -> Study:
        """A table need not have the training study's ids and time. They are used if they are there."""
        if with_ids:
            study = self._with_roles(study, source, ("stay", "patient"))
        if (
            self.time
            and not (study.time or study.makes_times)
            and (with_ids or study.target.time)
            and source.find(self.time.column)
        ):
            study = study.changed(time=self.time.model_copy(update={"period": None}))
        return study


def _as_a_column(trained: Feature) -> Feature:
    """How to read a feature from a table, where its summary is already made."""
    if not trained.summary:
        # A word for the training sites' values is none for these.
        return trained.model_copy(update={"times": None}) if is_vouched_for(trained) else trained
    if trained.summary in ("sum", "count", "trend") or trained.fio2:  # on another scale than its readings
        return Feature(type=trained.type)
    missing = () if _is_computed(trained) else trained.missing
    return Feature(type=trained.type, range=plausible_range(trained), missing=missing, unit=trained.unit)


def _is_computed(feature: Feature) -> bool:
    """Whether its summary can be a value that no reading had."""
    return feature.summary in ("mean", "sum", "count", "trend") or bool(feature.fio2)


def _open(rows: Path | Study | pd.DataFrame | bytes, study: Study, problems: Problems) -> Source | None:
    """A table. A study opens its own."""
    if isinstance(rows, pd.DataFrame):
        return as_source(as_table(rows))
    if isinstance(rows, bytes):
        return open_text(rows, "The table", study.data, expected_columns(study), problems)
    if isinstance(rows, Study) or is_study_file(rows):
        return None
    require_exists(rows)
    return open_source(rows, rows.parent, study.data, expected_columns(study), problems)
