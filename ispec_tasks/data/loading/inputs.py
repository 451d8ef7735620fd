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
from ispec_tasks.data.frames import label_of
from ispec_tasks.data.loading.files import expected_columns, read_study
from ispec_tasks.data.loading.saps import plausible_range
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.quality import is_vouched_for
from ispec_tasks.data.reading import Problems, Source, as_source, as_table, open_source, open_text
from ispec_tasks.study import (
    IN_MEMORY,
    Cuts,
    Feature,
    MaxAge,
    Settings,
    Site,
    Study,
    Target,
    Time,
    is_study_file,
    load_study,
)

Rows: TypeAlias = Path | Study | pd.DataFrame | bytes  # a path is a table's or a study's; bytes are those of a CSV file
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
            **study.cohort.model_dump(include={"window_hours", "locf_max_age_hours"}),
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
        study, problems = self.study_of(rows, overrides), Problems()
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

        if source := _open(rows, study, problems):
            study = self._with_ids_and_time(study, source, with_ids=with_ids)
        stays = read_study(study, purpose, problems, source, self.levels)
        unlisted = {name: f"The study uses no feature '{name}'." for name in names if name not in stays.values}
        return replace(stays, absent={**unlisted, **stays.absent})

    def study_of(self, rows: Rows, overrides: Sequence[str] = ()) -> Study:
        """The settings by which these rows are read: a study file's own or else the model's, and the overrides."""
        if isinstance(rows, Study) or (isinstance(rows, Path) and is_study_file(rows)):
            return self._as_in_training(load_study(rows, overrides))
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
        if self.from_events and study.has_events:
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
            subgroups=study.subgroups or self.subgroups,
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
        # The model's unit is the one that counts. The study's own is what its values are converted from.
        if trained.unit and feature.unit not in (None, trained.unit) and not feature.recorded_in:
            feature = feature.model_copy(update={"recorded_in": feature.unit})
        return feature.model_copy(update={"type": trained.type, "unit": trained.unit or feature.unit})

    def _require_same_windows(self, study: Study, names: Collection[str]) -> None:
        if self.looks_back and not study.looks_back:
            raise InputError("The model's window ends at each prediction's time. Name that column as 'time.column'.")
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
            found = {role: name for role in ("stay", "patient") if source.find(name := getattr(self, role) or "")}
            stated = study.data.model_dump(include={"stay", "patient"}, exclude_none=True)
            study = study.changed(data=study.data.model_copy(update=found | stated))
        if self.time and not study.time and (with_ids or study.target.time) and source.find(self.time.column):
            study = study.changed(time=self.time.model_copy(update={"period": None}))
        return study


def _as_a_column(trained: Feature) -> Feature:
    """How to read a feature from a table, where its summary is already made."""
    if not trained.summary:
        # A word for the training sites' values is none for these.
        return trained.model_copy(update={"times": None}) if is_vouched_for(trained) else trained
    if trained.summary in ("sum", "count", "trend") or trained.fio2:  # on another scale than its readings
        return Feature(type=trained.type)
    return Feature(type=trained.type, range=plausible_range(trained), missing=trained.missing, unit=trained.unit)


def _open(rows: Rows, study: Study, problems: Problems) -> Source | None:
    """A table. A study opens its own."""
    if isinstance(rows, pd.DataFrame):
        return as_source(as_table(rows))
    if isinstance(rows, bytes):
        return open_text(rows, "The table", study.data, expected_columns(study), problems)
    if isinstance(rows, Study) or is_study_file(rows):
        return None
    require_exists(rows)
    return open_source(rows, rows.parent, study.data, expected_columns(study), problems)
