"""The cells of `patients` as a model reads them: recoded, converted and checked, with each level as its position."""

import math
import re
import string
import sys
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from sqlglot import exp

from ispec_tasks.common import InputError
from ispec_tasks.data.frames import fold, labels_by_number
from ispec_tasks.data.loading import missing_codes
from ispec_tasks.data.reading import (
    MISSING_VALUES,
    Conversion,
    Converter,
    Problems,
    flag_of,
    label_key,
    numeric_codes,
    tidy_label,
)
from ispec_tasks.exporting.query import Query, Sql, any_of, case, cell, clipped, is_null, number
from ispec_tasks.model import Model
from ispec_tasks.study import Feature

_FLAGS = ("yes", "y", "true", "t", "no", "n", "false", "f")
_NUMBER = "^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e[+-]?[0-9]{1,3})?$"
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))).replace(" ", "")  # all others, up to the ideographic
_INVISIBLE = "\ufeff\u200b"
_MARKER = "<|>"  # which no label is likely to hold
_MOST_NESTED = 8  # calls in one step, for SQLite's parser
_HUGE = 1e100  # numbers are kept within this and its inverse, as some engines raise an error where a product overflows
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def feature_in_a_table(model: Model, name: str) -> Feature:
    """How `predict` reads an input from a table."""
    return model.reader.study_of(pd.DataFrame()).features[name]


def column_of(model: Model, name: str) -> str:
    """The table's name for an input."""
    return next(iter(feature_in_a_table(model, name).sources), name)


def free_name(model: Model, name: str) -> str:
    """For a column that stands beside those of the table."""
    taken = {fold(model.site_column or ""), *(fold(column_of(model, feature)) for feature in model.feature_names)}
    while name in taken:
        name = f"model_{name}"
    return name


def conversion_at(name: str, feature: Feature, site: str | None) -> tuple[float, float]:
    """The intercept and the slope that bring a site's values into the model's unit."""
    converter = Converter(name, Conversion.of(feature), Problems())
    at_zero, at_one = converter(np.array([0.0, 1.0]), None, pd.Categorical([site] * 2) if site else None)
    return at_zero, at_one - at_zero


def sites_named(model: Model) -> list[str]:
    """Those that the model treats in a way of their own."""
    sites = set(model.levels_in_use.by_site).union(*model.record.unused_at.values())
    for name in model.input_names:
        feature, fill = feature_in_a_table(model, name), model.preprocessor.fills.get(name)
        sites.update(feature.recode_at, _sites_converted(feature), fill.by_site if fill else ())
    return sorted(sites)


def _sites_converted(feature: Feature) -> list[str]:
    return [site for setting in (feature.recorded_in, feature.times) if isinstance(setting, dict) for site in setting]


