"""One column against a reference: the other sites in training, or the training profile when new rows are scored.

Both compare the same two summaries, a `Size` for the unit and `Levels` for the coding. They differ in what they give
the benefit of the doubt, since doing without one training site's values costs little, and refusing a table much.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import (
    ENOUGH_TO_DESCRIBE,
    SMALLEST_GROUP,
    Finding,
    Harm,
    Kind,
    amount,
    listed,
    min_patients,
    remedy_for,
)
from ispec_tasks.data.cohort import Cohort, grows_with_age, read_name
from ispec_tasks.data.frames import Values, is_category, with_columns
from ispec_tasks.data.quality.codings import Levels, as_levels, count_levels
from ispec_tasks.data.quality.columns import Column
from ispec_tasks.data.quality.odd_values import SHARE_OF_A_CODE, describe_codes, find_odd_values, looks_like_a_code
from ispec_tasks.data.quality.profile import Profile
from ispec_tasks.data.quality.units import Size, describe_two_units, describe_unit, two_units, unit_ratio, unit_remedy
from ispec_tasks.stats import Floats, Integers

_SITES_TO_SEE_SPREAD = 10  # fewer cannot show how far sites usually differ
_OUTLYING = 5  # median absolute deviations, or 3.4 standard ones
_CERTAINTY = 3.0  # standard errors
_ROWS_TO_COMPARE = 10  # fewer have no distribution
_ROWS_TO_BE_STUCK = 100  # fewer may be one patient's
_MANY_ROWS, _LARGE_SHARE = 3, 0.02  # what makes odd values a fault of the table, and no longer of a row
_SHARE_IMPOSSIBLE = 0.2  # with more, the values that look possible are not to be trusted either
_CASE_MIX = 1.3  # times; a group of real patients may lie that far beyond nearly all in training
_BLATANT = 10  # times the usual size; no habit and no selection of patients does that
_BY_CHANCE = 0.001
_SHARE_OF_A_RARE_TEST = 0.9  # of the patients, who lack it


def compare_sites(column: Column, values: Values, patients: Cohort, sites: Mapping[str, Integers]) -> list[Finding]:
    """Another unit or coding at some training sites. `values` and `sites` refer to `patients`, who have a row each.

    A habit may differ freely, so only a known factor, or a flag that is numbered otherwise, is held against it.
    """
    if len(sites) < 2:
        return []
    is_free = column.is_habit or read_name(column.variable).is_habit
    smallest_first = list(sites)[::-1]  # of two sites that disagree, the smaller is the one to correct
    n_levels = len(as_levels(values)[1])
    if not is_category(values) and not 0 < n_levels <= 4:
        sizes = {site: size for site in smallest_first if (size := Size.of(values[sites[site]]))}
        if (finding := _unit_between_sites(column, sizes)) and (finding.remedy or not is_free):
            return [finding]
    if not n_levels or (column.is_habit and (n_levels > 3 or is_category(values))):
        return []
    found = list(_codings_between_sites(column, values, patients, smallest_first, is_free=is_free))
    return [replace(found[0], sites=[str(finding.site) for finding in found])] if found else []


def _unit_between_sites(column: Column, sizes: Mapping[str, Size]) -> Finding | None:
    if len(sizes) < 2:
        return None
    by_middle = sorted(sizes, key=lambda site: sizes[site].middle)
    # Of the two sites in the middle, the larger.
    central = by_middle[(len(sizes) - 1) // 2 : len(sizes) // 2 + 1]
    typical = max(central, key=lambda site: sizes[site].n_patients)
    usual, variable = sizes[typical], column.variable

    distances = {site: abs(size.distance_from(usual)) for site, size in sizes.items()}
    # Among many sites that differ widely anyway, some always lie far out.
    limit = _OUTLYING * np.median(list(distances.values())) if len(sizes) >= _SITES_TO_SEE_SPREAD else 0.0
    odd = [site for site in sizes if distances[site] > limit and unit_ratio(sizes[site], usual, variable)]
    if not odd:
        return None

    worst = max(odd, key=distances.__getitem__)
    size, others = sizes[worst], [site for site in odd if site != worst]
    # One line must serve all these sites, since a second for the column would replace the first.
    remedies = {site: unit_remedy(variable, sizes[site], usual) for site in odd}
    alike = [site for site in odd if remedies[site] == remedies[worst]]
    applied = column.feature.times if isinstance(column.feature.times, dict) else None
    remedy = unit_remedy(variable, size, usual, *alike, applied=applied)
    # One site may treat children and another adults. And a spread around zero differs for many reasons.
    may_vary = grows_with_age(variable) or not size.is_positive
    is_certain = remedy or not may_vary or size.is_apart_from(usual)

    opening = f"'{column.name}' may be in different units: its median at '{worst}'"
    there = f"at '{typical}' (and {listed(others, most=3)} differ too)" if others else f"at '{typical}'"
    finding = describe_unit(column, opening, size, usual, there, remedy)
    harm = Harm.HIGH if is_certain else Harm.MEDIUM
    return replace(finding, harm=harm, site=worst, sites=(worst, *others))


def _codings_between_sites(
    column: Column, values: Values, patients: Cohort, sites: list[str], *, is_free: bool
) -> Iterator[Finding]:
    codes, labels = as_levels(values)
    table = np.zeros((len(patients.site_names), len(labels)), dtype=np.intp)
    np.add.at(table, (patients.site_codes[codes >= 0], codes[codes >= 0]), 1)
    if np.count_nonzero(table, axis=1).max() < 2:  # it describes the site, as its number of beds does
        return
    together = (table > 0).T @ (table > 0)

    for site in sites:
        row = patients.site_names.index(site)
        counts = {label: count for label, count in zip(labels, table[row].tolist(), strict=True) if count}
        others = np.delete(table, row, axis=0)
        pooled = others.sum(axis=0)
        large = others[others.sum(axis=1) >= ENOUGH_TO_DESCRIBE]
        compared = large if len(large) else pooled[None]
        shares = compared / np.maximum(compared.sum(axis=1), 1)[:, None]
        typical = np.median(shares, axis=0)
        # Two sites may share the odd coding, so a level is usual if a typical other site has it, or it is merely rare.
        is_usual = (typical > 0) | ((shares.max(axis=0) < 0.1) & (pooled > 0))
        usual = {labels[i]: (typical[i], typical[i]) for i in np.flatnonzero(is_usual)}
        levels = Levels(counts, usual, pooled.sum())

        if levels.are_swapped:
            if is_free or not _runs_the_other_way(patients, column.name, codes, row):
                continue
            is_told = len(counts) == 2 and table.sum(axis=0)[table[row] > 0].min() >= min_patients()
            recoding = dict(zip(counts, reversed(counts), strict=True)) if is_told else {}
        elif usual and levels.unseen and levels.are_replaced:
            # Levels that some site uses side by side mean different things.
            if together[np.ix_((table[row] > 0) & ~is_usual, (table[row] == 0) & (typical > 0))].any():
                continue
            to_name = np.flatnonzero((typical > 0) & (pooled + table[row] >= min_patients()))
            ranges = {labels[i]: (shares[:, i].min(), shares[:, i].max()) for i in to_name}
            levels = replace(levels, usual=ranges)
            recoding = levels.suggest_recoding(by_shares=True)
        else:
            continue
        yield _describe_coding(column, levels, recoding, site)
        table[row] = 0  # the sites that are left are compared without it


def _runs_the_other_way(patients: Cohort, name: str, codes: Integers, site: int) -> bool:
    """Whether a flag goes with the other columns one way at this site, and the opposite way at the rest."""
    numbers = with_columns(patients.frame.select_dtypes("number"), {name: codes})[codes >= 0]
    sites = patients.site_codes[codes >= 0]
    centred = numbers - numbers.groupby(sites).transform("mean")
    standard = (centred / centred.std()).fillna(0.0)
    flag = standard.pop(name).to_numpy()
    others = standard.to_numpy()
    is_here = sites == site
    products = flag[is_here] * (others[is_here] @ (flag[~is_here] @ others[~is_here]))
    return bool(products.sum() < -_CERTAINTY * np.sqrt(products @ products))


def _describe_coding(column: Column, levels: Levels, recoding: dict[str, str], site: str | None = None) -> Finding:
    where, setting = (f"at '{site}'", "recode_at") if site else ("than in training", "recode")
    advice = "Check the pairs." if recoding else f"If the levels mean the same, map them with `{setting}`."
    cause = f"'{column.name}' seems to be coded otherwise {where}: {levels.describe()}. {advice}"
    value = {site: recoding} if site else recoding
    remedy = remedy_for(column.variable, setting, value) if recoding else ""
    return Finding(cause, Kind.CODING, Harm.HIGH, column=column.name, site=site, count=levels.total, remedy=remedy)


def compare_with_profile(column: Column, values: Values, profile: Profile) -> Finding | None:
    """What is amiss with new values as a whole, one for each patient. It is harmful if wrong ones would be scored."""
    if len(values) < _ROWS_TO_COMPARE or column.is_count:
        return None
    levels = Levels(count_levels(values), profile.levels_by_site, profile.n_patients)
    coding = _as_a_checkbox(column, levels, profile, len(values)) or _another_coding(
        column, levels, profile, len(values)
    )
    if is_category(values) or len(numbers := values[~np.isnan(values)]) < _ROWS_TO_COMPARE:
        return coding

    # A code for unknown in many rows would pass for another unit. A flag or a grade has no unit.
    is_a_flag = 0 < len(levels.counts) <= 2 and 0 < len(profile.levels) <= 2
    is_a_grade = bool(levels.counts) and levels.counts.keys() <= profile.levels.keys()
    codes = [] if is_a_flag else _common_codes(numbers, profile)
    rest = numbers[~np.isin(numbers, codes)] if codes else numbers
    missing = 1 - len(numbers) / len(values)
    found = [
        _two_units(column, rest, profile),
        None if is_a_flag or is_a_grade else _another_unit(column, rest, profile, missing),
        coding,
        _scored_codes(column, numbers, codes, profile),
        _mostly_impossible(column, numbers, profile),
        _stuck(column, numbers, profile),
    ]
    return next((finding for finding in found if finding and finding.harm is Harm.HIGH), coding)


def _many(total: int) -> float:
    return max(min(_MANY_ROWS, 0.9 * total), _LARGE_SHARE * total)


def _as_a_checkbox(column: Column, levels: Levels, profile: Profile, n_rows: int) -> Finding | None:
    """Of a column's two values one is gone, and empty cells stand in its place. A form exports a checkbox so."""
    gone = levels.usual.keys() - levels.counts.keys()
    is_two_valued = len(levels.usual) == 2 and profile.has_no_other_levels
    if not is_two_valued or len(gone) != 1 or levels.unseen or column.feature.summary:
        return None
    (unticked,) = gone
    least_share, n_empty = levels.usual[unticked][0], n_rows - levels.total
    # Nobody leaves a yes empty. Among other labels, only the number of empty cells can show which is the no.
    needed = _LARGE_SHARE if unticked == "0" else max(least_share / 2, _SHARE_IMPOSSIBLE)
    is_replaced = n_empty >= SMALLEST_GROUP and n_empty / n_rows - profile.most_missing > needed
    if "0" in levels.counts or not is_replaced or (1 - least_share) ** levels.total > _BY_CHANCE:
        return None
    cause = (
        f"'{column.name}' is ticked or empty, as a checkbox is, and never '{unticked}' as in training. Its empty cells "
        f"would be scored as unknown. If they mean '{unticked}', say so with `recode`."
    )
    remedy = remedy_for(column.variable, "recode", column.feature.recode | {"": unticked})
    return Finding(cause, Kind.CODING, Harm.HIGH, column=column.name, count=n_empty, remedy=remedy)


