"""The stays table: one or more files on top of one another, with any look-up tables joined on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Harm, InputError, Kind
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.identifiers import differ_in_spelling, spellings_of_an_id
from ispec_tasks.data.reading.labels import are_empty, as_text, label_key
from ispec_tasks.data.reading.layout import count_footers, has_subheader
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Batch, Column, Source
from ispec_tasks.stats import Integers


def read_table(sources: Sequence[Source], problems: Problems, *, keep_blank_rows: bool = False) -> Table:
    """Read all rows that are patients. Scoring keeps blank ones, because its output must line up with its input."""
    contents = []
    for source in sources:
        if batches := list(source.batches(source.columns)):
            content = _without_blank_rows(Batch.concatenate(batches), keep_blank_rows, problems)
        else:
            content = Batch(dict.fromkeys(source.columns, pa.nulls(0)), np.zeros(0, dtype=np.intp), source)
        if source.is_handmade:
            content = _without_units_and_totals(_without_repeated_headers(content, problems), problems)
        contents.append(content)
    table = Table(contents, problems)
    if table.n_rows == 0:
        problems.raise_if_any()
        raise InputError(f"{sources[0].name} has a header but no rows. Check the export.")
    return table


class Table:
    """Named columns of raw cells, with a row for each stay."""

    def __init__(self, contents: Sequence[Batch], problems: Problems) -> None:
        self._contents, self._problems = contents, problems
        self._joined: list[tuple[Table, Integers]] = []  # with each stay's row there, or -1
        self.sources = [content.source for content in contents]
        self.rows_by_source = [len(content.rows) for content in contents]
        self.n_rows = sum(self.rows_by_source)

    @property
    def _all_sources(self) -> list[Source]:
        return [*self.sources, *(source for table, _ in self._joined for source in table.sources)]

    @property
    def names(self) -> list[str]:
        """The columns of the first file, then those that only later or joined files have."""
        names: list[str] = []
        for source in self._all_sources:
            known = set(map(fold, names))
            names += [name for name in source.columns if fold(name) not in known]
        return names

    def find(self, name: str) -> Column | None:
        """The stays files come first, then each joined table in turn. A file without the column gives empty cells."""
        spellings = [source.find(name) for source in self.sources]
        if any(spellings):
            return replace(Column.concatenate(list(map(_column_of, self._contents, spellings))), name=name)
        for table, positions in self._joined:
            if column := table.find(name):
                return column.take(positions)
        return None

    def require(self, name: str, setting: str) -> Column | None:
        """Like `find`, but it is an error if the table, or one of its stays files, lacks the column."""
        column = self.find(name)
        if column is None:
            self._problems.add(self.describe_absence(name, setting))
        elif column.sources[0] is self.sources[0]:
            for source in self.sources:
                if source.find(name) is None:
                    self._problems.add(source.describe_absence(name, setting))
        return column

    def spelling_of(self, identifier: str) -> str:
        """The name of an id's column, whose words the file may join in another way."""
        return next(filter(self.find, [identifier, *spellings_of_an_id(identifier)]), identifier)

    def describe_absence(self, name: str, setting: str) -> str:
        is_doubtful = any(source.has_doubtful_header for source in self._all_sources)
        return self.sources[0].describe_absence(name, setting, () if is_doubtful else self.names)

    def join(self, other: Table, key: str, where: Mapping[str, str] | None = None) -> None:
        """Add the columns of a look-up table, of which only the rows with the labels in `where` count."""
        mine, theirs = self.require(key, "data.join"), other.require(key, "data.join")
        if mine is None or theirs is None:
            return
        keys, file = theirs.identifiers(), other.sources[0].name
        for name, label in (where or {}).items():
            if column := other.require(name, "data.join"):
                keys = keys.where(column.labels().map(label_key) == label_key(label))
        complaint = (
            "a key that an earlier row has too. A joined table needs one row a key. Choose its rows with 'where', or "
            "list it under 'events'."
        )
        theirs.report(np.flatnonzero(keys.duplicated() & keys.notna()), complaint, self._problems)
        wanted, known = pa.array(mine.identifiers(), pa.string()), pa.array(keys, pa.string())
        positions = pc.index_in(wanted, known, skip_nulls=True).fill_null(-1).to_numpy()
        self._joined.append((other, positions))

        unmatched = wanted.filter(positions < 0)
        if len(unmatched) == self.n_rows:
            self._problems.add(f"No '{key}' in {file} matches a stay. Check the key's spelling and leading zeros.")
        if len(unmatched):
            message = (
                f"{{count:value}} of '{key}' would match {file} only if letter case, punctuation, zeros or a prefix "
                "were ignored, and could not be joined. Spell them alike in both files."
            )
            n_misspelt = differ_in_spelling(unmatched, known).sum()
            self._problems.warn(message, n_misspelt, kind=Kind.ID, harm=Harm.HIGH, column=key)
        self._problems.warn(f"{file} has no row for {{count:stay}}, so its columns are missing there.", len(unmatched))


def _column_of(content: Batch, name: str | None) -> Column:
    if name is None:
        return Column("", pa.nulls(len(content.rows)), content.rows, (content.source,))
    return content.column(name)


def _without_blank_rows(content: Batch, only_empty_lines: bool, problems: Problems) -> Batch:
    source = content.source
    if only_empty_lines and not source.is_handmade:
        return content
    blank = everything = np.arange(len(content.rows))
    for cells in content.arrays.values():
        if len(blank):
            blank = blank[are_empty(cells.take(blank), words=[""])]
    if len(blank) and only_empty_lines:
        blank = blank[np.isin(content.rows[blank], source.empty_lines())]
    if len(blank) == 0:
        return content
    kept = np.delete(everything, blank)
    n_inside = np.count_nonzero(blank < kept.max(initial=0))  # those at the end are no rows
    problems.warn(f"Left out {{count:empty row}} of {source.name}.", n_inside, harm=Harm.NONE)
    return content.take(kept)


def _without_repeated_headers(content: Batch, problems: Problems) -> Batch:
    """Joining files leaves them. A checkbox's tick may be its own name too, but then it also stands in other rows."""
    is_header, counts = np.ones(len(content.rows), dtype=bool), []
    for name, cells in content.arrays.items():
        is_name = np.asarray(pc.equal(pc.utf8_trim(as_text(cells), ' "\ufeff'), name).fill_null(False))
        is_header &= is_name
        counts.append(is_name.sum())
        if not is_header.any():
            return content
    if len(counts) < 2 or min(counts) > is_header.sum():
        return content
    message = f"Left out {{count:repeated header}} of {content.source.name}."
    problems.warn(message, is_header.sum(), harm=Harm.NONE)
    return content.take(np.flatnonzero(~is_header))


def _without_units_and_totals(content: Batch, problems: Problems) -> Batch:
    name, rows = content.source.name, content.rows
    columns = list(map(as_text, content.arrays.values()))
    start = int(has_subheader(columns))
    end = len(rows) - count_footers([text[start:] for text in columns], len(rows) - start)
    if start:
        problems.warn(f"Row {rows[0]:,} of {name} holds units or labels, and was left out.", harm=Harm.NONE)
    if end < len(rows):
        problems.warn(f"{name} ends with totals, from row {rows[end]:,}. They were left out.", harm=Harm.NONE)
    return content if end - start == len(rows) else content.take(np.arange(start, end))
