"""Are the levels of a column spelt or numbered otherwise here than there? And are its labels really numbers?"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, Kind, remedy_for
from ispec_tasks.data.frames import Values, fold, is_category, label_of
from ispec_tasks.data.reading import flag_of

Shares: TypeAlias = Mapping[str, tuple[float, float]]  # each level's least and greatest, over the sites

FEW_VALUES = 10  # a column of numbers with no more is taken for a set of codes
_SURPRISE = 9.0  # minus the log of the chance that a level is absent by luck
_DOMINANT = 0.8  # a level with this share everywhere else is missed even if nothing takes its place
_FLIPPED = 0.65  # the difference in a flag's share; a smaller one could be case mix or a habit
_CASE_MIX = 0.05  # the usual difference in a share between sites
_FITS, _CANNOT_FIT = 2.0, 4.0  # standard deviations
_PAIR = re.compile(r"\d+(\.\d+)? ?/ ?\d+(\.\d+)?( ?mm ?hg)?", re.IGNORECASE)
_NUMBER_WITH_TEXT = re.compile(
    r"[^\w]{0,2}([-+]?\d+(?:[.,]\d+)?)\s*([^\d.,/-].*)?|[a-z~.]+[ :=]+([-+]?\d+(?:[.,]\d+)?)", re.IGNORECASE
)


def as_levels(column: pd.Series | Values) -> pd.Categorical | None:
    """A category, or a column with only a few numbers."""
    values = column.values if isinstance(column, pd.Series) else column
    if is_category(values):
        return values
    if len(pd.unique(values[:500])) > FEW_VALUES + 1:
        return None
    codes, distinct = pd.factorize(values, sort=True)
    return pd.Categorical.from_codes(codes, list(map(label_of, distinct))) if len(distinct) <= FEW_VALUES else None


@dataclass(frozen=True)
class Mismatch:
    strange: tuple[str, ...]  # the levels that only these rows have, the commonest first
    lacking: tuple[str, ...]  # the usual ones that they lack, likewise
    is_flipped: bool = False


def compare_levels(
    counts: Mapping[str, int], usual: Mapping[str, tuple[float, float]], n_usual: int
) -> Mismatch | None:
    """`usual` has each level's least and greatest share at the other sites, which have `n_usual` patients."""
    total = sum(counts.values())
    strange = sorted((level for level in counts if counts[level] and level not in usual), key=lambda own: -counts[own])
    lacking = sorted((level for level in usual if not counts.get(level)), key=lambda own: -usual[own][0])
    n_strange = sum(counts[level] for level in strange)
    lost = min(sum(usual[level][0] for level in lacking), n_usual / (n_usual + 4), 0.99)  # few patients prove little
    is_lacking = -total * np.log1p(-lost) > _SURPRISE
    is_strange = total > 0 and -n_usual * np.log1p(-min(n_strange / total, 0.99)) > _SURPRISE
    shares_none = n_strange == total and min(total, n_usual) >= 2 * max(len(strange), len(usual), 2)
    has_stand_in = is_strange and (n_strange > total * lost / 3 or lost > 0.5)
    if shares_none or (is_lacking and (has_stand_in or lost >= _DOMINANT)):
        return Mismatch(tuple(strange), tuple(lacking))
    if len(usual) == 2 and not strange and total >= ENOUGH_TO_DESCRIBE:
        level, (least, most) = next(iter(usual.items()))
        share = counts.get(level, 0) / total
        # After a swap both levels are still there. Patients who were selected by the flag have only one.
        is_selected = share in (0, 1) and total * min(least, 1 - most) > _SURPRISE / 2
        if max(least - share, share - most) > _FLIPPED and not is_selected:
            return Mismatch((), (), is_flipped=True)
    return None


def suggest_recoding(mismatch: Mismatch, counts: Mapping[str, int], usual: Shares) -> dict[str, str]:
    """Only if the spellings, or else the levels' shares, single one out. A swap is never guessed from shares alone."""
    if not mismatch.strange:
        return {}
    candidates = {level: [own for own in mismatch.lacking if _is_spelt_alike(level, own)] for level in mismatch.strange}
    by_spelling = {level: own[0] for level, own in candidates.items() if len(own) == 1}
    if by_spelling:
        return by_spelling if len(set(by_spelling.values())) == len(by_spelling) else {}
    are_numbers = all(re.fullmatch(r"-?\d+", level) for level in (*counts, *usual))
    if len(counts) != len(usual) or sum(counts.values()) < ENOUGH_TO_DESCRIBE or not (are_numbers or len(usual) == 2):
        return {}
    own, targets = (sorted(levels, key=int if are_numbers else str) for levels in (counts, usual))
    recodings = [dict(zip(own, order, strict=True)) for order in (targets, targets[::-1])]
    best, other = sorted(recodings, key=lambda recoding: _misfit(recoding, counts, usual))
    is_new_coding = are_numbers or len(mismatch.strange) == len(counts)
    is_clear = _misfit(best, counts, usual) < _FITS and _misfit(other, counts, usual) > _CANNOT_FIT
    return best if is_new_coding and is_clear else {}


def _is_spelt_alike(first: str, second: str) -> bool:
    """One begins the other, as M begins Male, or both say yes, or both no."""
    if flag_of(first) is not None and flag_of(first) == flag_of(second) and "f" not in map(fold, (first, second)):
        return True
    short, long = sorted((re.sub(r"[\W_]+", "", fold(own)) for own in (first, second)), key=len)
    is_a_number = re.fullmatch(r"\d+|[ivx]+", long) or (short[-1:].isdigit() and long[len(short) :][:1].isdigit())
    return bool(short) and long.startswith(short) and not is_a_number and "+" not in first + second


def _misfit(recoding: Mapping[str, str], counts: Mapping[str, int], usual: Shares) -> float:
    """How far the worst level's share lies from the other sites', in what chance and case mix could explain."""
    total, misfits = sum(counts.values()), []
    for old, new in recoding.items():
        share, (least, most) = counts[old] / total, usual[new]
        misfits.append(max(least - share, share - most, 0) / np.hypot(np.sqrt(0.25 / total), _CASE_MIX))
    return float(max(misfits))


def numbers_as_labels(name: str, labels: Sequence[str]) -> Iterator[Finding]:
    """A category in which most levels are numbers, with or without text."""
    if len(labels) >= 3 and sum(bool(_PAIR.fullmatch(label)) for label in labels) > len(labels) / 2:
        yield Finding(
            f"'{name}' holds pairs of numbers, as a blood pressure does, and is not used as a number. Choose the first "
            "or the second.",
            Kind.TEXT, Harm.HIGH, column=name, remedy=remedy_for(name, "part", 1),
        )  # fmt: skip
        return
    matches = [match for match in map(_NUMBER_WITH_TEXT.fullmatch, labels) if match]
    numbers = {match[1] or match[3] for match in matches}
    is_measured = len(numbers) > FEW_VALUES or (len(numbers) > 2 and any(not own.isdigit() for own in numbers))
    n_texts = len({match[2] for match in matches})
    if is_measured and len(matches) > len(labels) / 2 and n_texts <= max(len(numbers) // 3, 2):
        yield Finding(
            f"'{name}' holds numbers, some with text, and is not used as a number. Remove the text. If they are codes, "
            "give it 'type: category'.",
            Kind.TEXT, Harm.HIGH, column=name,
        )  # fmt: skip
