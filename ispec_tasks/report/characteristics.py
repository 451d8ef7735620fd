"""The patients' characteristics by site: a paper's Table 1. No cell describes fewer than `min_patients`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import MOST_SITES_SHOWN, enough_for_quartiles, min_patients
from ispec_tasks.data.cohort import OTHER, Cohort
from ispec_tasks.data.frames import Values, as_category, is_category
from ispec_tasks.evaluation import ALL
from ispec_tasks.report.results import CohortSummary
from ispec_tasks.stats import Floats, Integers, Mask

WITHHELD, _OTHER_SITES = "–", "(other sites)"


def describe_patients(cohort: Cohort, summary: CohortSummary) -> pd.DataFrame:
    """As text, with a column for all sites and one for each. A patient counts once, by a stay drawn at random.

    The sites that the `summary` does not describe share a column.
    """
    if cohort.monitoring:  # the outcome is then the patient's, at any time
        ever = cohort.frame[cohort.target].groupby(cohort.patients).transform("max")
        cohort = replace(cohort, frame=cohort.frame.assign(**{cohort.target: ever})) if cohort.is_binary else cohort
    patients = cohort.one_stay_each()
    named = [site.name for site in summary.sites if site.outcome_mean is not None][:MOST_SITES_SHOWN]
    positions = np.array([named.index(name) if name in named else len(named) for name in cohort.site_names])
    codes = positions[patients.site_codes]
    names = [*named, _OTHER_SITES][: codes.max() + 1] if len(summary.sites) > 1 else []
    columns = [np.arange(patients.n_rows), *(np.flatnonzero(codes == code) for code in range(len(names)))]

    rows = [["Patients", *(f"{len(column):,}" for column in columns)]]
    if cohort.is_censored:  # a count would leave out those who were lost
        rows.append([f"{cohort.target}, % weighted for follow-up", *(_rate(patients, column) for column in columns)])
    for name in [*([] if cohort.is_censored else [cohort.target]), *cohort.features]:
        rows += _describe(name, patients.frame[name].values, columns)
    return pd.DataFrame(rows, columns=["characteristic", ALL, *names])


def _rate(patients: Cohort, rows: Integers) -> str:
    part = patients.take(rows)
    may_tell = part.n_rows and part.may_tell_of(np.ones(part.n_rows, dtype=bool))
    return f"{part.mean_outcome:.1%}" if may_tell else WITHHELD


def _describe(name: str, values: Values, columns: Sequence[Integers]) -> Iterator[list[str]]:
    is_missing = np.asarray(pd.isna(values))
    if is_category(values) or len(pd.unique(values[~is_missing])) <= 2:
        labels = _with_rare_levels_joined(as_category(pd.Series(values)).array)
        levels = labels.categories.tolist()
        for level, cells in zip(levels, _counts(labels.codes, len(levels), columns), strict=True):
            if (level, levels) != ("0", ["0", "1"]):
                yield [f"{name} = {level}, n (%)", *cells]
    else:
        yield [f"{name}, median (quartiles)", *(_quartiles(values[column]) for column in columns)]
    if is_missing.any():
        yield [f"{name} missing, n (%)", *_counts(is_missing.astype(np.intp), 2, columns)[1]]


def _with_rare_levels_joined(labels: pd.Categorical) -> pd.Categorical:
    """Even the name of a level that few patients have would tell of them."""
    counts = labels.value_counts()
    rare = counts.index[counts < min_patients()]
    return as_category(pd.Series(labels).astype(object).replace(rare.tolist(), OTHER)).array if len(rare) else labels


def _quartiles(values: Floats) -> str:
    known = values[~np.isnan(values)]
    if len(known) < enough_for_quartiles():
        return WITHHELD
    quartiles = np.quantile(known, [0.25, 0.5, 0.75])
    # To two digits of their distance, so that none is a patient's exact value.
    digits = 1 - int(np.floor(np.log10(np.ptp(quartiles) or abs(quartiles[1]) or 1)))
    low, median, high = (np.format_float_positional(round(value, digits) + 0.0, trim="-") for value in quartiles)
    return f"{median} ({low} to {high})"


def _counts(codes: Integers, n_levels: int, columns: Sequence[Integers]) -> list[list[str]]:
    """Levels by columns. A code of -1 is a missing value, which counts in no percentage."""
    counts = np.array([np.bincount(codes[column] + 1, minlength=n_levels + 1)[1:] for column in columns]).T
    shares, is_withheld = counts / np.maximum(counts.sum(axis=0), 1), _cells_to_withhold(counts)
    return [
        [WITHHELD if hide else f"{count:,} ({share:.1%})" for count, share, hide in zip(*row, strict=True)]
        for row in zip(counts, shares, is_withheld, strict=True)
    ]


def _cells_to_withhold(counts: Integers) -> Mask:
    """The small ones, and as many others as keep the totals of each row and column from giving those away."""
    is_withheld = (counts > 0) & (counts < min_patients())
    lines = [*zip(counts, is_withheld, strict=True), *zip(counts.T, is_withheld.T, strict=True)]
    n_before = 0
    while is_withheld.sum() > n_before:
        n_before = int(is_withheld.sum())
        for line, is_hidden in lines:
            is_exposed = is_hidden.sum() == 1 or 0 < line[is_hidden].sum() < min_patients()
            if is_exposed and len(shown := np.flatnonzero(~is_hidden & (line > 0))):
                is_hidden[shown[line[shown].argmin()]] = True
    return is_withheld