def _another_coding(column: Column, levels: Levels, profile: Profile, n_rows: int) -> Finding | None:
    if not levels.counts or not (levels.usual or profile.is_category):
        return None
    if not levels.unseen:
        is_found = not column.is_habit and (levels.are_replaced or levels.are_swapped)
    elif profile.is_category:
        # Another coding puts new labels in the place of usual ones. A habit may do that too, but not for all its rows.
        is_all_new = levels.n_unseen == levels.total and len(levels.unseen) > 1
        is_many = is_all_new if column.is_habit else levels.n_unseen >= _SHARE_IMPOSSIBLE * levels.total
        is_found = is_many and levels.total >= _ROWS_TO_COMPARE and levels.are_replaced
    else:
        # A flag has no third value, however its two are shared out here.
        is_a_flag = len(levels.usual) == 2 and profile.has_no_other_levels and len(levels.counts) <= 2
        is_found = levels.are_replaced or (is_a_flag and levels.n_unseen >= _many(n_rows))
    if not is_found:
        return None

    finding = _describe_coding(column, levels, levels.suggest_recoding(by_shares=not column.is_habit))
    if levels.unseen:
        return replace(finding, kind=Kind.UNSEEN_LEVEL) if profile.is_category else finding
    if levels.are_swapped and not read_name(column.variable).is_habit:
        return finding
    cause = f"'{column.name}' is unlike in training: {levels.describe()}. Its coding differs, or the patients do."
    return replace(finding, cause=cause, harm=Harm.MEDIUM)


