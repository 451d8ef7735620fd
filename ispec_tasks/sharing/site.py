"""A hospital's side: from its table, and perhaps a request, to the file that it may send."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import Harm, InputError, Kind, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Prepared, build_cohort, read_stays
from ispec_tasks.data.quality import rounded
from ispec_tasks.execution.provenance import digest
from ispec_tasks.sharing.histograms import coarsen
from ispec_tasks.sharing.messages import HISTOGRAMS, MOMENTS, VALIDATION, Answer, Definition, Request, SiteFigures
from ispec_tasks.sharing.moments import measure_moments
from ispec_tasks.sharing.record import Record, row_keys
from ispec_tasks.sharing.scoring import Scorer
from ispec_tasks.study import IN_MEMORY, Site, Study

DEFAULT_MIN_PATIENTS = 10
_TO_TAKE_PART = 3  # times `min_patients`; with fewer, no column has a distribution to tell


@dataclass(frozen=True, repr=False)
class Shared:
    answer: Answer
    prepared: Prepared
    records: list[Record]
    reading: str  # a digest of the settings by which the table was read


def answer(study: Study, table: pa.Table | None, request: Request | None, name: str, *, never_sent: bool) -> Shared:
    """A table with several sites gives figures for each. With a `name`, it is that one site."""
    definition = Definition.of(study)
    if request and (difference := definition.difference_from(request.study)):
        raise InputError(f"The request is of another study: {difference}. Use the centre's study file.")
    prepared = _read(study, table, name)
    whole, reading = (
        prepared.cohort.by_real_site(),
        digest(study.model_dump(include={"columns", "features"}), study.data.missing),
    )
    sites, records = {}, []
    for code, site in enumerate(whole.site_names):
        if not (rows := whole.site_codes == code).any():
            continue
        cohort = whole.take(rows)
        cohort = replace(cohort, frame=cohort.frame.drop(columns=whole.site), site=None, timeline=None)
        records.append(record := Record(site, cohort))
        record.require_no_near_copy(never_sent=never_sent, is_a_sequel=request is not None)
        was_mended = _was_mended(site, record, request, reading)
        figures = _figures(site, _without_extreme_repeats(cohort), prepared, record, request)
        sites[site] = figures if figures.declines else figures.model_copy(update={"was_mended": was_mended})

    shared = {name for figures in sites.values() for name in figures.histograms}
    made = Answer(
        study=definition,
        exchange=request.exchange if request else 1,
        min_patients=min_patients(),
        is_binary=whole.is_binary,
        models=request.basis if request else "",
        sites=sites,
        inputs=prepared.inputs.keeping(shared),
    )
    return Shared(made, prepared, records, reading)


def _read(study: Study, table: pa.Table | None, name: str) -> Prepared:
    """A table with no site column goes by the name of its file, if that is the study, and else of its folder."""
    folder, source = Path(study.data.folder), Path(study.file or "")
    fallback = source.name.split(".")[0] if study.data.table == (source.name,) else folder.name
    if study.data.site_tables:
        here = {site: file for site, file in study.data.site_tables.items() if any(folder.glob(file))}
        study = study.changed(data=study.data.model_copy(update={"site_tables": here or study.data.site_tables}))
    study = study.changed(site=study.site or Site(column="site"), hospital=name)
    stays = read_stays(study, table)
    if stays.sites is None:
        if study.data.table == (IN_MEMORY,) and table is not None:
            raise InputError("The table has no site column, so give the hospital's name, as name=....")
        stays = read_stays(study.changed(hospital=fallback or "site"), table)
    return build_cohort(stays)


def _was_mended(site: str, record: Record, request: Request | None, reading: str) -> bool:
    """Whether the data differ from those of the site's last file. Only the mending of a fault may change them."""
    if request is None or request.data.get(site) == record.data:
        return False
    if site not in request.data:
        if known := [other for other, data in request.data.items() if data == record.data]:
            raise InputError(f"The centre knows these data as '{known[0]}', and not as '{site}'. Use that name.")
        return False
    has_new_settings = record.reading_of(request.data[site]) not in (None, reading)
    if request.exchange == MOMENTS and (site in request.faults or has_new_settings):
        return True
    raise InputError(
        f"The data of '{site}' have changed since its file of exchange {request.exchange - 1}. Use the same extract "
        "and settings as then. To go on with these data, as after a late mending, run 'ispec share' with no request, "
        "and have the centre use that file in place of this site's earlier ones."
    )


