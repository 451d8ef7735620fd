"""Read the features that are columns of the stays table."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ispec_tasks.common import MAX_VARIABLES, SMALLEST_GROUP, Harm, Kind, remedy_for
from ispec_tasks.data.frames import Values, fold, is_category
from ispec_tasks.data.loading.columns import ColumnReader
from ispec_tasks.data.loading.identifiers import role_columns
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.quality import numbers_as_labels
from ispec_tasks.data.reading import (
    Column,
    Limits,
    Problems,
    are_empty,
    check_numbers,
    describe_unsuitable,
    flag_of,
    read_feature,
    standard_unit,
    tidy_label,
)
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature

_EMPTY = ("", "na", "nan", "<na>", "null", "\\n", ".", "-")  # as programs write an empty cell
_BY_CHANCE = 0.001
_LEAST_EMPTY = 0.25  # of a site's rows, where other sites write "no"; fewer are its missing values
_UNIT_SUFFIXES = ("_unit", "_units", "_uom", " unit")


class _Read(NamedTuple):
    feature: Feature
    values: Values
    is_flag: bool = False
    implausible: Integers | None = None


def with_features(stays: Stays, reader: ColumnReader, levels: Mapping[str, Collection[str]]) -> Stays:
    """In training, a study that lists no features takes every column without another role."""
    study, table, problems = stays.study, reader.table, reader.problems
    is_training = stays.purpose is Purpose.TRAIN
    wanted = {name: feature for name, feature in study.features.items() if not feature.summary}
    if is_training and not study.features:
        wanted = {name: study.define(name) for name in _spare_columns(stays, reader)}
    # A saved model may well have today's score among its inputs, but none is trained on it.
    baseline = fold(study.baseline or "") if is_training else None
    wanted = {name: feature for name, feature in wanted.items() if feature.use and fold(name) != baseline}
    if len(wanted) > MAX_VARIABLES:
        problems.add(f"There are {len(wanted):,} variables; the limit is {MAX_VARIABLES}. Choose some with --features.")
        return stays

    read, absent = {}, {}
    for name, feature in wanted.items():
        source = feature.sources[0] if feature.sources else name
        column = table.find(source) or table.find(name)
        if column is None or column.name != source:
            absent[name] = table.describe_absence(source, "the features")
        if is_training and column is None:
            (problems.add if study.has_all_sites else problems.warn)(absent[name])
        elif is_training and name in absent:
            problems.warn(f"{absent[name]} Its column '{name}' was used instead.")
        if column and (found := _read_feature(name, feature, column, reader, levels.get(name, ()))):
            read[name] = found

    values = {name: found.values for name, found in read.items()}
    subgroups = _read_subgroups(values, reader)
    if stays.sites is not None and (column := table.find(study.site_column or "")):
        reader.note_missing(column, stays.sites)
    problems.note(*reader.spellings.findings(study.site_column))
    return replace(
        stays,
        features={name: found.feature for name, found in read.items()},
        values=values,
        absent={name: absence for name, absence in absent.items() if name not in read},
        units=reader.units,
        unreadable=reader.unreadable,
        flags=tuple(name for name, found in read.items() if found.is_flag),
        implausible={name: found.implausible for name, found in read.items() if found.implausible is not None},
        subgroup_columns=subgroups,
        is_empty=_find_empty_rows(values.values(), reader) if stays.purpose is Purpose.SCORE else None,
    )


def _spare_columns(stays: Stays, reader: ColumnReader) -> list[str]:
    study, names = stays.study, reader.table.names
    roles = {*role_columns(study, reader.table), *(join.key for join in study.data.join)}
    roles |= set() if stays.time_labels is None else {str(stays.time_labels.name)}
    roles |= {column.name for name in names if (column := _unit_column(name, reader))}
    # A name that the table has exactly stands for no other spelling.
    respelt_roles = {fold(name) for name in roles.difference(names)}
    spare = [name for name in names if name not in roles and fold(name) not in respelt_roles]
    # A variable that the study names elsewhere keeps the study's spelling.
    untidy = [name for name in study.columns if tidy_label(name) != name]
    spellings = {fold(name): name for name in (*untidy, *study.named_variables) if name not in names}
    spellings |= {fold(source): name for source, name in study.renamed.items() if not reader.table.find(name)}
    return [spellings.get(fold(name), name) for name in spare]


def _unit_column(name: str, reader: ColumnReader) -> Column | None:
    """Such as `lactate_unit` beside `lactate`, unless the study has it as a feature."""
    for candidate in (name + suffix for suffix in _UNIT_SUFFIXES):
        if candidate not in reader.stays.study.features and (column := reader.table.find(candidate)):
            return column if any(map(standard_unit, column.labels().cat.categories)) else None
    return None


def _read_feature(
    name: str, feature: Feature, raw: Column, reader: ColumnReader, levels: Collection[str]
) -> _Read | None:
    stays = reader.stays
    problems = reader.problems
    missing = reader.missing(feature)
    is_number = feature.range or feature.unit or feature.times or feature.part or feature.unreadable == "missing"
    declared = feature.type or ("number" if is_number else None)
    column = reader.recoded(raw.spelt_as(levels), feature)
    in_typing = Problems()  # these stand only if the column is used as it was typed
    typed = read_feature(column, declared, missing, in_typing, levels)
    may_be_checkbox = stays.purpose is Purpose.TRAIN and not feature.ticked
    if may_be_checkbox and (checkbox := _as_checkbox(feature, typed.values, column, stays.site_codes)):
        message = f"'{name}' is ticked or empty, as a checkbox is. An empty cell was read as not ticked."
        problems.warn(message, kind=Kind.CODING, harm=Harm.NONE, column=name)
        return _read_feature(name, checkbox, raw, reader, levels)
    if feature.type is None and not _is_suitable(name, typed.values, problems, is_listed=name in stays.study.features):
        return None
    problems.note(*in_typing.warnings)
    if typed.parsed is None:
        reader.note_missing(column, typed.values, missing)
        return _Read(feature, typed.values)

    parsed, units = typed.parsed, typed.units
    is_unexpected = stays.purpose is not Purpose.TRAIN and not feature.unreadable and parsed.is_unreadable.any()
    if is_unexpected and (checkbox := _as_checkbox(feature, column.labels(missing).array, column, stays.site_codes)):
        message = f"'{name}' is one word or empty, as a checkbox is, and was a number in training. Say if it is one."
        remedy = remedy_for(name, "recode", checkbox.recode | {"": "0"})
        problems.warn(message, kind=Kind.TEXT, harm=Harm.HIGH, column=name, remedy=remedy)
        return _Read(feature, np.where(parsed.is_unreadable, 1.0, 0.0))  # so that `check` tells of it only once
    if feature.ticked:
        parsed = parsed.with_values(_with_empty_as_no(parsed.values, column, stays.site_codes, feature.ticked))
    reader.note_missing(column, parsed.values, missing)
    if units is None and (beside := _unit_column(raw.name, reader)):
        units = beside.labels().array
    parsed = reader.converted(name, feature, parsed, units)

    advice = " If one site spells its codes out, map them with 'recode'. Of a pair such as 120/80, take a 'part'."
    if not declared:
        advice += " If the column is a category, give it 'type: category'."
    tolerant = (feature.unreadable or stays.study.data.unreadable) == "missing"
    checked = check_numbers(column, parsed, problems, Limits(missing, feature.range), tolerant=tolerant, advice=advice)
    if checked.n_tolerated:
        message = f"Values of '{raw.name}' that are not numbers were read as missing, in {{count:row}}."
        problems.warn(message, checked.n_tolerated, kind=Kind.UNREADABLE, column=raw.name)
        reader.unreadable[raw.name] = int(column.rows[parsed.is_unreadable][0])
    return _Read(feature, checked.values, typed.is_flag, checked.implausible)


def _is_suitable(name: str, values: Values, problems: Problems, *, is_listed: bool) -> bool:
    """An id, a date or free text is not, unless it is a number that the study lists. It says which."""
    reason = describe_unsuitable(name, pd.Series(values, copy=False))
    if reason is None:
        return True
    if is_listed and not is_category(values):
        problems.warn(f"'{name}' {reason}. If it is one, remove it from the features.", kind=Kind.ID, column=name)
        return True
    labels = list(values.categories) if isinstance(values, pd.Categorical) else []
    if labels and (finding := next(numbers_as_labels(name, labels), None)):
        problems.note(finding if is_listed else finding.set_aside("It was left out."))
    else:
        advice = (
            "To use it, give it a 'type' under 'features'. If it identifies patients who repeat, name it with "
            "--patient or 'data.patient'."
        )
        problems.warn(f"'{name}' {reason}, and was left out. {advice}", column=name)
    return False


def _read_subgroups(features: Collection[str], reader: ColumnReader) -> dict[str, Values]:
    """The columns that define subgroups and are no features. A new site's table may lack them."""
    study, purpose = reader.stays.study, reader.stays.purpose
    columns = {}
    for name, cuts in study.subgroups.items():
        if purpose is Purpose.SCORE or name in features or name in study.features:
            continue
        is_needed = purpose is Purpose.TRAIN and study.has_all_sites
        column = reader.table.require(name, "subgroups") if is_needed else reader.table.find(name)
        stated = reader.stated(name)
        if column and cuts:
            columns[name] = reader.numbers(name, "subgroups")
        elif column:
            columns[name] = reader.recoded(column, stated).labels(reader.missing(stated)).array
    return columns


