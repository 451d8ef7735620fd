"""Check a training cohort, and set aside the values that would flatten a model. Nothing here stops a study."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP, Finding, Harm, Kind, amount, listed, remedy_for
from ispec_tasks.data.cohort import Cohort, counts_another, silent_sites
from ispec_tasks.data.frames import is_category, with_columns
from ispec_tasks.data.quality.between_sites import compare_sites, is_vouched_for
from ispec_tasks.data.quality.codings import numbers_as_labels
from ispec_tasks.data.quality.copies import find_copies
from ispec_tasks.data.quality.leaks import find_leak
from ispec_tasks.data.quality.odd_values import SHARE_OF_A_CODE, OddValues, constant_sites, find_odd_values
from ispec_tasks.data.quality.repeats import find_repeated_patients
from ispec_tasks.data.quality.sizes import describe_two_units, two_units
from ispec_tasks.data.reading import is_a_rate
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Feature

_SAMPLED_PATIENTS = 12_000  # for comparing sites and finding leaks; more would find only what is too small to matter
_FEW_WILD = 0.05  # of the values; more than this may be a real group of patients, and is left as it is
_EXPECTED_OUTCOMES = 25  # a site with a fifth of the others' rate then has none in under 1% of tables
_COMMON, _COMMON_SHARE = 30, 0.01  # of one value: rows, or a share of them if that is fewer
_NAME_OF_A_CODE = re.compile(
    r"(^|[\W_])(icd\d*|drg|cpt|zip|postcode|snomed|code|cd|race|ethnicity)($|[\W_])", re.IGNORECASE
)


def screen_cohort(
    cohort: Cohort, features: Mapping[str, Feature] | None = None, habits: Collection[str] = ()
) -> tuple[Cohort, list[Finding]]:
    """The cohort with a gap for each value that cannot be, and the findings. `habits` are expected to differ by site.

    A wild value of a continuous outcome becomes a gap too, and the caller must leave that row out.
    """
    patients = cohort.for_tests()
    patients = patients.take(np.arange(patients.n_rows) % (1 + patients.n_rows // _SAMPLED_PATIENTS) == 0)
    variable_of = {member: name for name, members in cohort.families.items() for member in members}
    leaders = [members[0] for members in cohort.families.values()]
    findings: dict[object, Finding] = {}
    cleaned = {}
    for name in dict.fromkeys([*leaders, *cohort.features, cohort.target]):
        feature, variable = (features or {}).get(name, Feature()), variable_of.get(name, name)
        found = [] if name == cohort.target else list(_absences(cohort, name, feature))
        is_habit = variable in habits
        # An extreme, such as the lowest coma score, differs between honest sites far more than a mean does.
        is_comparable = feature.summary not in ("count", "trend") and name in (variable, *leaders)
        is_comparable &= not is_vouched_for(feature) and not counts_another(name, cohort.features)
        if is_category(cohort.frame[name]):
            found += compare_sites(patients, name, variable) if is_comparable and not is_habit else []
            found += [] if feature.type else numbers_as_labels(name, list(cohort.frame[name].cat.categories))
        elif feature.summary != "count":
            values = cohort.frame[name].to_numpy()
            may_be_constant = is_habit or name == cohort.target or feature.summary in ("trend", "sum")
            if not may_be_constant and (is_constant := constant_sites(values, cohort.site_codes)).any():
                found.append(_describe_constant(cohort, name, is_constant))
                values = cleaned[name] = np.where(is_constant[cohort.site_codes], np.nan, values)
                cohort = replace(cohort, frame=with_columns(cohort.frame, {name: values}))
                emptied = patients.frame[name].mask(is_constant[patients.site_codes])
                patients = replace(patients, frame=with_columns(patients.frame, {name: emptied}))
            odd = _odd_values(values, cohort.site_codes, feature)
            is_set_aside = np.isin(values, odd.codes) | _rare_and_wild(values, odd)
            if is_set_aside.any():
                cleaned[name] = np.where(is_set_aside, np.nan, values)
            # A code for unknown that one site uses often would pass for another unit there.
            compared = _without(patients, name, [*odd.codes, *odd.suspects])
            found += compare_sites(compared, name, variable, is_habit=is_habit) if is_comparable else []
            if is_set_aside.any() or not any(finding.kind is Kind.UNIT for finding in found):
                found += describe_odd_values(cohort, name, variable, odd, feature)
            is_explained = (
                is_habit or is_a_rate(name) or any(finding.kind in (Kind.UNIT, Kind.EXTREME) for finding in found)
            )
            if is_comparable and not is_explained and (parts := two_units(compared.frame[name].to_numpy(), variable)):
                found.append(describe_two_units(name, *parts))
            found += _codes_as_numbers(name, values, feature)
        if (
            name != cohort.target
            and not feature.known_in_time
            and (leak := find_leak(patients, name, is_habit=is_habit))
        ):
            found.append(leak)
        # What is amiss with a variable shows in each of its summaries, and is said once.
        for finding in found:
            findings.setdefault((variable, finding.kind, finding.site if name == variable else None), finding)
    screened = replace(cohort, frame=cohort.frame.assign(**cleaned)) if cleaned else cohort
    faulty = {finding.column for finding in findings.values() if finding.harm is Harm.HIGH}.intersection(
        cohort.features
    )
    sound = replace(screened, frame=screened.frame.drop(columns=list(faulty)))
    whole_table = [
        *_about_sites(cohort, (features or {}).get(cohort.target, Feature())),
        *filter(None, [find_copies(cohort)]),
    ]
    if not cohort.people.repeat and (repeats := find_repeated_patients(sound)):
        screened = replace(screened, patients=repeats.patients)
        whole_table.append(repeats.finding)
    return screened, [*findings.values(), *whole_table]


def _describe_constant(cohort: Cohort, name: str, is_constant: Mask) -> Finding:
    sites = [cohort.site_names[code] for code in np.flatnonzero(is_constant)]
    return Finding(
        f"'{name}' has one and the same value for everyone at {listed(sites, most=4)}, and varies elsewhere. It was "
        "taken as not recorded there.",
        Kind.CODE, column=name, site=sites[0], count=is_constant[cohort.site_codes].sum(), sites=sites,
    ).set_aside()  # fmt: skip


def _odd_values(values: Floats, sites: Integers, feature: Feature) -> OddValues:
    """A stated range is the user's word on what can be."""
    odd = find_odd_values(values)
    if feature.range is not None and feature.summary not in ("sum", "trend"):
        return OddValues((), odd.suspects, np.zeros(len(values), dtype=bool))
    # A zero that no other value comes near can be real, as a pressure in cardiac arrest is, but not in many patients.
    zeros, known = (np.bincount(sites, rows) for rows in (values == 0, ~np.isnan(values)))
    if 0 in odd.suspects and ((zeros >= SMALLEST_GROUP) & (zeros > SHARE_OF_A_CODE * known)).any():
        return OddValues((*odd.codes, 0.0), tuple(value for value in odd.suspects if value != 0), odd.is_wild)
    return odd