def _common_codes(numbers: Floats, profile: Profile) -> list[float]:
    distinct, counts = np.unique(numbers, return_counts=True)
    is_unusual = (counts >= _many(len(numbers))) & ~profile.covers(distinct)
    unusual = zip(distinct[is_unusual].tolist(), counts[is_unusual] / len(numbers), strict=True)
    shares = {value: share for value, share in unusual if value == 0 or looks_like_a_code(value)}
    if not shares:
        return []
    odd = find_odd_values(numbers)
    # With so many, too few other values may be left to show a gap.
    dominant = distinct[(counts > len(numbers) / 2) & (distinct != 0) & profile.cannot_be(distinct)]
    suspects = [value for value in odd.suspects if shares.get(value, 0) > SHARE_OF_A_CODE]
    return [value for value in shares if value in (*odd.codes, *suspects, *dominant)]


def _scored_codes(column: Column, numbers: Floats, codes: list[float], profile: Profile) -> Finding | None:
    shared = [code for code in codes if np.count_nonzero(numbers == code) >= SMALLEST_GROUP]
    if not shared or profile.cannot_be(np.array(shared)).all():
        return None
    finding = describe_codes(column, numbers, shared, "It would be scored as a real value.")
    return replace(finding, harm=Harm.HIGH)


def _two_units(column: Column, numbers: Floats, profile: Profile) -> Finding | None:
    """One of the two groups must lie beyond the training values."""
    if column.is_habit or not profile.quantiles or profile.covers(np.abs(numbers), _CASE_MIX).all():
        return None
    parts = two_units(numbers, column.variable)
    if parts is None or all(profile.covers(part.middle, _CASE_MIX) for part in parts):
        return None
    return describe_two_units(column.name, *parts)


