"""What is amiss with the inputs of a model that ispec did not train, and that remembers no training rows.

The references are the levels that a formula names, the table's other sites, and the rows of a recalibration.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, InputError, Kind, listed
from ispec_tasks.data.cohort import PREDICTED, Cohort
from ispec_tasks.data.frames import Values, category_of
from ispec_tasks.data.quality import (
    Levels,
    Profile,
    compare_with_profile,
    count_levels,
    describe_columns,
    rows_by_site,
    screen_cohort,
)
from ispec_tasks.model.formula import Formula, level_key
from ispec_tasks.stats import Mask
from ispec_tasks.study import Feature

_COMMON = 0.05  # of the rows; a rarer label, such as 'other', does not stand for a level that a formula names


def refuse_faults(findings: Iterable[Finding]) -> None:
    if faults := [finding for finding in findings if finding.harm is Harm.HIGH]:
        raise InputError("\n".join(map(str, faults)))


def faults_between_sites(cohort: Cohort, features: Mapping[str, Feature]) -> Iterator[Finding]:
    """Another unit or coding of these inputs at some sites, as in training."""
    if len(cohort.site_names) < 2 or not features:
        return
    for found in screen_cohort(cohort, features)[1]:
        if found.harm is Harm.HIGH and found.sites and found.column in features:
            is_named = np.isin(cohort.site_names, found.sites)
            rows = is_named[cohort.site_codes]
            # The fewer sites are taken for the odd ones, but the model may share their unit.
            if _beats_a_constant(cohort, rows) and not _beats_a_constant(cohort, ~rows):
                others = np.array(cohort.site_names)[~is_named].tolist()
                cause = f"{found.cause} The model fails at {listed(others, most=4)}, so correct it there."
                found = replace(found, cause=cause, site=others[0], sites=others, remedy="")
            yield found


def _beats_a_constant(cohort: Cohort, rows: Mask) -> bool:
    predictions = cohort.frame[PREDICTED].to_numpy()
    rows = rows & ~np.isnan(predictions)
    outcomes = cohort.outcomes[rows]
    constant = np.full(len(outcomes), outcomes.sum() / max(len(outcomes), 1))
    return bool(cohort.kind.losses(outcomes, predictions[rows]).sum() < cohort.kind.losses(outcomes, constant).sum())


def require_same_units(
    profiles: Mapping[str, Profile], columns: Mapping[str, Values], sites: pd.Categorical | None
) -> None:
    """A conversion that a recalibrated model remembers would spoil a later table that does not need it."""
    for column in describe_columns(profiles, {}, {}, ()):
        name, values = column.name, columns[column.name]
        for rows in (np.arange(len(values)), *rows_by_site(sites, most=100).values()):
            if (found := compare_with_profile(column, values[rows], profiles[name])) and found.kind is Kind.UNIT:
                raise InputError(
                    f"'{name}' was converted as it was for the recalibration, and is now on another scale than it was "
                    f"then. State this table's factor. If it needs none, that is --set columns.{name}.times=1."
                )


def absent_levels(formula: Formula, columns: Mapping[str, Values], sites: pd.Categorical | None) -> Iterator[Finding]:
    """Patients may really lack a level. It is a fault if other labels stand in its place."""
    for name, named in formula.levels.items():
        spellings = {level_key(level): level for level in named}
        column = pd.Categorical(columns[name])
        labels = category_of(column.codes, [spellings.get(level_key(label), label) for label in column.categories])
        yield from _absent_everywhere(formula, name, count_levels(labels), list(spellings.values()))
        by_site = {site: count_levels(labels[rows]) for site, rows in rows_by_site(sites, most=100).items()}
        for level in spellings.values():
            if faulty := _replaced_at(level, by_site, named):
                cause = (
                    f"{formula.name} compares '{name}' with '{level}', and other labels stand in its place at "
                    f"{listed(faulty, most=4)}. Map them with 'columns.{name}.recode', or name them in the formula."
                )
                yield Finding(cause, Kind.CODING, Harm.HIGH, column=name, site=faulty[0], sites=faulty)


def _absent_everywhere(formula: Formula, name: str, counts: Mapping[str, int], named: list[str]) -> Iterator[Finding]:
    levels = Levels(counts, dict.fromkeys(named, (0.0, 1.0)), 0)
    if not levels.lacking or levels.total < ENOUGH_TO_DESCRIBE:
        return
    cause = (
        f"{formula.name} compares '{name}' with {listed(levels.lacking)}, which no row has. If the table spells that "
        f"otherwise, change the formula, or map its labels with 'columns.{name}.recode'."
    )
    common = [label for label in counts if counts[label] >= _COMMON * levels.total]
    are_codes = all(map(str.isdigit, counts)) and not any(map(str.isdigit, named))
    is_unlike = len(counts) == 2 or len(common) == 2 or are_codes
    is_misspelt = levels.suggest_recoding(by_shares=False)
    if is_misspelt or (is_unlike and len(levels.lacking) == len(named)):
        raise InputError(f"{cause} If it really does not occur here, name the levels that do.")
    yield Finding(cause, Kind.CODING, column=name)


def _replaced_at(level: str, by_site: Mapping[str, Mapping[str, int]], named: list[str]) -> list[str]:
    """The sites that lack it, and have labels that neither the formula nor any site with that level knows."""
    usual = pd.DataFrame([counts for counts in by_site.values() if level in counts]).sum()
    if usual.empty:
        return []
    shares = {str(label): (share, share) for label, share in (usual / usual.sum()).items()}
    compared = {site: Levels(counts, shares, int(usual.sum())) for site, counts in by_site.items()}
    lacking = {site: levels for site, levels in compared.items() if level in levels.lacking}
    return [
        site
        for site, levels in lacking.items()
        if levels.total >= ENOUGH_TO_DESCRIBE and levels.are_replaced
        if levels.unseen_to_name and set(levels.unseen).isdisjoint(named)
    ]
