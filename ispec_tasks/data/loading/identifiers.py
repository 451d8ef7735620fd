"""Which rows are one patient's: the column that says so, and whether each site numbers its own patients."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ispec_tasks.common import SMALLEST_GROUP, Harm, Kind, listed
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading.stays import Audit, Purpose, Stays
from ispec_tasks.data.reading import MISSING_VALUES, Problems, Table, check_ids, check_keys, label_key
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
_MOST_STAYS = 20
_MANY_IDS = 50
_LARGEST_SHARE = 0.2  # of the rows, for one patient
_PLACEHOLDER = re.compile(r"0+|-\d+|9{3,}|x+|anonymous|unidentified")
_COLUMNS_COMPARED = 100
_CERTAINTY = 4.0  # standard errors, since every column is looked at


def read_identifiers(
    table: Table, study: Study, purpose: Purpose, sites: pd.Categorical | None, problems: Problems
) -> Stays:
    """The stays with only their ids and sites. Their study names the patient's column, if one was found."""
    data = study.data
    is_strict = purpose is Purpose.TRAIN or bool(data.events)
    may_repeat = study.looks_back or (study.time is not None and not data.events)
    must_be_right = purpose is not Purpose.SCORE or bool(data.events)
    spelt: dict[str, pd.Series] = {}
    stay_ids = patient_ids = found = None
    if data.stay and (column := table.require(table.spelling_of(data.stay), "data.stay")):
        ids = spelt[data.stay] = column.coded().identifiers()
        check_ids(data.stay, ids, problems, must_be_right=must_be_right)
        stay_ids = _keys(ids, sites if data.ids == "per_site" else None)
        check_keys(column, stay_ids, problems, unique=is_strict and (study.makes_times or not may_repeat))
        patient_ids = stay_ids if may_repeat else None

    name = data.patient or _find_patient_column(table, study, purpose)
    if name and (column := table.require(table.spelling_of(name), "data.patient")):
        ids = column.coded().identifiers()
        is_per_site = sites is not None and _is_numbered_by_site(name, ids, sites, table, study, purpose, problems)
        keys = _keys(ids, sites if is_per_site else None)
        is_nameless = _are_placeholders(ids)
        if not (data.patient and is_strict):
            is_nameless = is_nameless | ids.isna().to_numpy()
        n_repeats = int(keys[~is_nameless].duplicated().sum())
        if not data.patient and n_repeats:
            study = _with_patient(study, name, n_repeats, problems)
            found = None if is_per_site or ids.hasnans else name  # else a study could not simply name it
        if study.data.patient:
            spelt[name] = ids
            check_ids(name, ids, problems, must_be_right=must_be_right)
            fallback = pd.Series(range(len(ids))).astype("str") if stay_ids is None else stay_ids
            patient_ids = keys.mask(is_nameless, "\x1f" + fallback)
            check_keys(column, patient_ids, problems, unique=False)
            message = f"'{name}' is empty or stands for no id in {{count:row}}. Each such stay counts as a new patient."
            problems.warn(message, is_nameless.sum(), kind=Kind.ID, column=name)

    identifiers = pd.DataFrame(spelt, index=range(table.n_rows))
    rows = np.arange(table.n_rows)
    return Stays(study, purpose, rows, identifiers, stay_ids, patient_ids, sites, audit=Audit(patient_column=found))


def within_sites(ids: pa.Array, sites: pd.Categorical) -> pa.Array:
    """Identifiers that are equal only at the same site."""
    suffixes = pa.array([*map(label_key, sites.categories), ""])
    codes = sites.codes.astype(int) % len(suffixes)  # -1, for no site, takes the last
    return pc.binary_join_element_wise(ids.cast(pa.string()), suffixes.take(codes), "\x1f")


def role_columns(study: Study, table: Table) -> list[str]:
    """Those with a role other than a feature's, and the ids also as the table spells them."""
    ids = filter(None, [study.data.stay, study.data.patient])
    return [*map(table.spelling_of, ids), *study.role_columns]