class Cells:
    def __init__(self, model: Model, query: Query) -> None:
        self._model, self._query = model, query
        self._sites = sites_named(model)
        self._unreadable: list[Sql] = []
        self.values = {name: self._value(name) for name in model.input_names}  # NULL where missing

    def unless_unreadable(self, prediction: Sql) -> Sql:
        """A number such as '<0.2' or '5,3' is no missing value, so its row gets no prediction."""
        if not self._unreadable:
            return prediction
        flag = case([(any_of(self._unreadable), exp.convert(1))], exp.convert(0))
        return case([(self._query.define("is_unreadable", flag).eq(0), prediction)], exp.null())

    def by_site(self, values: Mapping[str, float], otherwise: float) -> Sql:
        branches = [(self._is_at(site), number(value)) for site, value in values.items() if value != otherwise]
        return case(branches, number(otherwise))

    def _is_at(self, site: str) -> Sql:
        return self._site.eq(self._site_numbers[site])

    @cached_property
    def _site_numbers(self) -> dict[str, int]:
        """A study may spell a site otherwise than its data do."""
        trained = self._model.levels_in_use.by_site
        by_key = {label_key(site): number for number, site in enumerate(self._sites)}
        by_key |= {label_key(site): self._sites.index(site) for site in trained}
        return {site: number if site in trained else by_key[label_key(site)] for number, site in enumerate(self._sites)}

    @cached_property
    def _site(self) -> exp.Column:
        model = self._model
        if model.site_column is None:
            return self._query.define("site", number(-1))
        renamed = model.inputs.site.names if model.inputs.site else {}
        numbers = {site: n for site, n in self._site_numbers.items() if site == self._sites[n] and site not in renamed}
        numbers |= {code: self._site_numbers.get(site, -1) for code, site in renamed.items()}
        column = cell(model.site_column)
        label = self._label(column, model.site_column)
        return self._query.define("site", self._positions(self._as_text(column), label, numbers))

    def _value(self, name: str) -> exp.Column:
        model, define = self._model, self._query.define
        feature, levels = feature_in_a_table(model, name), model.preprocessor.variables[name].levels
        column = cell(column_of(model, name))
        is_labelled = levels or feature.recode or feature.recode_at
        written = self._label(column, name) if is_labelled else self._lower_case(self._trimmed(column), name)
        text = self._rewritten(name, feature, written)
        if levels:
            as_written = self._as_text(column)
            if text is not written:
                as_written = case([(text.eq(written), as_written)], exp.null())
            value = self._positions(as_written, text, {level: position for position, level in enumerate(levels)})
            faults = []
        else:
            parsed = self._parsed(written, column)
            if text is not written:
                parsed = case([(text.eq(written), parsed)], self._parsed(text, text))
            value = self._number(name, feature, text, parsed)
            faults = self._outside_its_limits(name, feature, value)
        faults += [self._is_at(site) for site in model.record.unused_at.get(name, ())]
        return define("value", case([(any_of(faults), exp.null())], value) if faults else value, name)

    def _number(self, name: str, feature: Feature, text: exp.Column, parsed: Sql) -> exp.Column:
        model, define = self._model, self._query.define
        if name in model.inputs.flags or model.preprocessor.variables[name].two_values:
            flags = [(self._is_in(text, [w for w in _FLAGS if flag_of(w) == flag]), number(flag)) for flag in (0, 1)]
            parsed = case(flags, parsed)
        value = define("number", _bounded(define("parsed", parsed, name)), name)
        missing = missing_codes(model.reader.study_of(pd.DataFrame()), feature)
        self._unreadable.append(is_null(value).and_(self._is_missing(text, missing).not_()))

        def converted(site: str | None) -> Sql:
            intercept, slope = conversion_at(name, feature, site)
            return value if (intercept, slope) == (0, 1) else value * number(slope) + number(intercept)

        branches = [(value.eq(number(code)), exp.null()) for code in numeric_codes(missing) if math.isfinite(code)]
        in_its_unit = case(
            [(self._is_at(site), converted(site)) for site in _sites_converted(feature)], converted(None)
        )
        usable = case(branches, in_its_unit)
        return value if usable is value else define("converted", usable, name)

    def _outside_its_limits(self, name: str, feature: Feature, value: Sql) -> list[Sql]:
        low, high = feature.range or (-math.inf, math.inf)
        if reference := self._model.references.get(name):
            low, high = max(low, reference.limits[0]), min(high, reference.limits[1])
        beyond = [(low, value < number(low)), (high, value > number(high))]
        return [is_beyond for limit, is_beyond in beyond if math.isfinite(limit)]

    def _rewritten(self, name: str, feature: Feature, text: exp.Column) -> exp.Column:
        """After the feature's `part`, `recode_at` and `recode`."""
        query = self._query
        if feature.part:
            slash = exp.StrPosition(this=text, substr=query.text("/"))
            start, length = (exp.convert(1), slash - 1) if feature.part == 1 else (slash + 1, exp.Length(this=text))
            part = exp.Trim(this=exp.Substring(this=text, start=start, length=length))
            is_pair = (slash > 1).and_(self._is_missing(text).not_())
            text = query.define("part", case([(is_pair, part)], text), name)
        branches = []
        for site, recoding in [*feature.recode_at.items(), (None, feature.recode)]:
            for old, new in recoding.items():
                is_old = self._is_in(text, [old])
                branches.append((self._is_at(site).and_(is_old) if site else is_old, query.text(label_key(new or ""))))
        return query.define("recoded", case(branches, text), name) if branches else text

    def _positions(self, as_written: Sql, text: exp.Column, positions: Mapping[str, int]) -> Sql:
        """NULL for any other label. The spelling of training comes first, whatever the engine's idea of lower case.

        As in `match_labels`, 1 is also 01.
        """
        written = self._query.define("written", as_written)
        exact = [(written.eq(self._query.text(label)), label) for label in positions]
        respelt = [(self._is_in(text, [label]), label) for label in sorted(positions, reverse=True)]
        value = self._query.define("label_as_number", self._parsed(text, text))
        equal = [(value.eq(number(known)), label) for known, label in labels_by_number(positions).items()]
        return case([(found, exp.convert(positions[label])) for found, label in (*exact, *respelt, *equal)], exp.null())

    def _is_missing(self, text: exp.Column, codes: Collection[str] = ()) -> Sql:
        word = self._query.concatenated([self._query.text("|"), text, self._query.text("|")])
        is_usual = exp.StrPosition(this=self._words_for_missing, substr=word) > 0
        return is_usual.or_(self._is_in(text, codes)) if codes else is_usual

    @cached_property
    def _words_for_missing(self) -> exp.Column:
        """As one string, so that the query has them only once."""
        return self._query.define("words_for_missing", self._query.text(f"|{'|'.join(sorted(MISSING_VALUES))}|"))

    def _is_in(self, text: exp.Column, labels: Iterable[str]) -> Sql:
        spellings = sorted({spelling for label in labels for spelling in _spellings(label)})
        literals = list(map(self._query.text, spellings))
        # Each engine lowers the other letters in its own way.
        lowered = [exp.Lower(this=self._query.text(spelling)) for spelling in spellings if not spelling.isascii()]
        return exp.In(this=text, expressions=[*literals, *lowered])

    def _as_text(self, column: exp.Column) -> Sql:
        return exp.cast(column, "NVARCHAR(4000)" if self._query.engine.dialect == "tsql" else "TEXT")

    def _lower_case(self, text: Sql, name: str) -> exp.Column:
        lowered = exp.Coalesce(this=exp.Lower(this=text), expressions=[self._query.text("")])
        return self._query.define("text", lowered, name)

    def _trimmed(self, column: exp.Column) -> Sql:
        return exp.Trim(this=self._as_text(column), expression=self._blanks)

    @cached_property
    def _blanks(self) -> exp.Column:
        characters = list(map(self._character, f" {_SPACES}{_INVISIBLE}"))
        return self._query.define("blanks", self._query.concatenated(characters))

    def _character(self, character: str) -> Sql:
        """By its number, which no editor or change of line endings can spoil."""
        name = {"sqlite": "CHAR", "tsql": "NCHAR"}.get(self._query.engine.dialect, "CHR")
        return exp.Anonymous(this=name, expressions=[exp.convert(ord(character))])

    def _label(self, column: exp.Column, name: str) -> exp.Column:
        """With single, plain spaces. Each space gets a marker, and one that follows a marker goes."""
        query, text = self._query, self._as_text(column)
        changes = [(self._character(other), " " if other in _SPACES else "") for other in _SPACES + _INVISIBLE]
        changes += [(query.text(" "), f" {_MARKER}"), (query.text(f"{_MARKER} "), ""), (query.text(_MARKER), "")]
        for count, (old, new) in enumerate(changes, start=1):
            text = exp.Replace(this=text, expression=old, replacement=query.text(new))
            if count % _MOST_NESTED == 0:
                text = query.define("spaced", text, name)
        return self._lower_case(exp.Trim(this=text), name)

    def _parsed(self, text: exp.Column, column: exp.Column) -> Sql:
        """NULL unless it is a number. SQLite and SQL Server write too few digits, so there the cell itself is read."""
        dialect = self._query.engine.dialect
        if dialect == "sqlite":  # it casts any word to 0, but compares a word with a number as unequal
            casts = [(exp.cast(form, "DOUBLE"), form) for form in (column, text)]
            return case([(cast.eq(form), cast) for cast, form in casts], exp.null())
        if dialect == "tsql":  # it casts an empty string to 0
            attempt = exp.TryCast(this=column, to=exp.DataType.build("DOUBLE"))
            return case([(text.neq(self._query.text("")), attempt)], exp.null())
        is_number = exp.RegexpLike(this=text, expression=self._query.text(_NUMBER))
        kind = "DECIMAL" if dialect == "postgres" else "DOUBLE"  # there, 1e999 as a double is an error
        return case([(is_number, exp.cast(text, kind))], exp.null())


def _bounded(parsed: exp.Column) -> Sql:
    """An infinite value is no number."""
    size = exp.Abs(this=parsed)
    branches = [(size > number(sys.float_info.max), exp.null()), (size < number(1 / _HUGE), number(0))]
    return exp.cast(case(branches, clipped(parsed, -_HUGE, _HUGE)), "DOUBLE")


def _spellings(label: str) -> set[str]:
    """What a cell with this label can be in lower case. Some engines lower only the letters A to Z."""
    if "\0" in label:
        raise InputError(f"The label {label!r} has a character that SQL cannot hold. Correct it, and train again.")
    key, tidy = label_key(label), tidy_label(label)
    forms = (tidy, tidy.lower(), tidy.upper(), tidy.title(), tidy.capitalize())
    spellings = {key, *(form.translate(_ASCII_LOWER) for form in forms if label_key(form) == key)}
    if re.fullmatch(r"-?\d+", key):  # from a column of floats or decimals
        spellings |= {f"{key}.{'0' * digits}" for digits in range(1, 5)}
    if key.startswith(("=", "+", "-", "@")):  # as ispec's own CSV files guard it from a spreadsheet
        spellings |= {f"'{spelling}" for spelling in spellings}
    return spellings
