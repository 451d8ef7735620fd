"""The stays table: one or more files on top of one another, with any look-up tables joined on."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Harm, InputError, Kind
from ispec_tasks.data.frames import fold
from ispec_tasks.data.reading.footers import count_footer_rows
from ispec_tasks.data.reading.ids import differ_in_spelling
from ispec_tasks.data.reading.labels import as_text, label_key, parse_identifiers, parse_labels
from ispec_tasks.data.reading.numbers import Numbers, parse_numbers
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Batch, Source
from ispec_tasks.data.reading.subheader import has_subheader
from ispec_tasks.data.reading.times import TimeParser, Zones
from ispec_tasks.stats import Floats, Integers


@dataclass(frozen=True)
class _Piece:
    source: Source
    cells: pa.Array
    rows: Integers
    codes: pa.Array | None = None  # behind the cells, if those are value labels
    labels: pa.Array | None = None  # if only some values have one, and the cells are therefore the codes

    def with_cells(self, cells: pa.Array) -> _Piece:
        """A cell that has changed no longer has its old code."""
        if self.codes is None:
            return replace(self, cells=cells)
        is_same = pc.fill_null(pc.equal(cells, as_text(self.cells)), False)
        return replace(self, cells=cells, codes=pc.if_else(is_same, as_text(self.codes), cells))


@dataclass(frozen=True)
class RawColumn:
    """A column's cells, not yet typed. It knows the file and row that each came from."""

    name: str
    pieces: tuple[_Piece, ...]
    lookup: Integers | None = None  # for a joined column: each stay's row in its own table, or -1

    def numbers(self, missing: Collection[str] = (), unit: str | None = None) -> Numbers:
        whole = Numbers.concatenate([parse_numbers(piece.cells, piece.source, missing, unit) for piece in self.pieces])
        return whole if self.lookup is None else whole[self.lookup]

    def coded(self) -> RawColumn:
        """With a statistics package's codes in place of their labels."""
        pieces = (piece if piece.codes is None else replace(piece, cells=piece.codes) for piece in self.pieces)
        return replace(self, pieces=tuple(pieces))

    def spelt_as(self, levels: Collection[str]) -> RawColumn:
        """A model's levels say whether it knew a statistics package's labels or their codes."""

        def spelt(piece: _Piece) -> _Piece:
            forms = [own for own in (piece.cells, piece.labels, piece.codes) if own is not None]
            if len(forms) == 1 or not levels:
                return piece
            known = pa.array(list(levels), pa.string())
            return replace(piece, cells=max(forms, key=lambda cells: pc.is_in(as_text(cells), known).true_count))

        return replace(self, pieces=tuple(map(spelt, self.pieces)))

    def rewritten(self, rewrite: Callable[[pa.Array], pa.Array]) -> RawColumn:
        """`rewrite` gets one cell of text for each stay."""
        cells = rewrite(self.text())
        if self.lookup is not None:
            rows = np.append(np.concatenate([piece.rows for piece in self.pieces]), 0)[self.lookup]
            return RawColumn(self.name, (_Piece(self.pieces[0].source, cells, rows),))
        starts = np.cumsum([0, *(len(piece.rows) for piece in self.pieces)])
        pieces = (
            own.with_cells(cells.slice(start, len(own.rows))) for own, start in zip(self.pieces, starts, strict=False)
        )
        return replace(self, pieces=tuple(pieces))

    @property
    def has_text(self) -> bool:
        return any(
            pa.types.is_string(piece.cells.type) or pa.types.is_large_string(piece.cells.type) for piece in self.pieces
        )

    def labels(
        self, missing: Collection[str] = (), names: Mapping[str, str] | None = None, kept: Collection[str] = ()
    ) -> pd.Series:
        labels = parse_labels(self.text(), missing, names, kept)
        labels.name = self.name
        return labels

    def identifiers(self) -> pd.Series:
        return pd.Series(parse_identifiers(self.text()).dictionary_decode(), dtype="str", name=self.name)

    def times(self, time_columns: Sequence[str], zones: Zones, missing: Collection[str], problems: Problems) -> Floats:
        """`time_columns` are all that can show whether days come first. `zones` is added to."""
        parsed = []
        for piece in self.pieces:
            columns = [found for name in time_columns if (found := piece.source.find(name))]
            parser = TimeParser(piece.source, columns, missing, problems, zones)
            parsed.append(parser.parse(piece.cells))
        seconds = np.concatenate(parsed)
        return seconds if self.lookup is None else np.append(seconds, np.nan)[self.lookup]

    def report(self, stays: Integers, complaint: str, problems: Problems) -> None:
        positions = stays if self.lookup is None else self.lookup[stays]
        start = 0
        for piece in self.pieces:
            own = positions[(positions >= start) & (positions < start + len(piece.rows))] - start
            problems.add_rows(piece.source.name, self.name, piece.rows[own].tolist(), complaint)
            start += len(piece.rows)

    def text(self) -> pa.Array:
        text = pa.concat_arrays([as_text(piece.cells) for piece in self.pieces])
        return text if self.lookup is None else text.take(pa.array(self.lookup, mask=self.lookup < 0))