def _another_unit(column: Column, numbers: Floats, profile: Profile, missing: float) -> Finding | None:
    # One value in every row is a question of "what if", and shows no unit.
    size = Size.of(numbers) if len(numbers) >= _ROWS_TO_COMPARE and np.ptp(numbers) else None
    if size is None or not profile.sizes:
        return None
    smallest, largest = profile.sizes
    nearest = smallest if size.middle < smallest.middle else largest
    ratio = unit_ratio(size, nearest, column.variable)
    if ratio is None or smallest.middle <= size.middle <= largest.middle:
        return None
    usual = replace(nearest, middle=math.sqrt(smallest.middle * largest.middle))
    remedy = unit_remedy(column.variable, size, usual)
    if not remedy and 1 / _BLATANT < ratio < _BLATANT:
        # A unit keeps the shape. A selection of patients does not, and a rare test is ordered for a selection.
        is_rare = max(profile.missing, missing) > _SHARE_OF_A_RARE_TEST
        is_signed = not (size.is_positive and nearest.is_positive)
        is_selected = grows_with_age(column.variable) or size.may_be_selected_from(nearest)
        if column.is_habit or is_rare or is_signed or (is_selected and profile.covers(size.middle)):
            return None
    opening = f"'{column.name}' is far outside what the model was trained on: its median"
    return describe_unit(column, opening, size, usual, "in training", remedy)


