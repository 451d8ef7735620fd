"""Which rows are one patient's: the column that says so, and whether each site numbers its own patients."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import SMALLEST_GROUP, Harm, Kind, listed
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading.roles import Purpose, columns_with_roles
from ispec_tasks.data.reading import MISSING_VALUES, Problems, StayFiles, label_key
from ispec_tasks.stats import Mask
from ispec_tasks.study import Study

_NUMBER = r"(id|ids|identifier|no|nr|nbr|num|number|key|code|hash|uid|uuid|ref|pseudonym)"
# On names in lower case, with words joined by single spaces. The rows of one stay are one patient's too.
_PATIENT_NAME = re.compile(
    rf"((patient|person|subject|participant|individual|beneficiary|\b(pat|pt|u?subj|member|child)) ?{_NUMBER}"
    rf"|\b(mrn|empi|ssn|(unique ?)?pid)|\b(nhs|medical record) ?{_NUMBER}|\bid (patient|person|subject))"
    r"( (hash\w*|anon\w*|pseudo\w*|deid\w*|\d+|x|y))?$|^(patient|person|subject|participant)$"
)
_STAY_NAME = re.compile(r"(stay|encounter|\benc|admission|hadm|visit|episode|record|case|study) ?(id|key)$|^id$")
_MOST_LEVELS = 10  # a column with no more values is a category
_MOST_STAYS, _MANY_IDS = 20, 50  # with more rows to each and fewer ids, it is a category too
_LARGEST_SHARE = 0.2  # of the rows, for one patient
_PLACEHOLDER = re.compile(r"0+|-\d+|9{3,}|x+|anonymous|unidentified")
_COLUMNS_COMPARED = 100
_CERTAINTY = 4.0  # standard errors, since every column is looked at


def within_sites(ids: pa.Array, sites: pd.Series) -> pa.Array:
    """Identifiers that are equal only at the same site."""
    suffixes = pa.array([*map(label_key, sites.cat.categories), ""])
    codes = sites.cat.codes.to_numpy(dtype=int) % len(suffixes)  # -1, for no site, takes the last
    return pc.binary_join_element_wise(ids.cast(pa.string()), suffixes.take(codes), "\x1f")


def settle_patients(
    table: StayFiles, study: Study, purpose: Purpose, sites: pd.Series | None, problems: Problems
) -> tuple[str | None, pd.Series | None]:
    """A column of patients' ids that the study does not name, and the sites, if each numbers its own patients."""
    data, found = study.data, None
    scope = sites if data.ids == "per_site" else None
    if data.patient is None and purpose is not Purpose.SCORE and all(own.layout != "meds" for own in data.events):
        inputs = () if purpose is Purpose.TRAIN else study.features  # a model's
        roles = {fold(name) for name in (*columns_with_roles(study, table), *inputs)}
        found = _find_patient_column(table, [name for name in table.names if fold(name) not in roles])
    name = found or data.patient
    if not name or not (column := table.find(table.spelling_of(name))):
        return None, scope
    ids = column.coded().identifiers()
    is_open = scope is None and (found or data.ids is None)
    if sites is not None and is_open and (suspects := _sites_with_shared_ids(ids, sites)):
        # Taking two people for one would drop a first stay, or give one the other's readings.
        mixes_people = study.cohort.first_stay or any(own.patient or own.layout == "meds" for own in data.events)
        if mixes_people or not _are_the_same_people(ids, sites, table):
            scope = sites
            if mixes_people or (purpose is Purpose.TRAIN and not found):
                problems.add(
                    f"Most ids in '{name}' at {listed(suspects, most=3)} occur at another site too. If each site "
                    "numbers its own patients, paste into the study: data.ids: per_site. If they are the same people: "
                    "data.ids: shared."
                )
                scope = None
    if found:
        keys = pd.DataFrame({"id": ids, "site": 0 if scope is None else scope})[ids.notna() & ~are_placeholders(ids)]
        if not (n_repeats := int(keys.duplicated().sum())):
            return None, scope
        problems.warn(
            f"'{found}' repeats in {{count:row}}, and was taken for the patient's id, so that no patient both trains "
            "and tests a model. To name another column, set 'data.patient'.",
            n_repeats, kind=Kind.ID, harm=Harm.NONE, column=found,
        )  # fmt: skip
    return found, scope


