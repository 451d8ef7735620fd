"""Cells as identifiers, and those that a spreadsheet or R has rewritten, or that two files spell otherwise."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import Kind, amount
from ispec_tasks.data.reading.labels import MISSING_LABELS, as_text, matching
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.stats import Mask

_POWER = re.compile(r"^(\d)(?:\.(\d+))?([eE])\+(\d\d?)$")
_ROUNDED = r"^\d([.,]\d+)?[eE]\+\d+$"  # an exact one has been written out by now
_CUT = r"^\d{15}0+$"  # a spreadsheet keeps 15 digits
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = rf"^(\d\d?-{_MONTH}|{_MONTH}-\d\d)$"
_REMEDY = "Export the column as text from its source, and do not save it from a spreadsheet."


def parse_identifiers(array: pa.Array) -> pa.DictionaryArray:
    """Text, with leading zeros and letter case kept: 007 and 7 are different stays.

    The gate's holdout hashes these spellings, so a change here reshuffles every stored holdout.
    """
    encoded = as_text(array).dictionary_encode()
    cells = pc.utf8_trim_whitespace(encoded.dictionary)
    cells = pc.replace_substring_regex(cells, r"""^(?:="(.*)"|'(.+)|(\d+)\.0+)$""", r"\1\2\3")
    if matching(cells, _POWER.pattern).any():
        cells = pa.array(map(_written_out, cells.to_pylist()), pa.string())
    is_missing = pc.is_in(pc.utf8_lower(cells), pa.array(sorted(MISSING_LABELS)))
    return pa.DictionaryArray.from_arrays(encoded.indices, pc.if_else(is_missing, None, cells))


def _written_out(cell: str) -> str:
    """R writes the id 100000 as 1e+05. A spreadsheet's 4.51237E+11 has lost digits, and stays as it is."""
    power = _POWER.fullmatch(cell)
    if power is None:
        return cell
    digits, length = power[1] + (power[2] or ""), int(power[4]) + 1
    is_from_r = power[3] == "e" and len(digits) < min(length - 3, 6) and length <= 15
    return digits.ljust(length, "0") if is_from_r or len(digits) == length else cell


def spellings_of_an_id(name: str) -> list[str]:
    """`stay_id` is how people type `Stay Id`."""
    return [re.sub(r"[ _.-]+", joiner, name) for joiner in (" ", "_", "-", ".", "")]


def check_ids(name: str, ids: pd.Series, problems: Problems, *, must_be_right: bool) -> None:
    """Report damaged ids. Those that lost digits are refused where they merge different patients or stays."""
    texts = pa.array(ids, pa.string())
    is_lost = matching(texts, _ROUNDED)
    is_long = matching(texts, r"^\d{16,}$")
    if is_long.sum() >= 4 and matching(texts, _CUT)[is_long].all():
        is_lost |= is_long
    if count := int(is_lost.sum()):
        verb = "has" if count == 1 else "have"
        cause = f"{amount(count, 'id')} in '{name}' {verb} lost digits, as in 1.23457E+11"
        if must_be_right and ids[is_lost].duplicated().any():
            problems.add(f"{cause}, so different ones now look equal. {_REMEDY}")
        else:
            problems.warn(f"{cause}. {_REMEDY}", kind=Kind.ID, column=name)
    message = f"{{count:id}} in '{name}' got turned into dates, such as 1-Mar. {_REMEDY}"
    problems.warn(message, matching(texts, _DATE).sum(), kind=Kind.ID, column=name)
    n_alike = len(texts.unique()) - len(pc.utf8_lower(texts).unique())
    message = f"{{count:id}} in '{name}' differed from another only in letter case, and counted apart from it."
    problems.warn(message, n_alike, kind=Kind.ID, column=name)


def differ_in_spelling(unmatched: pa.Array, known: pa.Array) -> Mask:
    """Those that match a known id but for letter case, punctuation, a prefix of letters, or lost digits."""
    tidied = [pc.replace_substring_regex(pc.utf8_lower(ids), r"[^a-z0-9\x1f]", "") for ids in (unmatched, known)]
    numbers = [pc.replace_substring_regex(ids, r"^[a-z]*0*(\d)", r"\1") for ids in tidied]
    is_alike = np.asarray(pc.is_in(*tidied, skip_nulls=True))
    has_the_number = np.asarray(pc.is_in(*numbers, skip_nulls=True))
    # With a prefix on both sides, as in A7 and B7, they are different ids.
    lacks_a_prefix = matching(unmatched, r"^[^a-zA-Z]") | matching(known, r"^[^a-zA-Z]").all()
    return np.asarray(is_alike | (has_the_number & lacks_a_prefix) | matching(unmatched, _ROUNDED))
