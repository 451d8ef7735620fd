"""One training site against the others: is a column in another unit there, or coded otherwise?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP, Finding, Harm, Kind, listed, remedy_for
from ispec_tasks.data.cohort import Cohort, grows_with_age, read_name
from ispec_tasks.data.frames import is_category, with_columns
from ispec_tasks.data.quality.codings import Mismatch, Shares, as_levels, compare_levels, suggest_recoding
from ispec_tasks.data.quality.sizes import Size, describe_ratio, remedy_for_unit, unit_ratio
from ispec_tasks.study import Feature

_SITES_TO_SEE_SPREAD = 10  # fewer cannot show how far sites usually differ
_OUTLYING = 5  # median absolute deviations, or 3.4 standard ones
_CERTAINTY = 3.0  # standard errors
_MOST_SITES = 100  # the largest


def is_vouched_for(feature: Feature) -> bool:
    """`times: 1` is the user's word that the values are right as they stand, however unlike the others they are."""
    return feature.times == 1


def compare_sites(patients: Cohort, name: str, variable: str, *, is_habit: bool = False) -> Iterator[Finding]:
    """`patients` has one row for each. `variable` is the name under which the study would mend the column.

    A habit may differ freely, so only a known factor, or a flag that is numbered otherwise, is held against it.
    """
    is_free = is_habit or read_name(variable).is_habit
    sizes = np.bincount(patients.site_codes)
    # The smallest first: of two sites that disagree, it is the one to mend.
    codes = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_SITES)][::-1].tolist()
    if len(codes) < 2:
        return
    column, levels = patients.frame[name], as_levels(patients.frame[name])
    has_unit = not is_category(column) and (levels is None or len(levels.categories) > 4)
    found = _another_unit(patients, codes, name, variable, is_free=is_free) if has_unit else None
    if found is None and levels is not None and not (is_habit and len(levels.categories) > 3):
        found = _another_coding(patients, codes, levels, name, variable, is_free=is_free)
    if found is not None:
        yield found


