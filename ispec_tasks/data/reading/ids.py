"""Identifiers that a spreadsheet or R has rewritten, or that two files spell otherwise."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Kind, amount
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.stats import Mask

_ROUNDED = r"^\d([.,]\d+)?[eE]\+\d+$"  # an exact one has been written out by now
_CUT = r"^\d{15}0+$"  # a spreadsheet keeps 15 digits
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = rf"^(\d\d?-{_MONTH}|{_MONTH}-\d\d)$"
_REMEDY = "Export the column as text from its source, and do not save it from a spreadsheet."


def check_ids(name: str, ids: pd.Series, problems: Problems, *, must_be_right: bool) -> None:
    """Ids that lost digits are refused where they merge different patients or stays."""
    texts = pa.array(ids, pa.string())
    is_lost = _matches(texts, _ROUNDED)
    is_long = _matches(texts, r"^\d{16,}$")
    if is_long.sum() >= 4 and _matches(texts, _CUT)[is_long].all():
        is_lost |= is_long
    if count := int(is_lost.sum()):
        cause = f"{amount(count, 'id')} in '{name}' {'has' if count == 1 else 'have'} lost digits, as in 1.23457E+11"
        if must_be_right and ids[is_lost].duplicated().any():
            problems.add(f"{cause}, so different ones now look equal. {_REMEDY}")
        else:
            problems.warn(f"{cause}. {_REMEDY}", kind=Kind.ID, column=name)
    message = f"{{count:id}} in '{name}' got turned into dates, such as 1-Mar. {_REMEDY}"
    problems.warn(message, int(_matches(texts, _DATE).sum()), kind=Kind.ID, column=name)
    distinct = texts.unique().drop_null()
    message = f"{{count:id}} in '{name}' differed from another only in letter case, and counted apart from it."
    n_alike = len(distinct) - len(pc.utf8_lower(distinct).unique())
    problems.warn(message, n_alike, kind=Kind.ID, column=name)


def differ_in_spelling(unmatched: pa.Array, known: pa.Array) -> Mask:
    """Those that match a known id but for letter case, punctuation, a prefix of letters, or lost digits."""
    matches = pc.is_in(_bare(unmatched), _bare(known), skip_nulls=True).to_numpy(zero_copy_only=False)
    has_no_prefix = _matches(unmatched, r"^[^a-zA-Z]") | _matches(known, r"^[^a-zA-Z]").all()
    same_prefix = pc.is_in(_tidied(unmatched), _tidied(known), skip_nulls=True).to_numpy(zero_copy_only=False)
    found: Mask = same_prefix | (matches & has_no_prefix) | _matches(unmatched, _ROUNDED)
    return found


def _tidied(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(ids), r"[^a-z0-9\x1f]", "")


def _bare(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(_tidied(ids), r"^[a-z]*0*(\d)", r"\1")


def _matches(texts: pa.Array, pattern: str) -> Mask:
    found: Mask = pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False).copy()
    return found