def _without(patients: Cohort, name: str, codes: Sequence[float]) -> Cohort:
    column = patients.frame[name]
    return (
        replace(patients, frame=with_columns(patients.frame, {name: column.mask(column.isin(codes))}))
        if codes
        else patients
    )


def _rare_and_wild(values: Floats, odd: OddValues) -> Mask:
    """Many wild values may be a real group of patients, and one that many share is no slip."""
    if odd.is_wild.sum() > max(_FEW_WILD * np.count_nonzero(~np.isnan(values)), 1):
        return np.zeros(len(values), dtype=bool)
    distinct, counts = np.unique(values[odd.is_wild], return_counts=True)
    is_common = counts >= np.clip(_COMMON_SHARE * len(values), SMALLEST_GROUP, _COMMON)
    return np.isin(values, distinct[~is_common])


def describe_odd_values(
    cohort: Cohort, name: str, variable: str, odd: OddValues, feature: Feature
) -> Iterator[Finding]:
    """A value is told only if several patients have it."""
    values = cohort.frame[name].to_numpy()
    fate = "Those stays were left out." if name == cohort.target else "They were read as missing."

    def finding(cause: str, kind: Kind, harm: Harm, rows: Mask, remedy: str = "") -> Finding:
        cause = cause.replace("{rows}", amount(int(rows.sum()), "row"))
        return Finding(cause, kind, harm, column=name, site=_only_site(cohort, rows), count=rows.sum(), remedy=remedy)

    codes, suspects = ([own for own in part if cohort.people.hide(values == own)] for part in (odd.codes, odd.suspects))
    if codes:
        spelt = [f"{code:.12g}" for code in codes]
        cause = f"'{name}' is {' or '.join(spelt)} in {{rows}}, which cannot be real and looks like a code for unknown."
        remedy = remedy_for(variable, "missing", [*feature.missing, *spelt])
        yield finding(f"{cause} {fate}", Kind.CODE, Harm.MEDIUM, np.isin(values, codes), remedy)
    if suspects:
        cause = (
            f"'{name}' is {' or '.join(f'{own:.12g}' for own in suspects)} in {{rows}}, which may be a code for "
            "unknown. It was kept as a number. If it is a code, list it under the column's 'missing'."
        )
        yield finding(cause, Kind.CODE, Harm.MEDIUM, np.isin(values, suspects))
    is_gap = _rare_and_wild(values, odd) | np.isin(values, list(set(odd.codes) - set(codes)))
    if (rows := is_gap | odd.is_wild).any():
        if n_kept := int((rows & ~is_gap).sum()):
            fate = f"{f'{n_kept:,} of them' if is_gap.any() else 'They'} are too common to set aside, and were kept."
        cause = f"In {{rows}} '{name}' lies far beyond its other values, as a slip or another unit would."
        limits = "" if name == cohort.target else " To set the limits yourself, give the column a 'range'."
        # A few slips that were set aside leave the model right.
        harm = Harm.HIGH if n_kept else Harm.MEDIUM
        yield finding(f"{cause} {fate}{limits}", Kind.EXTREME, harm, rows)