def _another_unit(patients: Cohort, codes: list[int], name: str, variable: str, *, is_free: bool) -> Finding | None:
    values = patients.frame[name].to_numpy()
    sizes = {code: size for code in codes if (size := Size.of(values[patients.site_codes == code]))}
    if len(sizes) < 2:
        return None
    by_middle = sorted(sizes, key=lambda code: sizes[code].middle)
    # Of the two sites in the middle, the larger.
    typical = max(by_middle[(len(sizes) - 1) // 2 : len(sizes) // 2 + 1], key=lambda code: sizes[code].n_patients)
    distances = {code: abs(np.log(size.middle / sizes[typical].middle)) for code, size in sizes.items()}
    # Among many sites that differ widely anyway, some always lie far out.
    usual = _OUTLYING * np.median(list(distances.values())) if len(sizes) >= _SITES_TO_SEE_SPREAD else 0.0
    ratios = {
        code: ratio
        for code in sizes
        if distances[code] > usual and (ratio := unit_ratio(sizes[code], sizes[typical], variable))
    }
    if not ratios:
        return None
    code = max(ratios, key=distances.__getitem__)
    site, others = patients.site_names[code], [patients.site_names[own] for own in ratios if own != code]
    remedy = remedy_for_unit(variable, sizes[code], sizes[typical], site)
    if remedy and len(ratios) > 1:  # a second line for the column would take the place of the first
        alike = [own for own in ratios if remedy_for_unit(variable, sizes[own], sizes[typical], site) == remedy]
        remedy = remedy_for_unit(variable, sizes[code], sizes[typical], *(patients.site_names[own] for own in alike))
    if not remedy and is_free:
        return None
    # One site may treat children and another adults. And a spread around zero differs for many reasons.
    may_be_real = grows_with_age(variable) or not sizes[code].is_positive
    is_certain = bool(remedy) or not may_be_real or sizes[code].is_apart_from(sizes[typical])
    return Finding(
        f"'{name}' may be in different units: its median at '{site}' is {describe_ratio(ratios[code])} that at "
        f"'{patients.site_names[typical]}'{f' (and {listed(others, most=3)} differ too)' if others else ''}. "
        + ("Check the factor." if remedy else "Convert it with the column's 'times', or give 'times: 1' if it is so."),
        Kind.UNIT, Harm.HIGH if is_certain else Harm.MEDIUM, column=name, site=site,
        count=sizes[code].n_patients, remedy=remedy, sites=[site, *others],
    )  # fmt: skip


def _another_coding(
    patients: Cohort, codes: list[int], levels: pd.Categorical, name: str, variable: str, *, is_free: bool
) -> Finding | None:
    labels, is_known = np.array(levels.categories, dtype=object), levels.codes >= 0
    cells = patients.site_codes[is_known] * len(labels) + levels.codes[is_known]
    table = np.bincount(cells, minlength=len(patients.site_names) * len(labels)).reshape(len(patients.site_names), -1)
    if (
        not len(labels) or np.count_nonzero(table, axis=1).max() < 2
    ):  # it describes the site, as its number of beds does
        return None
    together = (table > 0).T @ (table > 0)
    found: list[Finding] = []
    for code in codes:
        others = np.delete(table, code, axis=0)
        pooled = others.sum(axis=0)
        large = others[others.sum(axis=1) >= ENOUGH_TO_DESCRIBE]
        compared = large if len(large) else pooled[None]
        shares = compared / np.maximum(compared.sum(axis=1), 1)[:, None]
        typical = np.median(shares, axis=0)
        # Two sites may share the odd coding, so a level is usual if a typical other site has it, or it is merely rare.
        is_usual = (typical > 0) | ((shares.max(axis=0) < 0.1) & (pooled > 0))
        usual = {labels[i]: (float(typical[i]), float(typical[i])) for i in np.flatnonzero(is_usual)}
        counts = dict(zip(labels, table[code].tolist(), strict=True))
        mismatch = compare_levels(counts, usual, int(pooled.sum())) if usual else None
        if mismatch is None:
            continue
        if mismatch.is_flipped:
            is_coding = not is_free and _runs_the_other_way(patients, levels, name, code)
        else:  # levels that some site uses side by side mean different things
            strange, lacking = (np.isin(labels, own) for own in (mismatch.strange, mismatch.lacking))
            is_coding = bool(strange.any()) and not together[np.ix_(strange, lacking & (typical > 0))].any()
        if is_coding:
            ranges = {labels[i]: (shares[:, i].min(), shares[:, i].max()) for i in np.flatnonzero(typical > 0)}
            shown = list(labels[table.sum(axis=0) >= SMALLEST_GROUP])
            found.append(_describe(name, variable, patients.site_names[code], mismatch, counts, ranges, shown))
            table[code] = 0  # the sites that are left are compared without it
    return found[0].at_sites([own.site for own in found if own.site]) if found else None


def _runs_the_other_way(patients: Cohort, levels: pd.Categorical, name: str, site: int) -> bool:
    """Whether a flag goes with the other columns one way at this site, and the opposite way at the rest."""
    numbers = with_columns(patients.frame.select_dtypes("number"), {name: levels.codes})[levels.codes >= 0]
    sites = patients.site_codes[levels.codes >= 0]
    centred = numbers - numbers.groupby(sites).transform("mean")
    standard = (centred / centred.std()).fillna(0.0)
    flag, others, is_here = standard.pop(name).to_numpy(), standard.to_numpy(), sites == site
    products = flag[is_here] * (others[is_here] @ (flag[~is_here] @ others[~is_here]))
    return bool(products.sum() < -_CERTAINTY * np.sqrt(products @ products))


def _describe(
    name: str, variable: str, site: str, mismatch: Mismatch, counts: dict[str, int], usual: Shares, shown: list[str]
) -> Finding:
    own = {level: count for level, count in counts.items() if count}
    strange, lacking = ([level for level in part if level in shown] for part in (mismatch.strange, mismatch.lacking))
    recoding = suggest_recoding(mismatch, own, usual)
    if mismatch.is_flipped:
        recoding = dict(zip(own, reversed(own), strict=True))
        cause = (
            f"The two values of '{name}' seem to be swapped at '{site}': the rare one is the common one there, and it "
            "goes with the other columns the opposite way."
        )
    elif len(mismatch.strange) == len(own):
        examples = f": it has {listed(strange, most=3)} for {listed(lacking, most=3)}" if strange and lacking else ""
        cause = f"'{site}' and the other sites share no level of '{name}'{examples}. The column then tells the site."
    else:
        instead = f", and has {listed(strange, most=3)}, which the others lack" if strange else ""
        cause = f"'{name}' seems to be coded otherwise at '{site}', which lacks {listed(lacking, most=3)}{instead}."
    if not {*recoding, *recoding.values()} <= set(shown):
        recoding = {}  # a rare value is not told, and half a recoding would merge two levels
    return Finding(
        f"{cause} {'Check the pairs.' if recoding else 'If they mean the same, map them with `recode_at`.'}",
        Kind.CODING, Harm.HIGH, column=name, site=site, count=sum(counts.values()),
        remedy=remedy_for(variable, "recode_at", {site: recoding}) if recoding else "",
    )  # fmt: skip