def _mostly_impossible(column: Column, numbers: Floats, profile: Profile) -> Finding | None:
    impossible = numbers[profile.cannot_be(numbers)]
    extremes = _split_off_codes(impossible)[1]
    if len(np.unique(extremes)) < SMALLEST_GROUP:
        return None
    # Under a second unit, many more values lie just short of impossible.
    n_far = np.count_nonzero(~profile.covers(numbers, _CASE_MIX)) - len(impossible)
    straddles = len(impossible) > _LARGE_SHARE / 2 * len(numbers) and n_far > 5 * _LARGE_SHARE * len(numbers)
    is_positive = min(profile.quantiles, default=0) > 0
    if len(extremes) > _SHARE_IMPOSSIBLE * len(numbers) or (straddles and is_positive):
        return replace(_describe_extremes(column, len(extremes), len(numbers), ""), harm=Harm.HIGH)
    return None


def _stuck(column: Column, numbers: Floats, profile: Profile) -> Finding | None:
    """A measurement with one value. What describes a site or a person may well be the same in every row."""
    if len(numbers) < _ROWS_TO_BE_STUCK or np.ptp(numbers) > 0 or column.is_habit:
        return None
    is_a_measurement = len(set(profile.quantiles)) > 4 and all(size.spread for size in profile.sizes)
    is_common = profile.quantiles.count(numbers[0]) > 1 or profile.levels.get(f"{numbers[0]:g}", 0) > 0.1
    if not is_a_measurement or is_common or grows_with_age(column.variable) or profile.cannot_be(numbers[:1])[0]:
        return None
    cause = f"'{column.name}' has one and the same value in every row. If it is not recorded, leave it empty."
    return Finding(cause, Kind.CONSTANT, Harm.HIGH, column=column.name, count=len(numbers))


def describe_unused(column: Column, values: Values, profile: Profile) -> Iterator[Finding]:
    """The values that are scored as missing. Where they are many, the export is at fault, and they are set aside."""
    n_known, expected, found = int(np.count_nonzero(~pd.isna(values))), 0.0, []
    if is_category(values):
        levels = Levels(count_levels(values), profile.levels_by_site, profile.n_patients)
        found += [_describe_unseen(column, levels, len(values))] if levels.unseen else []
        # Rare levels have no name in the model, and some rows are expected to have one.
        expected = n_known * (max(3 * (1 - sum(profile.levels.values())), 0) + 2 / profile.n_patients)
    elif not column.is_count:
        codes, extremes = _split_off_codes(values[profile.cannot_be(values)])
        found += [describe_codes(column, values, codes, "It was scored as missing.")] if codes else []
        if len(extremes):
            found.append(_describe_extremes(column, len(extremes), len(values), ", and was scored as missing"))
    by_chance = expected + 2 * math.sqrt(expected) if n_known > 1 else expected
    for finding in found:
        yield finding.set_aside() if (finding.count or 0) - by_chance >= _many(n_known) else finding


def _split_off_codes(impossible: Floats) -> tuple[list[float], Floats]:
    """The codes for unknown that several patients share, and the other values."""
    if len(impossible) < SMALLEST_GROUP:
        return [], impossible
    distinct, counts = np.unique(impossible, return_counts=True)
    shared = distinct[counts >= SMALLEST_GROUP].tolist()
    codes = [value for value in shared if value == 0 or looks_like_a_code(value)]
    # In another unit, 88 or 999 may be a real value. So a code must lie beyond a run of other such values.
    if len(others := np.setdiff1d(distinct, codes)) >= SMALLEST_GROUP:
        codes = [code for code in codes if not others[0] < code < others[-1]]
    return codes, impossible[~np.isin(impossible, codes)]


def _describe_extremes(column: Column, count: int, n_rows: int, fate: str) -> Finding:
    cause = (
        f"In {count:,} of {amount(n_rows, 'row')} '{column.name}' is far outside what the model was trained on{fate}. "
        "Check its unit, and whether it is a code for unknown."
    )
    return Finding(cause, Kind.EXTREME, column=column.name, count=count)


def _describe_unseen(column: Column, levels: Levels, n_rows: int) -> Finding:
    recoding = levels.suggest_recoding(by_shares=not column.is_habit)
    cause = (
        f"In {levels.n_unseen:,} of {amount(n_rows, 'row')} '{column.name}' is none of {listed(levels.usual)}, and "
        "was scored as missing. Training had too few such patients, or none. If it is only spelt otherwise, map it "
        "with `recode`."
    )
    remedy = remedy_for(column.variable, "recode", recoding) if recoding else ""
    return Finding(cause, Kind.UNSEEN_LEVEL, column=column.name, count=levels.n_unseen, remedy=remedy)
