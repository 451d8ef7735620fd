"""New rows against what a model was trained on. It works on one row or on many, with or without outcomes.

A finding is harmful only if values that would be scored are wrong. What is scored as missing gives no wrong
risk. Where that befalls many rows, the finding is marked as set aside, since the export is then at fault.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP, Finding, Harm, Kind, amount, listed, remedy_for
from ispec_tasks.data.cohort import OTHER, Variable, grows_with_age, read_name
from ispec_tasks.data.frames import Values, is_category
from ispec_tasks.data.quality.codings import Mismatch, as_levels, compare_levels, suggest_recoding
from ispec_tasks.data.quality.odd_values import SHARE_OF_A_CODE, find_odd_values, looks_like_a_code
from ispec_tasks.data.quality.reference import Profile
from ispec_tasks.data.quality.sizes import (
    Size,
    describe_ratio,
    describe_two_units,
    remedy_for_unit,
    two_units,
    unit_ratio,
)
from ispec_tasks.stats import Floats, Mask

_ROWS_TO_COMPARE = 10  # fewer have no distribution
_ROWS_TO_BE_STUCK = 100  # fewer may be one patient's
_MANY_ROWS, _LARGE_SHARE = 3, 0.02  # what makes odd values a fault of the table, and no longer of a row

_SHARE_IMPOSSIBLE = 0.2  # with more, the values that look possible are not to be trusted either
_CASE_MIX = 1.3  # times; a group of real patients may lie that far beyond nearly all in training
_BLATANT = 10  # times the usual size; no habit and no selection of patients does that
_SHARE_OF_A_RARE_TEST = 0.9  # of the patients, who lack it
_FAR = 10  # standard deviations, for a model that has no profile of the column


class NewColumn:
    """`source` is the name under which a study would mend it. A model stored in format 1 has no `profile`."""

    def __init__(
        self,
        name: str,
        values: Values,
        source: str,
        variable: Variable | None,
        profile: Profile | None,
        *,
        is_count: bool = False,
    ) -> None:
        self._values, self._name, self._source = values, name, source
        self._variable, self._profile, self._is_count = variable, profile, is_count

    def findings(self, *, is_habit: bool = False) -> Iterator[Finding]:
        """A habit may differ freely, so only what no habit explains is held against it."""
        values = self._values
        if is_category(values):
            yield from () if self.is_empty else self._categories(is_habit)
            return
        numbers = values[~np.isnan(values)]
        if len(numbers) and not self._is_count:
            # A code for unknown in many rows would pass for another unit.
            codes = self._common_codes(numbers)
            rest = numbers[~np.isin(numbers, codes)] if codes else numbers
            whole = self._two_units(rest, is_habit) or self._unit(rest, is_habit) or self._coding(is_habit)
            if whole is None or (codes and whole.kind is Kind.UNIT):
                yield from self._odd_values(numbers, codes, only_codes=whole is not None)
            yield from filter(None, [whole, None if codes or is_habit else self._one_value(numbers)])

    def _common_codes(self, numbers: Floats) -> list[float]:
        profile = self._profile
        if len(numbers) < _ROWS_TO_COMPARE or (profile and 0 < len(profile.levels) <= 2 and len(self._counts()) <= 2):
            return []
        odd, (distinct, counts) = find_odd_values(numbers), np.unique(numbers, return_counts=True)
        codes = [code for code in odd.codes if self._is_many((numbers == code).sum(), len(numbers))]
        codes += [code for code in odd.suspects if (numbers == code).mean() > SHARE_OF_A_CODE]
        if profile:  # too few other values may be left to show a gap
            codes += [
                own
                for own in distinct[profile.cannot_be(distinct) & (counts > len(numbers) / 2)]
                if looks_like_a_code(own)
            ]
        usual = (profile.quantiles[0], profile.quantiles[-1]) if profile and profile.quantiles else (0, 0)
        return sorted({float(code) for code in codes if not usual[0] <= code <= usual[1]})

    @property
    def is_empty(self) -> bool:
        return bool(pd.isna(self._values).all())

    def emptiness(self, fate: str, is_all_there_is: bool) -> Finding | None:
        """In a few rows it is no news, unless most patients had a value in training."""
        usual = self._profile.missing if self._profile else 0.0
        if usual >= 0.5 and not is_all_there_is and len(self._values) < _ROWS_TO_COMPARE:
            return None
        cause = f"'{self._name}' has no values. {fate}"
        return Finding(cause, Kind.EMPTY, column=self._name, count=len(self._values))

    def _categories(self, is_habit: bool) -> Iterator[Finding]:
        variable, profile = self._variable, self._profile
        known = (
            [level for level in variable.levels if level != OTHER]
            if variable
            else list(profile.levels if profile else ())
        )
        counts = self._counts()
        strange = sorted((level for level in counts if level not in known), key=lambda level: -counts[level])
        n_strange, total = sum(counts[level] for level in strange), sum(counts.values())
        if not strange:
            yield from filter(None, [self._coding(is_habit)])
            return
        usual = profile.levels_by_site if profile else dict.fromkeys(known, (0.5 / len(known), 1.0))
        mismatch = compare_levels(counts, usual, profile.n_patients if profile else 100)
        # Another coding puts new labels in the place of usual ones. A habit may do that too, but not for all its rows.
        is_recoded = mismatch is not None and total >= _ROWS_TO_COMPARE and n_strange >= _SHARE_IMPOSSIBLE * total
        is_recoded &= not is_habit or (n_strange == total and len(strange) > 1)
        lacking = sorted((level for level in known if level not in counts), key=lambda own: -usual.get(own, (0, 0))[1])
        common = tuple(level for level in strange if counts[level] >= SMALLEST_GROUP)
        recoding = suggest_recoding(Mismatch(common, tuple(lacking)), counts, usual if profile and not is_habit else {})
        cause = f"In {n_strange:,} of {amount(len(self._values), 'row')} '{self._name}' is none of {listed(known)}"
        if is_recoded:
            cause += f", and no row has {listed(lacking, most=3)}. It seems to be coded otherwise than in training."
        else:
            cause += ", and was scored as missing. Training had too few such patients, or none."
        # Rare levels have no name in the model, and some rows are expected to have one.
        rare = total * (max(3 * (1 - sum(profile.levels.values())), 0) + 2 / profile.n_patients if profile else 0)
        is_many = self._is_many(n_strange - rare - 2 * np.sqrt(rare) * (total > 1), total)
        finding = Finding(
            f"{cause} If it is only spelt otherwise, map it with `recode`.",
            Kind.UNSEEN_LEVEL, Harm.HIGH if is_recoded else Harm.MEDIUM, column=self._name, count=n_strange,
            remedy=remedy_for(self._source, "recode", recoding) if recoding else "",
        )  # fmt: skip
        yield _marked(finding, is_many=is_many)

    def _counts(self) -> dict[str, int]:
        levels = as_levels(self._values)
        if levels is None:
            return {}
        counts = np.bincount(levels.codes[levels.codes >= 0], minlength=len(levels.categories)).tolist()
        return {label: count for label, count in zip(levels.categories, counts, strict=True) if count}

    def _is_many(self, count: float, total: int) -> bool:
        return count >= max(min(_MANY_ROWS, 0.9 * total), _LARGE_SHARE * total)

    def _coding(self, is_habit: bool) -> Finding | None:
        profile, variable = self._profile, self._variable
        usual = profile.levels_by_site if profile else {}
        if not profile and variable and variable.two_values:
            usual = {f"{value:g}": (0.4, 0.6) for value in variable.two_values}
        if not usual or len(self._values) < _ROWS_TO_COMPARE or not (counts := self._counts()):
            return None
        mismatch = compare_levels(counts, usual, profile.n_patients if profile else 100)
        strange = tuple(level for level in counts if level not in usual)
        # A flag has no third value, however its two are shared out here.
        is_flag = profile is not None and len(usual) == 2 and sum(profile.levels.values()) > 0.999
        if (
            mismatch is None
            and is_flag
            and len(counts) <= 2
            and self._is_many(sum(counts[own] for own in strange), len(self._values))
        ):
            mismatch = Mismatch(strange, tuple(level for level in usual if level not in counts))
        if mismatch is None or (not mismatch.strange and (is_habit or not profile)):
            return None
        if not profile and len(counts) > 2:
            return None
        recoding = suggest_recoding(mismatch, counts, usual if profile and not is_habit else {})
        if any(old not in usual and counts[old] < SMALLEST_GROUP for old in recoding):
            recoding = {}  # a rare value is not told, and half a recoding would merge two levels
        how = (
            "its rare value is the common one"
            if mismatch.is_flipped
            else f"no row has {listed(mismatch.lacking, most=3)}"
        )
        cause = f"'{self._name}' seems to be coded otherwise than in training: {how}. Map it with `recode`."
        if not mismatch.strange:
            cause = f"'{self._name}' is unlike in training: {how}. Its coding differs, or the patients do."
        may_be_real = not mismatch.strange and (not mismatch.is_flipped or read_name(self._source).is_habit)
        return Finding(
            cause, Kind.CODING, Harm.MEDIUM if may_be_real else Harm.HIGH, column=self._name,
            count=sum(counts.values()), remedy=remedy_for(self._source, "recode", recoding) if recoding else "",
        )  # fmt: skip

    def _two_units(self, numbers: Floats, is_habit: bool) -> Finding | None:
        usual = self._profile.quantiles if self._profile else ()
        if is_habit or not usual or not (parts := two_units(numbers, self._source)):
            return None
        were_both_in_training = all(usual[0] / _CASE_MIX <= part.middle <= usual[-1] * _CASE_MIX for part in parts)
        return None if were_both_in_training else describe_two_units(self._name, *parts)

    def _unit(self, numbers: Floats, is_habit: bool) -> Finding | None:
        size = Size.of(numbers) if len(numbers) >= _ROWS_TO_COMPARE else None
        profile, variable = self._profile, self._variable
        # One value in every row is a question of "what if", and shows no unit.
        if size is None or np.ptp(numbers) == 0 or self._is_a_short_scale():
            return None
        if profile and profile.sizes:
            smallest, largest = profile.sizes
            nearest = smallest if size.middle < smallest.middle else largest
            ratio = (
                None if smallest.middle <= size.middle <= largest.middle else unit_ratio(size, nearest, self._source)
            )
            if ratio is None:
                return None
            usual = float(np.sqrt(smallest.middle * largest.middle))
            remedy = remedy_for_unit(self._source, size, replace(nearest, middle=usual))
            if not remedy and 1 / _BLATANT < ratio < _BLATANT and (is_habit or self._may_be_case_mix(size, nearest)):
                return None
        elif variable and not profile and variable.n_classes == 0 and variable.centre > 0:
            usual, distance = variable.centre, abs(np.median(numbers) - variable.centre) / variable.scale
            if not (distance > _FAR or (size.middle < usual / 8 and 0 < numbers.std() < variable.scale / 8)):
                return None
            remedy = remedy_for_unit(self._source, size, replace(size, middle=usual, ends=None))
        else:
            return None
        return Finding(
            f"'{self._name}' is far outside what the model was trained on: its median is "
            f"{describe_ratio(size.middle / usual)} the usual one. Check its unit, and "
            + ("the factor." if remedy else "convert it with the column's 'times'."),
            Kind.UNIT, Harm.HIGH, column=self._name, count=len(numbers), remedy=remedy,
        )  # fmt: skip

    def _one_value(self, numbers: Floats) -> Finding | None:
        """A measurement that is stuck. What describes a site or a person may well be the same in every row."""
        profile = self._profile
        if profile is None or len(numbers) < _ROWS_TO_BE_STUCK or np.ptp(numbers) > 0 or grows_with_age(self._source):
            return None
        is_a_measurement = len(set(profile.quantiles)) > 4 and all(size.spread for size in profile.sizes)
        is_common = profile.quantiles.count(numbers[0]) > 1 or profile.levels.get(f"{numbers[0]:g}", 0) > 0.1
        if not is_a_measurement or is_common or profile.cannot_be(numbers[:1])[0]:
            return None
        cause = f"'{self._name}' has one and the same value in every row. If it is not recorded, leave it empty."
        return Finding(cause, Kind.CONSTANT, Harm.HIGH, column=self._name, count=len(numbers))

    def _is_a_short_scale(self) -> bool:
        """A flag or a grade has no unit. Other values than training's are another coding."""
        levels, counts = self._profile.levels if self._profile else {}, self._counts()
        return bool(levels and counts) and (counts.keys() <= levels.keys() or max(len(levels), len(counts)) <= 2)

    def _may_be_case_mix(self, size: Size, usual: Size) -> bool:
        """A unit keeps the shape. A selection of patients does not, and a rare test is ordered for a selection."""
        assert self._profile is not None
        is_rare = max(self._profile.missing, float(np.isnan(self._values).mean())) > _SHARE_OF_A_RARE_TEST
        is_signed = not (size.is_positive and usual.is_positive)
        was_seen = self._profile.quantiles[0] <= size.middle <= self._profile.quantiles[-1]
        return is_rare or is_signed or (was_seen and (grows_with_age(self._source) or size.may_be_selected_from(usual)))

    def _straddles_the_fence(self, numbers: Floats, is_impossible: Mask) -> bool:
        """Whether many more values lie just short of impossible, as those of a second unit would."""
        usual = self._profile.quantiles if self._profile else ()
        if not usual or usual[0] <= 0:
            return False
        is_far = (numbers < usual[0] / _CASE_MIX) | (numbers > usual[-1] * _CASE_MIX)
        return bool(is_impossible.mean() > _LARGE_SHARE / 2 and (is_far & ~is_impossible).mean() > 5 * _LARGE_SHARE)

    def _odd_values(self, numbers: Floats, codes: list[float], *, only_codes: bool) -> Iterator[Finding]:
        name = self._name
        is_impossible = impossible_values(numbers, self._variable, self._profile)
        if not codes and not is_impossible.any():
            return
        impossible, counts = np.unique(numbers[is_impossible & (not only_codes)], return_counts=True)
        codes = sorted({*codes, *filter(looks_like_a_code, impossible[counts >= SMALLEST_GROUP].tolist())})
        codes = [code for code in codes if (numbers == code).sum() >= SMALLEST_GROUP]  # a lone value is not told
        is_code, spelt = np.isin(numbers, codes), [f"{code:.12g}" for code in codes]
        if count := int(is_code.sum()):
            is_harmless = bool(is_impossible[is_code].all())
            finding = Finding(
                f"'{name}' is {' or '.join(spelt[:3])} in {amount(count, 'row')}, which looks like a code for unknown. "
                + ("It was scored as missing." if is_harmless else "It would be scored as a real value."),
                Kind.CODE, Harm.MEDIUM if is_harmless else Harm.HIGH, column=name, count=count,
                remedy=remedy_for(self._source, "missing", spelt),
            )  # fmt: skip
            yield _marked(finding, is_many=self._is_many(count, len(numbers)))
        is_extreme = is_impossible & ~is_code
        if not only_codes and (count := int(is_extreme.sum())):
            is_varied = len(np.unique(numbers[is_extreme])) >= SMALLEST_GROUP
            is_most = count > _SHARE_IMPOSSIBLE * len(numbers) or self._straddles_the_fence(numbers, is_impossible)
            is_most &= is_varied and len(numbers) >= _ROWS_TO_COMPARE
            finding = Finding(
                f"In {count:,} of {amount(len(self._values), 'row')} '{name}' is far outside what the model was "
                f"trained on{'' if is_most else ', and was scored as missing'}. Check its unit, and whether it is a "
                "code for unknown.",
                Kind.EXTREME, Harm.HIGH if is_most else Harm.MEDIUM, column=name, count=count,
            )  # fmt: skip
            yield _marked(finding, is_many=self._is_many(count, len(numbers)))


def _marked(finding: Finding, *, is_many: bool) -> Finding:
    return finding.set_aside() if is_many and finding.harm is not Harm.HIGH else finding


def impossible_values(values: Floats, variable: Variable | None, profile: Profile | None) -> Mask:
    if profile is not None:
        return profile.cannot_be(values)
    if variable is None:
        return np.zeros(len(values), dtype=bool)
    return np.asarray(np.abs(values - variable.centre) > _FAR * variable.scale)
