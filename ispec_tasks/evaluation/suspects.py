"""Inputs that are in doubt at a site because they are unlike those of training, or else those of the other sites.

The diagnosis needs none of this. But one test of an input that was singled out beforehand is surer than a search.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind
from ispec_tasks.data.cohort import Cohort, members_of
from ispec_tasks.data.frames import values_by_name, with_columns
from ispec_tasks.data.quality import SHARES, Likeness, Profile, profile_columns, rounded
from ispec_tasks.evaluation.diagnosis import Background, parts_to_diagnose
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.local_fit import LocalFit, mean_loss
from ispec_tasks.evaluation.worst_subgroup import column_quantiles
from ispec_tasks.model import Model, inspect_rows
from ispec_tasks.stats import Answer, Floats, above, mean_of

Parts = Mapping[Group, Sequence[str]]

_ANOTHER_SCALE = 1.7  # times the typical site's range between the quartiles
_SHARE_IN_DOUBT, _SHARE_FAULTY, _MOST_CODES = 0.02, 0.2, 2  # of a site's rows, whose value is impossible
_DECILES = (SHARES >= 0.1) & (SHARES <= 0.9)
_LEAST_FACTOR = 1.15
_BEYOND_THE_SITES = 1.1  # times the median at the nearest training site
_MISFIT = 0.25  # the share of a difference that a factor may leave unexplained, in the deciles and in the loss
_FEWEST_VALUES, _FEWEST_DECILES = 100, 4  # patients here, and different deciles in training
_MOST_TRIED = 3  # inputs at a site, for each of which the model is run again


def against_other_sites(cohort: Cohort) -> Background:
    """For a model that remembers nothing of its training."""
    parts = parts_to_diagnose(cohort)
    if len(parts) < 2 or not cohort.features:
        return Background()
    profiles = profile_columns(cohort, cohort.features)
    suspected = _broken_relations(Likeness.of(cohort, cohort.features, profiles), cohort.frame, profiles, parts, ())
    numbers = cohort.frame[cohort.features].select_dtypes("number")
    values = numbers.to_numpy(dtype=float)
    ranges = pd.DataFrame([np.ptp(column_quantiles(values[site.rows], (0.25, 0.75)), axis=0) for site in parts])
    ratios = (ranges / ranges.median()).to_numpy()
    is_unusual = np.isfinite(ratios) & (ratios > 0) & ((ratios > _ANOTHER_SCALE) | (ratios < 1 / _ANOTHER_SCALE))
    for site, columns in zip(parts, is_unusual, strict=True):
        suspected[site.name] += numbers.columns[columns].tolist()
    return Background(suspected)


def against_training(
    model: Model, cohort: Cohort, predictions: Floats, findings: Sequence[Finding]
) -> tuple[Background, list[Finding]]:
    """For a model of ours. The findings come back with each fault's sites, and with further faults."""
    parts, frame = parts_to_diagnose(cohort), model.tidy_features(cohort.frame)
    findings = [_placed(model, frame, parts, finding) for finding in findings]
    mutable, habits = members_of(model.estimand.mutable, model.families), _habits_of(model)
    # A change in a habit is no news to a model that is fully protected against it.
    watched = frame if model.is_partly_protected else frame.drop(columns=habits, errors="ignore")
    suspected = _broken_relations(model.record.likeness, watched, model.record.profiles, parts, mutable)

    faults = [finding for finding in findings if finding.harm is Harm.HIGH]
    vouched_for = {found.column for found in findings if found.kind is Kind.UNIT and found.harm is Harm.NONE}
    inputs = [name for name in model.input_names if name not in vouched_for]
    measured = [name for name in inputs if name in model.record.profiles and name not in mutable]
    profiles = {name: model.record.profiles[name] for name in measured if model.record.profiles[name].sizes}
    values = frame[list(profiles)].to_numpy(dtype=float)
    impossible = model.impossible(values_by_name(frame[inputs]))
    for site, names in parts.items():
        faulty = {fault.column for fault in faults if not fault.sites or set(names) & set(fault.sites)}
        lost = {name: frame[name].to_numpy()[site.rows][rows[site.rows]] for name, rows in impossible.items()}
        lost = {name: some for name, some in lost.items() if len(some) > _SHARE_IN_DOUBT * site.n_rows}
        suspected[site.name] += list(lost)
        found = [fault for fault in _mostly_lost(lost, site.n_rows) if fault.column not in faulty]
        if not faulty and not found:
            factors = _factors(values[site.rows[site.people.one_row_each()]], profiles)
            found += _confirmed_factor(model, site, predictions, factors, among=len(parts))
        where = f"At '{site.name}': " if len(parts) > 1 else ""
        findings += [replace(fault, cause=where + fault.cause, sites=names) for fault in found]
    is_as_trained = not (model.adaptation or model.recalibration or model.record.restriction)
    spread = model.record.spread if is_as_trained else None
    return Background(suspected, habits, spread, may_neglect=bool(habits)), findings