class StayFiles:
    def __init__(self, sources: Sequence[Source], problems: Problems, *, keep_blank_rows: bool = False) -> None:
        """Scoring keeps a row of empty cells, because its output must line up with its input."""
        self.sources = sources
        self._problems = problems
        self._contents = [
            _patients_only(_read_whole(source, keep_blank_rows, problems), source, problems) for source in sources
        ]
        self._joined: list[tuple[StayFiles, Integers]] = []
        self.rows_by_source = [len(content.rows) for content in self._contents]
        self.n_rows = sum(self.rows_by_source)
        if self.n_rows == 0:
            problems.raise_if_any()
            raise InputError(f"{sources[0].name} has a header but no rows. Check the export.")

    @property
    def names(self) -> list[str]:
        """The columns of the first file, then those that only later or joined files have."""
        names = self.sources[0].columns
        for others in [*(source.columns for source in self.sources[1:]), *(table.names for table, _ in self._joined)]:
            known = {fold(name) for name in names}
            names += [name for name in others if fold(name) not in known]
        return names

    def find(self, name: str) -> RawColumn | None:
        """The stays files come first, then each joined table in turn. A file without the column gives gaps."""
        found = [source.find(name) for source in self.sources]
        if any(found):
            pieces = [
                _piece_of(source, content, column)
                for source, content, column in zip(self.sources, self._contents, found, strict=True)
            ]
            return RawColumn(name, tuple(pieces))
        for table, lookup in self._joined:
            if column := table.find(name):
                return replace(column, lookup=lookup)
        return None

    def spelling_of(self, identifier: str) -> str:
        return next((name for name in (identifier, *spellings_of_an_id(identifier)) if self.find(name)), identifier)

    def require(self, name: str, setting: str, *, in_every_file: bool = True) -> RawColumn | None:
        """Like `find`, but an absent column is recorded as a problem."""
        column = self.find(name)
        if column is None:
            self._problems.add(self.describe_absence(name, setting))
        elif in_every_file and column.lookup is None:
            for source in self.sources:
                if source.find(name) is None:
                    self._problems.add(source.describe_absence(name, setting))
        return column

    def describe_absence(self, name: str, setting: str) -> str:
        everywhere = [*self.sources, *(source for table, _ in self._joined for source in table.sources)]
        is_doubtful = any(source.has_doubtful_header for source in everywhere)
        return self.sources[0].describe_absence(name, setting, () if is_doubtful else self.names)

    def join(self, other: StayFiles, key: str, where: Mapping[str, str] | None = None) -> None:
        mine, theirs = self.require(key, "data.join"), other.require(key, "data.join")
        if mine is None or theirs is None:
            return
        keys = theirs.identifiers()
        for name, label in (where or {}).items():
            if column := other.require(name, "data.join"):
                keys = keys.where(column.labels().map(label_key) == label_key(label))
        is_repeat = keys.duplicated() & keys.notna()
        complaint = (
            "a key that an earlier row has too. A joined table needs one row a key. Choose its rows with 'where', or "
            "list it under 'events'."
        )
        theirs.report(np.flatnonzero(is_repeat), complaint, self._problems)
        matches = pc.index_in(pa.array(mine.identifiers()), pa.array(keys), skip_nulls=True)
        lookup = matches.fill_null(-1).to_numpy()
        name = other.sources[0].name
        if (lookup < 0).all():
            self._problems.add(
                f"No '{key}' in {name} matches a stay. Check the key, its spelling and its leading zeros."
            )
        if (lookup < 0).any():
            unmatched = pa.array(mine.identifiers()[lookup < 0], pa.string())
            self._problems.warn(
                f"{{count:value}} of '{key}' would match {name} only if letter case, punctuation, zeros or a prefix "
                "were ignored, and could not be joined. Spell them alike in both files.",
                int(differ_in_spelling(unmatched, pa.array(keys, pa.string())).sum()),
                kind=Kind.ID, harm=Harm.HIGH, column=key,
            )  # fmt: skip
        self._problems.warn(
            f"{name} has no row for {{count:stay}}, so its columns are missing there.", int((lookup < 0).sum())
        )
        self._joined.append((other, lookup))