def words_of(name: str) -> str:
    """In lower case and joined by single spaces, so that PatientID is 'patient id'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\W_]+", " ", fold(spaced)).strip()


def _keys(ids: pd.Series, sites: pd.Categorical | None) -> pd.Series:
    return ids if sites is None else pd.Series(within_sites(pa.array(ids), sites), dtype="str")


def _with_patient(study: Study, name: str, n_repeats: int, problems: Problems) -> Study:
    message = (
        f"'{name}' repeats in {{count:row}}, and was taken for the patient's id, so that no patient both trains and "
        "tests a model. To name another column, set 'data.patient'."
    )
    problems.warn(message, n_repeats, kind=Kind.ID, harm=Harm.NONE, column=name)
    features = {key: feature for key, feature in study.features.items() if fold(key) != fold(name)}
    return study.changed(data=study.data.model_copy(update={"patient": name}), features=features)


def _find_patient_column(table: Table, study: Study, purpose: Purpose) -> str | None:
    """Of the columns that are named like an id and repeat, that with the fewest different ids."""
    if purpose is Purpose.SCORE or any(events.layout == "meds" for events in study.data.events):
        return None
    model_inputs = () if purpose is Purpose.TRAIN else study.features
    taken = {fold(name) for name in (*role_columns(study, table), *model_inputs)}
    for pattern in (_PATIENT_NAME, _STAY_NAME):
        counts = {}
        for name in table.names:
            if fold(name) not in taken and pattern.search(words_of(name)) and (column := table.find(name)):
                ids = column.coded().identifiers()
                sizes = ids[~_are_placeholders(ids)].value_counts()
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


def _are_placeholders(ids: pd.Series) -> Mask:
    """Such as 0 or 'unknown', where far more rows have it than any real patient does."""
    sizes = ids.value_counts()
    commonest = sizes.index[:SMALLEST_GROUP]
    suspects = [key for key in commonest if fold(key) in MISSING_VALUES or _PLACEHOLDER.fullmatch(fold(key))]
    most = max(sizes.drop(suspects).head(1), default=0)
    return np.asarray(ids.isin([key for key in suspects if sizes[key] >= max(SMALLEST_GROUP, 3 * most)]))


def _is_numbered_by_site(
    name: str, ids: pd.Series, sites: pd.Categorical, table: Table, study: Study, purpose: Purpose, problems: Problems
) -> bool:
    """Some patients move between sites. When most of a site's seem to, their numbers may just coincide."""
    data = study.data
    if data.ids == "per_site" or (data.ids and data.patient):
        return data.ids == "per_site"
    visits = pd.DataFrame({"patient": ids, "site": sites}).dropna().drop_duplicates()
    is_shared = visits["patient"].duplicated(keep=False).groupby(visits["site"], observed=True)
    is_suspect = (is_shared.mean() > 0.5) & (is_shared.sum() >= SMALLEST_GROUP)
    # Taking two people for one would drop a first stay, or give one the other's readings.
    mixes_people = study.cohort.first_stay or any(events.patient or events.layout == "meds" for events in data.events)
    if not is_suspect.any() or (not mixes_people and _are_the_same_people(visits, table)):
        return False
    if mixes_people or (purpose is Purpose.TRAIN and data.patient):
        problems.add(
            f"Most ids in '{name}' at {listed(is_suspect.index[is_suspect], most=3)} occur at another site too. If "
            "each site numbers its own patients, paste into the study: data.ids: per_site. If they are the same "
            "people: data.ids: shared."
        )
    return True


def _are_the_same_people(visits: pd.DataFrame, table: Table) -> bool:
    """Whether the rows of one id at two sites agree in some column, such as sex, far more than those of two ids do."""
    # Ids that follow one another are the fair comparison, since they may have been given out by date.
    visits = visits.assign(length=visits["patient"].str.len()).sort_values(["length", "patient", "site"])
    is_again = visits["patient"].duplicated().to_numpy()
    here, there = visits.index[:-1][is_again[1:]], visits.index[is_again]
    sizes = visits["patient"].value_counts()
    for column in filter(None, map(table.find, table.names[:_COLUMNS_COMPARED])):
        codes, values = pd.factorize(pd.Series(column.text(), dtype="str"))
        if len(values) > 0.9 * len(sizes):  # it may be the id in another spelling
            continue
        alike = np.mean(codes[here] == codes[there])
        by_chance = np.mean(codes[here] == codes[np.roll(there, sizes.max())])
        error = np.sqrt((alike * (1 - alike) + by_chance * (1 - by_chance) + 1 / len(here)) / len(here))
        if alike - by_chance > max(_CERTAINTY * error, (1 - by_chance) / 4):
            return True
    return False