def _without_extreme_repeats(cohort: Cohort) -> Cohort:
    """Nobody counts for more rows than several others do, or she would stand out in every sum."""
    people = cohort.people
    if not people.repeat or people.n_patients < min_patients():
        return cohort
    most = np.sort(np.bincount(people.codes))[-min_patients()]
    turns = pd.Series(row_keys(cohort.frame)).groupby(people.codes).rank(method="first")
    return cohort.take(turns.to_numpy() <= most)


def _n_effective(cohort: Cohort) -> int:
    """A patient's rows count as one, and for less as far as those with many rows have the same outcome in each."""
    people, weights = cohort.people, cohort.outcome.weights
    totals = np.bincount(people.codes, weights)
    if_alike, of_means = (each.sum() ** 2 / (each @ each) for each in (totals, totals / np.bincount(people.codes)))
    errors = cohort.outcomes - np.average(cohort.outcomes, weights=weights)
    summed = np.bincount(people.codes, weights * errors)
    measured = rounded(weights.sum() * (weights @ errors**2) / max(summed @ summed, 1e-12), 2)
    return round(min(max(if_alike, measured), max(if_alike, of_means)))


def _figures(site: str, cohort: Cohort, prepared: Prepared, record: Record, request: Request | None) -> SiteFigures:
    people, exchange = cohort.people, request.exchange if request else HISTOGRAMS
    least = min_patients()
    if people.n_patients < _TO_TAKE_PART * least:
        return SiteFigures(declines=f"it has fewer than {_TO_TAKE_PART * least} patients")
    if not all(map(people.hide, cohort.kind.rows_by_class(cohort.outcomes))):
        return SiteFigures(declines=f"fewer than {least} of its patients have one of the outcomes")

    weights = cohort.outcome.weights
    if coarsen(cohort.outcomes, weights, people) is None:
        return SiteFigures(declines="too few of its patients have like outcomes")
    figures = SiteFigures(
        data=record.data,
        n_rows=cohort.n_rows,
        n_patients=people.n_patients,
        n_events=int(cohort.outcomes.sum()) if cohort.is_binary else 0,
        is_censored=cohort.is_censored,
        n_effective=_n_effective(cohort),
    )
    if request and exchange == VALIDATION:
        scorer = Scorer(site, cohort, prepared.inputs)
        for earlier in record.earlier_validations():
            scorer.score(earlier)
        return figures.model_copy(update={"validations": scorer.validate(request)})

    names = [cohort.target, *cohort.features]
    coarse = {name: found for name in names if (found := coarsen(cohort.frame[name].values, weights, people))}
    histograms = {name: histogram for name, (histogram, _) in coarse.items()}
    harmful = [finding for finding in prepared.audit.findings if finding.harm is Harm.HIGH and not finding.sites]
    # What lies far out in one site's feature may be usual at the others, and is pulled in anyway.
    harmful = [finding for finding in harmful if finding.kind is not Kind.EXTREME or finding.column == cohort.target]
    faults = {
        str(finding.column): finding.kind
        for finding in harmful
        if finding.column in histograms and finding.site in (None, site)
    }
    figures = figures.model_copy(update={"histograms": histograms, "faults": faults})
    if exchange == HISTOGRAMS:
        return figures
    values = {name: values for name, (_, values) in coarse.items()}
    moments = measure_moments(histograms, values, cohort.target, weights, people)
    if not any(name == cohort.target for name, _ in moments.terms):
        return SiteFigures(declines="a few of its patients would stand out by their outcomes")
    return figures.model_copy(update={"moments": moments})