def spellings_of_an_id(name: str) -> list[str]:
    """`stay_id` is how people type `Stay Id`."""
    return [re.sub(r"[ _.-]+", joiner, name) for joiner in (" ", "_", "-", ".", "")]


def _piece_of(source: Source, content: Batch, column: str | None) -> _Piece:
    if column is None:
        return _Piece(source, pa.nulls(len(content.rows), pa.string()), content.rows)
    forms = (own[column].take(content.rows - 1) if column in own else None for own in (source.codes, source.labels))
    return _Piece(source, content.arrays[column], content.rows, *forms)


def _patients_only(content: Batch, source: Source, problems: Problems) -> Batch:
    if source.may_have_footers and has_subheader(content.arrays):
        problems.warn(
            f"Row {content.rows[0]:,} of {source.name} holds units or labels, and was left out.", harm=Harm.NONE
        )
        content = Batch({name: cells.slice(1) for name, cells in content.arrays.items()}, content.rows[1:])
    n_footers = count_footer_rows(content.arrays, len(content.rows)) if source.may_have_footers else 0
    if not n_footers:
        return content
    n_kept = len(content.rows) - n_footers
    message = f"{source.name} ends with totals, from row {content.rows[n_kept]:,}. They were left out."
    problems.warn(message, harm=Harm.NONE)
    return Batch({name: cells.slice(0, n_kept) for name, cells in content.arrays.items()}, content.rows[:n_kept])


def _read_whole(source: Source, keep_blank_rows: bool, problems: Problems) -> Batch:
    """Every column, without the rows that are blank in all of them."""
    batches = list(source.batches(source.columns))
    if not batches:
        return Batch({name: pa.array([], pa.string()) for name in source.columns}, np.zeros(0, dtype=np.intp))
    whole = Batch.concatenate(batches)
    arrays, rows = whole.arrays, whole.rows
    blank = np.flatnonzero(np.isin(rows, list(source.empty_lines))) if keep_blank_rows else np.arange(len(rows))
    for cells in arrays.values():
        if len(blank):
            trimmed = pc.utf8_trim_whitespace(as_text(cells.take(blank))).fill_null("")
            blank = blank[pc.equal(trimmed, "").to_numpy(zero_copy_only=False)]
    if len(blank) == 0:
        return whole
    n_inside = int((blank < len(rows) - len(blank) + np.arange(len(blank))).sum())  # those at the end are no rows
    problems.warn(f"Left out {{count:empty row}} of {source.name}.", n_inside, harm=Harm.NONE)
    kept = np.delete(np.arange(len(rows)), blank)
    return Batch({name: cells.take(kept) for name, cells in arrays.items()}, rows[kept])