def _habits_of(model: Model) -> list[str]:
    """Those that it is protected against at all."""
    levels = model.record.protection.by_habit if model.record.protection else {}
    return members_of([name for name in model.mutable if levels.get(name, 1) > 0], model.families)


def _broken_relations(
    likeness: Likeness | None,
    frame: pd.DataFrame,
    profiles: Mapping[str, Profile],
    parts: Parts,
    habits: Collection[str],
) -> dict[str, list[str]]:
    if likeness is None:
        return {site.name: [] for site in parts}
    rows = [site.rows[site.people.one_row_each()] for site in parts]
    found = likeness.broken_relations(frame, profiles, rows, habits)
    return {site.name: list(names) for site, names in zip(parts, found, strict=True)}


def _placed(model: Model, frame: pd.DataFrame, parts: Parts, finding: Finding) -> Finding:
    """A fault that shows in the whole table may be that of one site, and one that names a site that of several."""
    if finding.harm is not Harm.HIGH or finding.column not in model.input_names:
        return finding
    sites = [finding.site] if finding.site else []
    for site, names in parts.items() if len(parts) > 1 else ():
        if inspect_rows(model, values_by_name(frame[[finding.column]].iloc[site.rows]), {}, site.people).faults:
            sites += names
    return replace(finding, sites=list(dict.fromkeys(sites)))


def _mostly_lost(lost: Mapping[str, Floats], n_rows: int) -> Iterator[Finding]:
    """Scoring takes impossible values for missing, which suits a code for unknown. Many different ones are no code."""
    for name, values in lost.items():
        if len(values) > _SHARE_FAULTY * n_rows and len(np.unique(values)) > _MOST_CODES:
            cause = (
                f"In {len(values) / n_rows:.0%} of the rows '{name}' has a value that it could not have in training, "
                "and was scored as missing. Check its sign, its unit and its coding."
            )
            yield Finding(cause, Kind.EXTREME, Harm.HIGH, column=name)


def _factors(values: Floats, profiles: Mapping[str, Profile]) -> dict[str, float]:
    """The measurements that are those of training times some factor, and smaller or larger than at any training site.

    A factor under two passes the checks of the data, since sicker patients could explain it.
    """
    factors, deciles = {}, column_quantiles(values, SHARES[_DECILES])
    for (name, profile), column, here in zip(profiles.items(), values.T, deciles.T, strict=True):
        usual = np.array(profile.quantiles)[_DECILES]
        if np.isfinite(column).sum() < _FEWEST_VALUES or len(set(usual)) < _FEWEST_DECILES:
            continue
        factor = float(here @ usual / (usual @ usual))
        if factor <= 0 or 1 / _LEAST_FACTOR < factor < _LEAST_FACTOR:
            continue
        smallest, largest = (size.middle for size in profile.sizes)
        middle = np.nanmedian(np.abs(column[column != 0]))
        is_usual = smallest / _BEYOND_THE_SITES < middle < largest * _BEYOND_THE_SITES
        if not is_usual and np.linalg.norm(here - factor * usual) < _MISFIT * np.linalg.norm(here - usual):
            factors[name] = factor
    return dict(sorted(factors.items(), key=lambda item: -abs(np.log(item[1])))[:_MOST_TRIED])


def _confirmed_factor(
    model: Model, site: Group, predictions: Floats, factors: dict[str, float], among: int
) -> Iterator[Finding]:
    """If the patients really differ, undoing a factor spoils the predictions. If the unit does, it corrects them."""
    if not factors:
        return
    kind, frame, predictions = model.kind, site.cohort.frame.iloc[site.rows], predictions[site.rows]
    loss = mean_loss(site, predictions)
    of_the_level = max(loss - LocalFit.of(site, offset=kind.to_scores(predictions)).loss, 0.0)
    for name, factor in factors.items():
        corrected = model.predict(with_columns(frame, {name: frame[name] / factor}))
        change = kind.to_scores(corrected) - kind.to_scores(predictions)
        agreement = site.interval(mean_of((site.outcomes - predictions) * change, weights=site.weights))
        # A level that is off for another reason would be corrected only in part, or at a cost to the ranking.
        does_all = loss - mean_loss(site, corrected) > (1 - _MISFIT) * of_the_level
        if does_all and above(agreement, 0, among=among) is Answer.PASS:
            cause = (
                f"'{name}' is about {rounded(factor, 2):g} times as large as in training, and dividing it by that "
                "corrects the predictions. Check its unit, and convert it with the column's 'times'."
            )
            yield Finding(cause, Kind.UNIT, Harm.HIGH, column=name)
            return
