"""Check a training cohort, and set aside the values that would flatten a model. Nothing here stops a study."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import compress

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
from ispec_tasks.data.cohort import Cohort, sites_without
from ispec_tasks.data.frames import Values, is_category, values_by_name, with_columns
from ispec_tasks.data.quality.codings import FEW_VALUES, numbers_as_labels
from ispec_tasks.data.quality.columns import Column, describe_columns, is_vouched_for, rows_by_site
from ispec_tasks.data.quality.comparing import compare_sites
from ispec_tasks.data.quality.leaks import find_leak
from ispec_tasks.data.quality.odd_values import SHARE_OF_A_CODE, OddValues, describe_codes, find_odd_values
from ispec_tasks.data.quality.repeats import find_copies, find_repeated_patients
from ispec_tasks.data.quality.units import describe_two_units, two_units
from ispec_tasks.data.reading import is_a_rate
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature

_SAMPLED_PATIENTS = 12_000  # for comparing sites and finding leaks; more would find only what is too small to matter
_FEW_WILD = 0.05  # of the values; more than this may be a real group of patients, and is left as it is
_EXPECTED_OUTCOMES = 25  # a site with a fifth of the others' rate then has none in under 1% of tables
_COMMON, _COMMON_SHARE = 30, 0.01  # of one value: rows, or a share of them if that is fewer
_SHARE_OF_A_REAL_VALUE = 0.2  # elsewhere; one site may then really have no other
_NAME_OF_A_CODE = re.compile(r"(^|[\W_])(icd\d*|drg|cpt|zip|postcode|snomed|code|cd|race|ethnicity)($|[\W_])", re.I)


def screen_cohort(
    cohort: Cohort, features: Mapping[str, Feature] | None = None, habits: Collection[str] = ()
) -> tuple[Cohort, list[Finding]]:
    """The cohort without its impossible values, and the findings. `habits` may differ by site.

    An extreme value of a continuous outcome becomes missing too, and the caller must leave that row out.
    """
    patients = cohort.for_tests()
    patients = patients.take(np.arange(0, patients.n_rows, 1 + patients.n_rows // _SAMPLED_PATIENTS))
    sites = rows_by_site(patients.sites, most=100)
    values = values_by_name(cohort.frame)
    first_of_each: dict[object, Finding] = {}
    for column in describe_columns([*cohort.features, cohort.target], cohort.families, features or {}, habits):
        values[column.name], found = _screen_column(column, cohort, patients, sites)
        for finding in found:
            site = finding.site if column.name == column.variable else None
            first_of_each.setdefault((column.variable, finding.kind, site), finding)
    findings = [*first_of_each.values(), *_sites_spelt_alike(cohort), *filter(None, [find_copies(cohort)])]

    screened = replace(cohort, frame=with_columns(cohort.frame, values))
    faulty = {finding.column for finding in findings if finding.harm is Harm.HIGH}
    sound = [name for name in cohort.features if name not in faulty]
    if repeats := find_repeated_patients(screened, sound):
        return replace(screened, patients=repeats[0]), [*findings, repeats[1]]
    return screened, findings


def _screen_column(
    column: Column, cohort: Cohort, patients: Cohort, sites: Mapping[str, Integers]
) -> tuple[Values, list[Finding]]:
    """Values are judged in the whole cohort, and sites and leaks in the sample of `patients`."""
    name, feature = column.name, column.feature
    values = cohort.frame[name].values
    sampled = patients.frame[name].values
    has_scale = not column.is_count and feature.summary != "trend"
    is_comparable = has_scale and column.is_leader and not is_vouched_for(feature)
    found = list(_about_outcomes(cohort, feature) if name == cohort.target else _absences(cohort, column))

    if is_category(values):
        found += compare_sites(column, sampled, patients, sites) if is_comparable else []
        found += [] if feature.type else numbers_as_labels(name, list(values.categories))
    elif feature.summary != "count":
        if (is_constant := _constant_sites(cohort, column, values)).any():
            found.append(_describe_constant(cohort, name, is_constant))
            values = np.where(is_constant[cohort.site_codes], np.nan, values)
            sampled = np.where(is_constant[patients.site_codes], np.nan, sampled)
        odd = _odd_values(values, cohort.site_codes, feature)
        is_set_aside = np.isin(values, [*odd.codes, *_slips(values, odd)])

        # A code for unknown that one site uses often would pass for another unit there.
        compared = np.where(np.isin(sampled, [*odd.codes, *odd.suspects]), np.nan, sampled)
        found += compare_sites(column, compared, patients, sites) if is_comparable else []
        if is_set_aside.any() or all(finding.kind is not Kind.UNIT for finding in found):
            found += _describe_odd_values(cohort, column, values, odd)
        is_explained = any(finding.kind in (Kind.UNIT, Kind.EXTREME) for finding in found)
        if is_comparable and not (is_explained or column.is_habit or is_a_rate(name)):
            parts = two_units(compared, column.variable)
            found += [describe_two_units(name, *parts)] if parts else []
        found += _codes_as_numbers(column, values)
        values = np.where(is_set_aside, np.nan, values)

    if name != cohort.target and not feature.known_in_time:
        found += find_leak(column, sampled, patients, sites)
    return values, found


def _constant_sites(cohort: Cohort, column: Column, values: Floats) -> Mask:
    """The sites that write one value for everyone, where a measurement at the other sites seldom has it."""
    sites, n_sites = cohort.site_codes, len(cohort.site_names)
    if column.is_habit or column.name == cohort.target or column.feature.summary in ("trend", "sum"):
        return np.zeros(n_sites, dtype=bool)
    least, most = np.full((2, n_sites), np.nan)
    np.fmin.at(least, sites, values)
    np.fmax.at(most, sites, values)
    n_known = np.bincount(sites, ~np.isnan(values), n_sites)
    is_constant: Mask = (least == most) & (n_known >= ENOUGH_TO_DESCRIBE)
    if is_constant.any():
        elsewhere = values[(least < most)[sites] & ~np.isnan(values)]
        is_constant &= len(np.unique(elsewhere)) > FEW_VALUES
        for site in np.flatnonzero(is_constant):  # no dose, or no earlier admission, is common everywhere
            is_constant[site] = np.mean(elsewhere == least[site]) < _SHARE_OF_A_REAL_VALUE
    return is_constant


def _describe_constant(cohort: Cohort, name: str, is_constant: Mask) -> Finding:
    sites = tuple(compress(cohort.site_names, is_constant))
    count = int(is_constant[cohort.site_codes].sum())
    cause = f"'{name}' has one and the same value for everyone at {listed(sites, most=4)}, and varies elsewhere."
    finding = Finding(cause, Kind.CODE, column=name, site=sites[0], count=count, sites=sites)
    return finding.set_aside("It was taken as not recorded there.")


def _odd_values(values: Floats, sites: Integers, feature: Feature) -> OddValues:
    odd = find_odd_values(values)
    if feature.range is not None and feature.summary not in ("sum", "trend"):  # the user's word on what can be
        return OddValues(suspects=odd.suspects)
    if 0 in odd.suspects:
        # A zero that no other value comes near can be real, as a pressure in cardiac arrest is, but not in many.
        zeros, known = (np.bincount(sites, rows) for rows in (values == 0, ~np.isnan(values)))
        if ((zeros >= SMALLEST_GROUP) & (zeros > SHARE_OF_A_CODE * known)).any():
            suspects = tuple(value for value in odd.suspects if value != 0)
            return OddValues((*odd.codes, 0.0), suspects, odd.extremes)
    return odd


def _slips(values: Floats, odd: OddValues) -> Floats:
    """The extremes to set aside. Many may be a real group of patients, and one that many share is no slip."""
    distinct, counts = np.unique(values[np.isin(values, odd.extremes)], return_counts=True)
    are_few = counts.sum() <= max(_FEW_WILD * np.count_nonzero(~np.isnan(values)), 1)
    is_rare = counts < np.clip(_COMMON_SHARE * len(values), SMALLEST_GROUP, _COMMON)
    return np.asarray(distinct[are_few & is_rare])


def _describe_odd_values(cohort: Cohort, column: Column, values: Floats, odd: OddValues) -> Iterator[Finding]:
    """A value is told only if several patients have it."""
    name = column.name
    fate = "Those stays were left out." if name == cohort.target else "They were read as missing."
    if codes := [code for code in odd.codes if cohort.people.hide(values == code)]:
        yield _located(describe_codes(column, values, codes, fate), cohort, np.isin(values, codes))
    if suspects := [code for code in odd.suspects if cohort.people.hide(values == code)]:
        kept = "It could be real, and was kept. If it is a code, list it under the column's 'missing'."
        finding = replace(describe_codes(column, values, suspects, kept), remedy="")
        yield _located(finding, cohort, np.isin(values, suspects))
    rare_codes = [code for code in odd.codes if code not in codes]
    if count := int((rows := np.isin(values, [*odd.extremes, *rare_codes])).sum()):
        n_kept = count - np.isin(values, [*_slips(values, odd), *rare_codes]).sum()
        if n_kept:
            subject = "They" if n_kept == count else f"{n_kept:,} of them"
            fate = f"{subject} are too common to set aside, and were kept."
        limits = "" if name == cohort.target else " To set the limits yourself, give the column a 'range'."
        cause = f"In {amount(count, 'row')} '{name}' lies far beyond its other values, as a slip or another unit would."
        harm = Harm.HIGH if n_kept else Harm.MEDIUM  # a few slips that were set aside leave the model right
        finding = Finding(f"{cause} {fate}{limits}", Kind.EXTREME, harm, column=name, count=count)
        yield _located(finding, cohort, rows)


def _located(finding: Finding, cohort: Cohort, rows: Mask) -> Finding:
    codes = np.unique(cohort.site_codes[rows])
    is_at_one_site = cohort.site and len(codes) == 1 and cohort.people.hide(rows)
    return replace(finding, site=cohort.site_names[codes[0]]) if is_at_one_site else finding


def _codes_as_numbers(column: Column, values: Floats) -> Iterator[Finding]:
    name = column.name
    is_undeclared = column.feature.type is None and column.feature.summary is None
    if is_undeclared and _NAME_OF_A_CODE.search(name) and pd.Series(values).nunique() > 2:
        cause = f"'{name}' is named like a code, but is used as a number, as if 3 lay between 2 and 4."
        yield Finding(cause, Kind.CODING, column=name, remedy=remedy_for(name, "type", "category"))


def _absences(cohort: Cohort, column: Column) -> Iterator[Finding]:
    name = column.name
    is_count = column.feature.summary == "count"
    n_sites = len(cohort.site_names)
    values = cohort.frame[name].values
    has_value = values > 0 if is_count else ~pd.isna(values)
    rows = np.bincount(cohort.site_codes, minlength=n_sites)
    is_absent = sites_without(has_value, cohort.site_codes, n_sites)
    if cohort.n_rows < 5 * ENOUGH_TO_DESCRIBE and not is_count:
        is_absent = (rows > 0) & (np.bincount(cohort.site_codes, has_value, n_sites) == 0)
    if not has_value.any():
        cause = f"'{name}' has no values at all. Check its source, range and missing codes."
        if is_count:
            cause = f"'{name}' is 0 for every stay. Only readings in the window that have a value are counted."
        yield Finding(cause, Kind.EMPTY, column=name, count=cohort.n_rows)
    elif sites := list(compress(cohort.site_names, is_absent)):
        fate = "It counts as 0 there" if is_count else "Only the other sites inform what is found about it"
        cause = f"'{name}' is never recorded at {listed(sites, most=4)}. {fate}."
        yield Finding(cause, Kind.EMPTY, column=name, site=sites[0], count=int(rows[is_absent].sum()))


def _sites_spelt_alike(cohort: Cohort) -> Iterator[Finding]:
    spellings: dict[str, list[str]] = {}
    for site in cohort.site_names:
        spellings.setdefault("".join(filter(str.isalnum, site)).casefold(), []).append(site)
    for alike in (sites for sites in spellings.values() if len(sites) > 1):
        cause = f"The sites {listed(alike)} differ only in punctuation. If they are one, join them with 'site.names'."
        yield Finding(cause, Kind.CODING, column=cohort.site)


def _about_outcomes(cohort: Cohort, target: Feature) -> Iterator[Finding]:
    """Sites with one class. If many would have had the other, it is not reported there, and every risk would be off."""
    if not (cohort.site and cohort.is_binary):
        return
    each, name = cohort.people.one_row_each(), cohort.target
    sizes = np.bincount(cohort.site_codes[each])
    events = np.bincount(cohort.site_codes[each], cohort.outcomes[each])
    rate_elsewhere = (events.sum() - events) / np.maximum(sizes.sum() - sizes, 1)
    expected = sizes * np.where(events == 0, rate_elsewhere, 1 - rate_elsewhere)
    # Of a smaller site it would tell each patient's outcome.
    has_one_class = (sizes >= max(ENOUGH_TO_DESCRIBE, min_patients())) & ((events == 0) | (events == sizes))
    is_faulty = has_one_class & (expected >= _EXPECTED_OUTCOMES) & (not is_vouched_for(target))
    if sites := list(compress(cohort.site_names, is_faulty)):
        cause = (
            f"Only one class of '{name}' occurs at {listed(sites)}, where the other sites' rate would give many of the "
            "other. Correct the outcomes there, or leave out those rows. If they are right, paste into the study: "
        )
        yield Finding(cause + remedy_for(name, "times", 1), harm=Harm.HIGH, column=name, site=sites[0])
    if sites := list(compress(cohort.site_names, has_one_class & ~is_faulty)):
        cause = f"Only one class of '{name}' occurs at {listed(sites)}, so AUROC is undefined there."
        yield Finding(cause, harm=Harm.NONE, column=name, site=sites[0])