def _find_empty_rows(features: Collection[Values], reader: ColumnReader) -> Mask | None:
    """In a lone column an empty cell is just a missing value, and a stay's values may all lie in its events."""
    study, table = reader.stays.study, reader.table
    is_empty = np.ones(table.n_rows, dtype=bool)
    for values in features:
        is_empty &= pd.isna(values)
        if not is_empty.any():
            return None
    roles = {fold(name) for name in (study.data.stay, study.data.patient, study.site_column) if name}
    others = [name for name in table.names if fold(name) not in roles]
    if study.has_events or len(others) < 2:
        return None
    for column in filter(None, map(table.find, others)):
        is_empty &= are_empty(column.text())
    return is_empty


def _as_checkbox(feature: Feature, values: Values, column: Column, sites: Integers) -> Feature | None:
    """The feature with what it takes to read it as a checkbox, if it is ticked or empty at some site.

    Forms export a checkbox so. With its empty cells as missing values, it would be a constant.
    """
    is_missing = np.asarray(pd.isna(values))
    if min(is_missing.sum(), (~is_missing).sum()) < SMALLEST_GROUP:
        return None
    recode = {}
    if isinstance(values, pd.Categorical):
        if len(values.categories) != 1 or flag_of(values.categories[0]) == 0:
            return None
        if column.text().null_count < SMALLEST_GROUP:  # beside a word, NA may be another word
            return None
        recode = {values.categories[0]: "1"}
        values = np.where(is_missing, np.nan, 1.0)
    if not np.isin(values[~is_missing], (0, 1)).all():
        return None
    is_empty = are_empty(column.text(), _EMPTY)
    rows, ticks, noes, empties = (np.bincount(sites, chosen) for chosen in (None, values == 1, values == 0, is_empty))
    if noes.any():
        share = ticks[noes > 0].sum() / (ticks + noes)[noes > 0].sum()
        is_ticked = (noes == 0) & (ticks >= SMALLEST_GROUP) & (share**ticks < _BY_CHANCE)
        is_checkbox = (is_ticked & (empties >= _LEAST_EMPTY * rows)).any()
    else:
        is_checkbox = empties[ticks > 0].sum() >= SMALLEST_GROUP
    if not is_checkbox:
        return None
    ticked = float(np.clip(round(ticks.sum() / rows[ticks + noes > 0].sum(), 2), 0.001, 0.99))
    return feature.model_copy(update={"type": "number", "recode": feature.recode | recode, "ticked": ticked})


def _with_empty_as_no(values: Floats, column: Column, sites: Integers, ticked: float) -> Floats:
    """But not at a site that writes its noes out, or that has too many rows to have no tick by chance."""
    is_empty = are_empty(column.text(), _EMPTY)
    rows, filled, noes, empties = (
        np.bincount(sites, chosen) for chosen in (None, ~np.isnan(values), values == 0, is_empty)
    )
    is_recorded = (filled > 0) | ((1 - ticked) ** rows >= _BY_CHANCE)
    return np.where(is_empty & (is_recorded & (noes <= empties))[sites], 0.0, values)