def _only_site(cohort: Cohort, rows: Mask) -> str | None:
    codes = np.unique(cohort.site_codes[rows])
    return cohort.site_names[codes[0]] if cohort.site and len(codes) == 1 and cohort.people.hide(rows) else None


def _codes_as_numbers(name: str, values: Floats, feature: Feature) -> Iterator[Finding]:
    if (
        feature.type is None
        and feature.summary is None
        and _NAME_OF_A_CODE.search(name)
        and pd.Series(values).nunique() > 2
    ):
        yield Finding(
            f"'{name}' is named like a code, but is used as a number, as if 3 lay between 2 and 4.",
            Kind.CODING, column=name, remedy=remedy_for(name, "type", "category"),
        )  # fmt: skip


def _absences(cohort: Cohort, name: str, feature: Feature) -> Iterator[Finding]:
    is_count, column = feature.summary == "count", cohort.frame[name]
    rows = np.bincount(cohort.site_codes, minlength=len(cohort.site_names))
    has_value = (column > 0 if is_count else column.notna()).to_numpy()
    is_silent = silent_sites(has_value, cohort.site_codes, len(rows))
    if cohort.n_rows < 5 * ENOUGH_TO_DESCRIBE and not is_count:
        is_silent = (rows > 0) & (np.bincount(cohort.site_codes, has_value, minlength=len(rows)) == 0)
    if not has_value.any():
        cause = (
            "is 0 for every stay. Only readings in the window that have a value are counted."
            if is_count
            else "has no values at all. Check its source, range and missing codes."
        )
        yield Finding(f"'{name}' {cause}", Kind.EMPTY, column=name, count=cohort.n_rows)
    elif silent := [cohort.site_names[code] for code in np.flatnonzero(is_silent)]:
        fate = "It counts as 0 there" if is_count else "Only the other sites inform what is found about it"
        cause = f"'{name}' is never recorded at {listed(silent, most=4)}. {fate}."
        yield Finding(cause, Kind.EMPTY, column=name, site=silent[0], count=rows[is_silent].sum())


def _about_sites(cohort: Cohort, target: Feature) -> Iterator[Finding]:
    spellings: dict[str, list[str]] = {}
    for site in cohort.site_names:
        spellings.setdefault("".join(filter(str.isalnum, site)).casefold(), []).append(site)
    for alike in (own for own in spellings.values() if len(own) > 1):
        cause = f"The sites {listed(alike)} differ only in punctuation. If they are one, join them with 'site.names'."
        yield Finding(cause, Kind.CODING, column=cohort.site)
    if cohort.site and cohort.kind.has_classes:
        yield from _sites_with_one_class(cohort.one_stay_each(), is_vouched_for(target))


def _sites_with_one_class(patients: Cohort, is_real: bool) -> Iterator[Finding]:
    """Where many would have had the other outcome, the site does not report it, and every risk would be off."""
    sizes, events = (np.bincount(patients.site_codes, weights) for weights in (None, patients.outcomes))
    rate_elsewhere = (events.sum() - events) / np.maximum(sizes.sum() - sizes, 1)
    expected = sizes * np.where(events == 0, rate_elsewhere, 1 - rate_elsewhere)
    # Of a smaller site it would tell each patient's outcome.
    has_one_class = (sizes >= ENOUGH_TO_DESCRIBE) & ((events == 0) | (events == sizes))
    is_faulty = has_one_class & (expected >= _EXPECTED_OUTCOMES) & (not is_real)
    for codes, harm in ((is_faulty, Harm.HIGH), (has_one_class & ~is_faulty, Harm.NONE)):
        if sites := list(compress(patients.site_names, codes)):
            consequence = (
                ", where the other sites' rate would give many of the other. Correct the outcomes there, or leave out "
                f"those rows. If they are right, paste into the study: {remedy_for(patients.target, 'times', 1)}"
                if harm is Harm.HIGH
                else ", so AUROC is undefined there."
            )
            cause = f"Only one class of '{patients.target}' occurs at {listed(sites)}{consequence}"
            yield Finding(cause, harm=harm, column=patients.target, site=sites[0])
