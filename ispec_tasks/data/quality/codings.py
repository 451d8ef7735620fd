"""Are the levels of a column spelt or numbered otherwise here than there? And are its labels really numbers?"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, Kind, listed, min_patients, remedy_for
from ispec_tasks.data.frames import Values, fold, label_of
from ispec_tasks.data.reading import flag_of
from ispec_tasks.stats import Integers

FEW_VALUES = 10  # a column of numbers with no more is taken for a set of codes
_SURPRISE = 9.0  # minus the log of the chance that a level is absent by luck
_DOMINANT = 0.8  # a level with this share everywhere else is missed even if nothing takes its place
_SWAPPED = 0.65  # the difference in a flag's share; a smaller one could be case mix or a habit
_CASE_MIX = 0.05  # the usual difference in a share between sites
_FITS, _CANNOT_FIT = 2.0, 4.0  # standard deviations
_PAIR = re.compile(r"\d+(\.\d+)? ?/ ?\d+(\.\d+)?( ?mm ?hg)?", re.IGNORECASE)
_NUMBER_WITH_TEXT = re.compile(
    r"[^\w]{0,2}([-+]?\d+(?:[.,]\d+)?)\s*([^\d.,/-].*)?|[a-z~.]+[ :=]+([-+]?\d+(?:[.,]\d+)?)", re.IGNORECASE
)


def as_levels(values: Values) -> tuple[Integers, list[str]]:
    """Each row's code (-1 if missing), and the labels. A column of more than a few numbers has no labels."""
    if not isinstance(values, np.ndarray):
        return values.codes, values.categories.tolist()
    if len(pd.unique(values[:500])) <= FEW_VALUES + 1:
        codes, distinct = pd.factorize(values, sort=True)
        if len(distinct) <= FEW_VALUES:
            return codes, list(map(label_of, distinct))
    return np.zeros(0, dtype=np.intp), []


def count_levels(values: Values) -> dict[str, int]:
    """Those that occur."""
    codes, labels = as_levels(values)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels)).tolist()
    return {label: count for label, count in zip(labels, counts, strict=True) if count}


