"""The names that callers are moving away from."""

# mypy: ignore-errors
# ruff: noqa
import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ispec_tasks.data.reading.features import read_feature
from ispec_tasks.data.reading.labels import MissingSpellings
from ispec_tasks.data.reading.numbers import Mark
from ispec_tasks.data.reading.outcome import read_target
from ispec_tasks.data.reading.source import Batch, Column
from ispec_tasks.data.reading.table import read_table
from ispec_tasks.data.reading.text_files import open_text
from ispec_tasks.data.reading.validation import _OF_TIMES
from ispec_tasks.study import IN_MEMORY as IN_MEMORY

UNREADABLE, AMBIGUOUS = math.inf, -math.inf
SpeltGaps = MissingSpellings
TextSource = open_text


@dataclass(frozen=True)
class Numbers:
    values: Any
    extents: Any = None

    @property
    def n_censored(self) -> Any:
        return 0 if self.extents is None else int((self.extents[:, 0] < self.extents[:, 1]).sum())

    def beside(self, threshold) -> Any:
        if self.extents is None:
            return self.values
        least, most = self.extents.T
        return np.where(least > threshold, least, np.where(most <= threshold, most, np.nan))


def _coded(parsed) -> Any:
    if not parsed.is_faulty.any():
        return parsed.values
    return np.where(parsed.is_ambiguous, -np.inf, np.where(parsed.is_faulty, np.inf, parsed.values))


def _numbers(parsed) -> Any:
    v, m = _coded(parsed), parsed.marks
    if not parsed.n_bounds:
        return Numbers(v)
    least = np.select([m == Mark.ABOVE, (m == Mark.BELOW) | (m == Mark.AT_MOST)], [np.nextafter(v, np.inf), -np.inf], v)
    most = np.select([m == Mark.BELOW, m >= Mark.AT_LEAST], [np.nextafter(v, -np.inf), np.inf], v)
    return Numbers(v, np.column_stack([least, most]))


def _times(parsed, problems) -> Any:
    for mark in (Mark.OTHER_ORDER, Mark.UNKNOWN_ZONE):
        if problems and (parsed.marks == mark).any():
            problems.add(_OF_TIMES[mark])
    return _coded(parsed)


class RawColumn:
    def __init__(self, column) -> None:
        self.column, self.name, self.has_text = column, column.name, column.has_text
        self.labels, self.identifiers, self.report = column.labels, column.identifiers, column.report
        self.text, self.pieces = column.text, [SimpleNamespace(source=source) for source in column.sources]

    def numbers(self, missing=(), unit=None) -> Any:
        return _numbers(self.column.numbers(missing, unit))

    def coded(self) -> Any:
        return RawColumn(self.column.coded())

    def spelt_as(self, levels) -> "RawColumn":
        return RawColumn(self.column.spelt_as(levels))

    def rewritten(self, rewrite) -> "RawColumn":
        return RawColumn(self.column.with_cells(rewrite(self.text())))

    def times(self, time_columns, zones, missing, problems) -> Any:
        return _times(self.column.times(missing, zones, time_columns), problems)


class StayFiles:
    def __init__(self, sources, problems, *, keep_blank_rows=False) -> None:
        table = self.table = read_table(sources, problems, keep_blank_rows=keep_blank_rows)
        self.n_rows, self.rows_by_source, self.sources = table.n_rows, table.rows_by_source, table.sources
        self.spelling_of, self.describe_absence = table.spelling_of, table.describe_absence

    @property
    def names(self) -> Any:
        return self.table.names

    def find(self, name) -> Any:
        return (column := self.table.find(name)) and RawColumn(column)

    def require(self, name, setting) -> Any:
        return (column := self.table.require(name, setting)) and RawColumn(column)

    def join(self, other, key, where=None) -> Any:
        self.table.join(other.table, key, where)


class TimeParser:
    def __init__(self, source, columns, missing, problems, zones) -> None:
        self._all = source, columns, missing, problems, zones

    def parse(self, array) -> Any:
        source, columns, missing, problems, zones = self._all
        return _times(Column(columns[0], array, np.zeros(0), (source,)).times(missing, zones), problems)


def parse_numbers(array, source, missing=(), unit=None) -> Numbers:
    return _numbers(Column("", array, np.zeros(0), (source,)).numbers(missing, unit))


def gathered(batches, min_rows) -> Any:
    waiting, n_rows = [], 0
    for batch in batches:
        waiting.append(batch)
        n_rows += len(batch.rows)
        if n_rows >= min_rows:
            yield Batch.concatenate(waiting)
            waiting, n_rows = [], 0
    if waiting:
        yield Batch.concatenate(waiting)


def type_column(column, declared, missing, problems, levels=()) -> Any:
    typed = read_feature(column.column, declared, missing, problems, levels)
    return typed if typed.parsed is None else replace(typed, values=_coded(typed.parsed))


@dataclass(frozen=True)
class _Outcome:
    values: Any
    is_binary: bool
    above: Any
    is_competing: Any


def read_outcome(column, target, missing, problems, patients=None) -> Any:
    outcome = read_target(column.column, target, missing, problems, patients)
    return _Outcome(_coded(outcome.parsed), outcome.is_binary, outcome.above, outcome.is_competing)
