"""Rows that are no new patients: copies of others, or one patient's stays in a table that names no id.

Either makes every test and every interval too sure, and lets a flexible learner recognise the patient.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP, Finding, Harm, Kind, amount, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import is_category
from ispec_tasks.stats import Floats, Integers, Mask

_UNLIKELY = np.log(100)  # beyond what the table's size allows for, since columns are not independent
_NOTABLE_SHARE = 0.05  # of the rows; fewer move no figure
_AGREEMENT, _SETS_TO_JUDGE = 0.7, 20  # patients who are only alike agree so often only at a risk of 82%
_LEAST_ROWS = 100
_LEAST_VALUES = 10  # of a column that can help to tell patients apart
_CANDIDATES = 8  # the columns in which equal values go best with equal outcomes
_MOST_IN_THE_FIT = 100  # columns
_CERTAINTY = 6.0  # standard errors, since many sets of columns are tried
_LEAST_CORRELATION = 0.2  # between the residuals of one patient's rows
_BEYOND_CHANCE = 3.0  # times as many equal pairs as independent columns would give
_MOST_ROWS_EACH = 100  # larger groups are wards or days, and no patients


def find_copies(cohort: Cohort) -> Finding | None:
    """In a table of a few flags many patients are alike. A copy is too unusual a row to occur twice by chance."""
    patients = cohort.one_stay_each()
    if not patients.features:
        return None
    keys = pd.util.hash_pandas_object(patients.frame[patients.features], index=False)
    is_repeat = keys.duplicated().to_numpy()
    if is_repeat.mean() < _NOTABLE_SHARE:
        return None
    # Patients who are only alike would not all have the same fate.
    agrees = patients.frame[patients.target].groupby(keys).transform("nunique").to_numpy() == 1
    surprise = np.asarray(sum(_surprise(patients.frame[name]) for name in patients.features))
    is_suspect = keys.duplicated(keep=False).to_numpy() & (surprise > np.log(keys.nunique()) + _UNLIKELY)
    classes = [rows for rows in patients.kind.rows_by_class(patients.outcomes) if rows.any()]
    distinct = [keys.reset_index(drop=True)[rows & is_suspect].drop_duplicates().index for rows in classes]
    is_copy = is_repeat & agrees & (surprise >= max(_beyond_chance(surprise[rows], agrees[rows]) for rows in distinct))
    if is_copy.sum() < SMALLEST_GROUP or min(is_copy[rows].mean() for rows in classes) < _NOTABLE_SHARE:
        return None
    cause = (
        f"{is_copy.sum():,} of the {patients.n_rows:,} rows are copies of others, in every feature and the outcome. "
        "A join or an oversampling may have repeated them. Remove the copies, or if they are one patient's stays, "
        "name the id with --set data.patient=COLUMN."
    )
    return Finding(cause, Kind.COPIES, Harm.HIGH, count=int(is_copy.sum()))


def _beyond_chance(surprise: Floats, agrees: Mask) -> float:
    """The least surprise from which most sets of equal rows agree in their outcome. Each set has one entry.

    Columns that are made from each other count twice in the surprise. Equal rows with different outcomes are no copies,
    so they show how much of it chance can then reach.
    """
    order = np.argsort(-surprise, kind="stable")
    n_sets = np.maximum(np.arange(1, len(order) + 1), min(_SETS_TO_JUDGE, len(order)))
    return float(surprise[order][np.cumsum(agrees[order]) >= _AGREEMENT * n_sets].min(initial=np.inf))


def _surprise(column: pd.Series) -> Floats:
    """Minus the log of each value's share. Missing values come together, so they count for nothing."""
    codes = pd.factorize(column)[0]
    shares = np.bincount(codes + 1) / len(codes)
    return np.where(codes < 0, 0.0, -np.log(shares[codes + 1]))