def _find_patient_column(table: StayFiles, names: Collection[str]) -> str | None:
    """Of the columns that are named like an id and repeat, that with the fewest different ids."""
    for pattern in (_PATIENT_NAME, _STAY_NAME):
        counts = {}
        for name in names:
            if pattern.search(_words_of(name)) and (column := table.find(name)):
                ids = column.coded().identifiers()
                sizes = ids[ids.notna() & ~are_placeholders(ids)].value_counts()
                if _are_repeating_ids(sizes):
                    counts[name] = len(sizes)
        if counts:
            return min(counts, key=counts.__getitem__)
    return None


def _are_repeating_ids(sizes: pd.Series) -> bool:
    """`sizes` has the rows of each different value."""
    if len(sizes) <= _MOST_LEVELS or sizes.index.str.fullmatch(r"-?\d*[.,]\d+").any():
        return False
    are_many = len(sizes) >= _MANY_IDS or sizes.mean() <= _MOST_STAYS
    return bool(are_many and 1 < sizes.max() <= _LARGEST_SHARE * sizes.sum())


def _words_of(name: str) -> str:
    return re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).strip()


def are_placeholders(ids: pd.Series) -> Mask:
    """Such as 0 or 'unknown', where far more rows have it than any real patient does."""
    sizes = ids.value_counts()
    commonest = sizes.index[:SMALLEST_GROUP]
    suspects = [own for own in commonest if fold(own) in MISSING_VALUES or _PLACEHOLDER.fullmatch(fold(own))]
    most = max(sizes.drop(suspects).head(1), default=0)
    return np.asarray(ids.isin([own for own in suspects if sizes[own] >= max(SMALLEST_GROUP, 3 * most)]))


def _sites_with_shared_ids(patients: pd.Series, sites: pd.Series) -> list[str]:
    """Some patients move between sites. When most of a site's seem to, their numbers may just coincide."""
    visits = pd.DataFrame({"patient": patients, "site": sites}).dropna().drop_duplicates()
    is_shared = visits["patient"].duplicated(keep=False).groupby(visits["site"], observed=True)
    is_suspect = (is_shared.mean() > 0.5) & (is_shared.sum() >= SMALLEST_GROUP)
    return list(is_suspect.index[is_suspect])


def _are_the_same_people(patients: pd.Series, sites: pd.Series, table: StayFiles) -> bool:
    """Whether the rows of one id at two sites agree in some column, such as sex, far more than those of two ids do."""
    visits = pd.DataFrame({"patient": patients, "site": sites}).dropna().drop_duplicates()
    # Ids that follow one another are the fair comparison, since they may have been given out by date.
    visits = visits.assign(length=visits["patient"].str.len()).sort_values(["length", "patient", "site"])
    is_again = visits["patient"].duplicated().to_numpy()
    here, there = visits.index[:-1][is_again[1:]], visits.index[is_again]
    n_ids, step = visits["patient"].nunique(), int(visits["patient"].value_counts().max())
    for column in filter(None, map(table.find, table.names[:_COLUMNS_COMPARED])):
        codes, values = pd.factorize(pd.Series(column.text(), dtype="str"))
        if len(values) > 0.9 * n_ids:  # it may be the id in another spelling
            continue
        alike = np.mean(codes[here] == codes[there])
        by_chance = np.mean(codes[here] == codes[np.roll(there, step)])
        error = np.sqrt((alike * (1 - alike) + by_chance * (1 - by_chance) + 1 / len(here)) / len(here))
        if alike - by_chance > max(_CERTAINTY * error, (1 - by_chance) / 4):
            return True
    return False