@dataclass(frozen=True)
class Levels:
    """The levels that some patients have, beside those of a reference: the other sites, or the training rows."""

    counts: Mapping[str, int]
    usual: Mapping[str, tuple[float, float]]  # each level's least and greatest share over the reference's sites
    n_usual: int  # the reference's patients

    @cached_property
    def total(self) -> int:
        return sum(self.counts.values())

    @cached_property
    def unseen(self) -> list[str]:
        """The levels that the reference does not have, the commonest first."""
        unseen = [level for level in self.counts if level not in self.usual]
        return sorted(unseen, key=lambda level: -self.counts[level])

    @cached_property
    def n_unseen(self) -> int:
        return sum(self.counts[level] for level in self.unseen)

    @cached_property
    def lacking(self) -> list[str]:
        """The reference's levels that nobody has here, the commonest first."""
        lacking = [level for level in self.usual if level not in self.counts]
        return sorted(lacking, key=lambda level: -self.usual[level][0])

    @property
    def are_replaced(self) -> bool:
        """Whether usual levels are gone beyond chance, and either others stand in for them or they were most rows'."""
        total, n_usual = self.total, self.n_usual
        if self.n_unseen == total and min(total, n_usual) >= 2 * max(len(self.unseen), len(self.usual), 2):
            return True
        # Few patients prove little.
        lost = min(sum(self.usual[level][0] for level in self.lacking), n_usual / (n_usual + 4), 0.99)
        is_lacking = -total * math.log1p(-lost) > _SURPRISE
        is_new = total > 0 and -n_usual * math.log1p(-min(self.n_unseen / total, 0.99)) > _SURPRISE
        has_stand_in = is_new and (self.n_unseen > total * lost / 3 or lost > 0.5)
        return is_lacking and (has_stand_in or lost >= _DOMINANT)

    @property
    def are_swapped(self) -> bool:
        """Whether a flag's rare value is the common one here."""
        if len(self.usual) != 2 or self.unseen or self.total < ENOUGH_TO_DESCRIBE or self.are_replaced:
            return False
        level, (least, most) = next(iter(self.usual.items()))
        share = self.counts.get(level, 0) / self.total
        # After a swap both levels are still there. Patients who were selected by the flag have only one.
        is_selected = share in (0, 1) and self.total * min(least, 1 - most) > _SURPRISE / 2
        return max(least - share, share - most) > _SWAPPED and not is_selected

    @property
    def unseen_to_name(self) -> list[str]:
        """A level that only a few patients have is never told."""
        return [level for level in self.unseen if self.counts[level] >= min_patients()]

    def describe(self) -> str:
        if self.are_swapped:
            return "its rare value is the common one"
        if self.unseen_to_name and self.lacking:
            return f"it has {listed(self.unseen_to_name, most=3)}, and no row has {listed(self.lacking, most=3)}"
        return f"no row has {listed(self.lacking, most=3)}" if self.lacking else "it has other levels"

    def suggest_recoding(self, *, by_shares: bool) -> dict[str, str]:
        """Only if the spellings, or else the levels' shares, single one out."""
        candidates = {old: [new for new in self.lacking if _is_spelt_alike(old, new)] for old in self.unseen_to_name}
        if by_spelling := {old: alike[0] for old, alike in candidates.items() if len(alike) == 1}:
            return by_spelling if len(set(by_spelling.values())) == len(by_spelling) else {}
        are_numbers = all(re.fullmatch(r"-?\d+", level) for level in (*self.counts, *self.usual))
        is_a_new_pair = len(self.unseen) == len(self.usual) == 2
        can_pair = len(self.counts) == len(self.usual) and (are_numbers or is_a_new_pair)
        is_told = 0 < len(self.unseen) == len(self.unseen_to_name) and self.total >= ENOUGH_TO_DESCRIBE
        if not (by_shares and can_pair and is_told):
            return {}
        old, new = (sorted(levels, key=int if are_numbers else str) for levels in (self.counts, self.usual))
        recodings = [dict(zip(old, order, strict=True)) for order in (new, new[::-1])]
        best, other = sorted(recodings, key=self._misfit)
        return best if self._misfit(best) < _FITS and self._misfit(other) > _CANNOT_FIT else {}

    def _misfit(self, recoding: Mapping[str, str]) -> float:
        """How far the worst level's share lies from the reference's, in what chance and case mix could explain."""
        pairs = [(self.counts[old] / self.total, *self.usual[new]) for old, new in recoding.items()]
        distance = max(max(least - share, share - most, 0) for share, least, most in pairs)
        return distance / math.hypot(math.sqrt(0.25 / self.total), _CASE_MIX)


def _is_spelt_alike(first: str, second: str) -> bool:
    """One begins the other, as M begins Male, or both say yes, or both no."""
    may_be_female = "f" in (fold(first), fold(second))
    if flag_of(first) is not None and flag_of(first) == flag_of(second) and not may_be_female:
        return True
    short, long = sorted((re.sub(r"[\W_]+", "", fold(label)) for label in (first, second)), key=len)
    splits_a_number = short[-1:].isdigit() and long[len(short) :][:1].isdigit()
    is_a_number = splits_a_number or re.fullmatch(r"\d+|[ivx]+", long)
    return bool(short) and long.startswith(short) and not is_a_number and "+" not in first + second


def numbers_as_labels(name: str, labels: Sequence[str]) -> Iterator[Finding]:
    """A category in which most levels are numbers, with or without text."""
    if len(labels) >= 3 and sum(bool(_PAIR.fullmatch(label)) for label in labels) > len(labels) / 2:
        cause = f"'{name}' holds pairs of numbers, as a blood pressure does, and is not used as a number."
        advice = "Choose the first or the second."
        yield Finding(f"{cause} {advice}", Kind.TEXT, Harm.HIGH, column=name, remedy=remedy_for(name, "part", 1))
        return
    matches = [match for match in map(_NUMBER_WITH_TEXT.fullmatch, labels) if match]
    numbers = {match[1] or match[3] for match in matches}
    texts = {match[2] for match in matches}
    is_measured = len(numbers) > FEW_VALUES or (len(numbers) > 2 and not all(map(str.isdigit, numbers)))
    if is_measured and len(matches) > len(labels) / 2 and len(texts) <= max(len(numbers) // 3, 2):
        cause = f"'{name}' holds numbers, some with text, and is not used as a number."
        advice = "Remove the text. If they are codes, give it 'type: category'."
        yield Finding(f"{cause} {advice}", Kind.TEXT, Harm.HIGH, column=name)