def find_repeated_patients(cohort: Cohort, features: Sequence[str]) -> tuple[Integers, Finding] | None:
    """Each row's patient, if rows agree in what does not change, such as age and height, far beyond chance.

    So do columns that are made from each other. One patient's rows also share what the features leave of the outcome.
    """
    if cohort.people.repeat or cohort.n_rows < _LEAST_ROWS:
        return None
    numbers = [name for name in features if not is_category(cohort.frame[name])]
    ordinals = {name: pd.factorize(cohort.frame[name].to_numpy(), sort=True)[0] for name in [*numbers, cohort.target]}
    varied = [name for name in numbers if ordinals[name].max() + 1 >= _LEAST_VALUES]
    codes = {name: _with_distinct_missing(ordinals[name]) for name in varied}
    if len(codes) < 2:
        return None

    fitted = [*numbers[:_MOST_IN_THE_FIT], cohort.target]
    residuals = _residuals([ordinals[name] for name in fitted], cohort.site_codes)
    first, *others = sorted(codes, key=lambda name: -_agreement(codes[name], residuals))[:_CANDIDATES]
    chosen, keys = [first], codes[first]
    while others:
        joined = {name: pd.factorize(keys * (codes[name].max() + 1) + codes[name])[0] for name in others}
        name = max(others, key=lambda name: _agreement(joined[name], residuals))
        if len(chosen) > 1 and _agreement(joined[name], residuals) <= _agreement(keys, residuals):
            break
        chosen, keys = [*chosen, name], joined[name]
        others.remove(name)

    n_pairs = _n_pairs(keys)
    all_pairs = math.comb(cohort.n_rows, 2)
    sizes = np.bincount(keys)
    by_chance = all_pairs * np.prod([_n_pairs(codes[name]) / all_pairs for name in chosen])
    do_agree = _agreement(keys, residuals) > max(_CERTAINTY, _LEAST_CORRELATION * math.sqrt(n_pairs))
    are_patients = n_pairs > _BEYOND_CHANCE * by_chance and sizes.max() <= _MOST_ROWS_EACH
    if not (do_agree and are_patients) or len(sizes) > (1 - _NOTABLE_SHARE) * cohort.n_rows:
        return None
    cause = (
        f"Rows that agree in {listed(chosen)} also share their outcome, far beyond chance. They were taken for one "
        f"patient's, which leaves {amount(len(sizes), 'patient')}. If the table has an id, name it as 'data.patient'."
    )
    return keys, Finding(cause, Kind.ID, count=cohort.n_rows - len(sizes))


def _with_distinct_missing(codes: Integers) -> Integers:
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def _n_pairs(keys: Integers) -> float:
    sizes = np.bincount(keys)
    return float(sizes @ (sizes - 1) / 2)


def _agreement(keys: Integers, residuals: Floats) -> float:
    """The correlation between the residuals of all pairs of rows with the same key, in standard errors."""
    sums = np.bincount(keys, residuals)
    return float(sums @ sums - residuals @ residuals) / 2 / math.sqrt(max(_n_pairs(keys), 1))


def _residuals(ordinals: Sequence[Integers], sites: Integers) -> Floats:
    """What the site and a line through the other columns' ranks leave of the last one's, with a variance of 1."""
    centred = np.empty((len(ordinals), len(sites)))
    site_sizes = np.maximum(np.bincount(sites), 1)
    for row, codes in enumerate(ordinals):
        counts = np.bincount(codes + 1)[1:]
        ranks = np.append((np.cumsum(counts) - (counts - 1) / 2) / max(counts.sum(), 1), 0.5)[codes]
        centred[row] = ranks - (np.bincount(sites, ranks) / site_sizes)[sites]
    design, outcome = centred[:-1], centred[-1]
    residuals = outcome - np.linalg.lstsq(design @ design.T, design @ outcome)[0] @ design
    return np.asarray(residuals / residuals.std() if residuals.std() > 1e-9 else np.zeros(len(sites)))
