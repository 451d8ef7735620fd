"""The centre's cohort: every site's synthetic patients in one table, with the faults that show between the sites."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, InputError, Kind, Words, Workers, worst_first
from ispec_tasks.data.cohort import Cohort, find_families
from ispec_tasks.data.frames import as_category, fold, is_category, require_within_limits
from ispec_tasks.data.loading import Audit, Inputs, Prepared
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.sharing.faults import found_by_sites, other_names, other_unit_stated, read_as, too_few_to_relate
from ispec_tasks.sharing.labels import as_labels
from ispec_tasks.sharing.messages import SiteFigures
from ispec_tasks.sharing.moments import Moments
from ispec_tasks.sharing.roster import Entry
from ispec_tasks.sharing.synthetic import synthesise
from ispec_tasks.study import Feature, Site, Study

_MOST_CELLS = 4_000_000  # rows by terms. Fewer rows have the same moments, and only count as less evidence
_ROWS_PER_TERM = 4  # with fewer, no rows have those moments
_ROWS_TO_COMPARE = 2_000  # of each site, for its histograms
_FEW_CODES = 20
_MAY_BE_HIDDEN = 3  # times `min_patients`, that a site would be expected to have of a level
_SAME_SHARE = 3  # times; the most by which one level's share is taken to differ under two labels
_OF_ONE_SITE = ("times", "recode_at", "recorded_in")  # a site's own study may have these for itself alone


def synthetic_table(sites: Mapping[str, Entry], study: Study, workers: Workers, *, with_moments: bool) -> pd.DataFrame:
    """With the outcome and the site. Names and levels are spelt as the study, or else the largest site, spells them."""
    figures = {site: entry.figures for site, entry in sites.items()}
    widest = max(len(each.moments.terms) for each in figures.values())
    share = min(_MOST_CELLS / max(widest * sum(each.n_effective for each in figures.values()), 1), 1)
    jobs = []
    for site, each in figures.items():
        size = max(round(share * each.n_effective), _ROWS_PER_TERM * len(each.moments.terms))
        size = min(size if with_moments else _ROWS_TO_COMPARE, each.n_effective)
        moments = each.moments if with_moments else Moments()
        jobs.append((site, each, moments, sites[site].answer.inputs.target.column, size))
    frames = dict(zip(sites, workers.map("make synthetic patients", partial(_rows_of, study.seed), jobs), strict=True))

    by_size = sorted(sites, key=lambda site: -figures[site].n_rows)
    named = [study.target.column, *study.features, *study.named_variables, *(n for s in by_size for n in frames[s])]
    spellings = {fold(name): name for name in reversed(named)}
    columns: dict[str, dict[str, pd.Series]] = {}
    for site in by_size:
        for name, column in frames[site].items():
            columns.setdefault(spellings[fold(name)], {})[site] = column
    n_rows = {site: len(frames[site]) for site in by_size}
    table = pd.DataFrame({name: _joined(columns[name], sites, n_rows) for name in columns if _is_used(name, study)})
    labels = np.repeat(by_size, list(n_rows.values()))
    return table.assign(**{str(study.site_column): pd.Categorical(labels, sorted(sites))})


def _rows_of(seed: int, job: tuple[str, SiteFigures, Moments, str, int]) -> pd.DataFrame:
    site, figures, moments, target, n_rows = job
    left_out = figures.unrelated if moments.terms else ()  # they would pass for columns that predict nothing
    histograms = {name: histogram for name, histogram in figures.histograms.items() if name not in left_out}
    return synthesise(histograms, moments, target, n_rows, np.random.default_rng([seed, *site.encode()]))


def _is_used(name: str, study: Study) -> bool:
    is_listed = name in study.features or not study.features or study.features_from_events
    is_another = fold(name) in map(fold, study.role_columns)
    return name == study.target.column or (is_listed and not is_another and study.define(name).use)


def _joined(parts: Mapping[str, pd.Series], sites: Mapping[str, Entry], n_rows: Mapping[str, int]) -> pd.Series:
    """Labels at one site and codes at another are all labels, as in one table. Labels beside measurements are lost."""
    numbers = {site: part for site, part in parts.items() if not is_category(part)}
    is_number = len(numbers) == len(parts) or any(part.nunique() > _FEW_CODES for part in numbers.values())
    labels: dict[str, pd.Series] = {}
    for site in () if is_number else sorted(parts, key=numbers.__contains__):
        known = {label for earlier in labels.values() for label in earlier.dropna().unique()}
        labels[site] = as_labels(parts[site], sites[site].answer.inputs, known).astype(object)
    found = numbers if is_number else labels
    column = pd.concat(
        [found.get(site, pd.Series(np.nan, range(size))) for site, size in n_rows.items()], ignore_index=True
    )
    return column if is_number else as_category(column)


def _with_hidden_levels(cohort: Cohort, sites: Mapping[str, Entry]) -> Cohort:
    """A site names no level that few of its patients have. Lest that pass for another coding, it gets one row.

    A common level is taken to be hidden too if the site's own labels are far too many or too few to be in its place.
    """
    frame = cohort.frame.copy()
    for name in (name for name in cohort.features if is_category(frame[name])):
        shares = frame[name].value_counts(normalize=True)
        for site, entry in sites.items():
            here = frame.loc[cohort.sites == site, name].dropna()
            is_rare = shares * entry.figures.n_patients < _MAY_BE_HIDDEN * entry.answer.min_patients
            elsewhere = frame.loc[cohort.sites != site, name].dropna()
            in_own, in_lacking = (~here.isin(elsewhere)).mean(), (~elsewhere.isin(here)).mean()
            is_case_mix = in_own > 0 and max(in_own, in_lacking) > _SAME_SHARE * min(in_own, in_lacking)
            hidden = shares.index[(is_rare | is_case_mix) & ~shares.index.isin(here)][: len(here)]
            frame.loc[here.index[: len(hidden)], name] = hidden
    return replace(cohort, frame=frame)


def prepare(table: pd.DataFrame, sites: Mapping[str, Entry], notes: Iterable[Finding], study: Study) -> Prepared:
    """As `build_cohort` would leave it."""
    target, site = study.target.column, str(study.site_column)
    inputs = _inputs(sites, study, table.drop(columns=[target, site]))
    is_binary = next(iter(sites.values())).answer.is_binary
    families = find_families(study.changed(features=inputs.features), table.columns) if inputs.from_events else {}
    is_repeated = any(entry.figures.n_rows > entry.figures.n_patients for entry in sites.values())
    words = Words(
        Words.noun_for(site), "prediction" if inputs.looks_back else "stay", "rows" if is_repeated else "patients"
    )
    cohort = Cohort(table, target, site, is_binary, np.arange(len(table)), families, words=words)
    require_within_limits(table, site)
    if not cohort.features:
        raise InputError("The sites share no feature that the study uses. Check its 'features', and the sites' pages.")

    features = {name: _as_converted(name, feature, sites) for name, feature in inputs.features.items()}
    features[target] = study.define(target)
    screened, found = screen_cohort(_with_hidden_levels(cohort, sites), features, study.named_habits)
    stated = {name: finding for name in cohort.features if (finding := other_unit_stated(name, sites))}
    unrelated = {fold(name) for entry in sites.values() for name in entry.figures.unrelated}
    # Only what sets one site apart. The sites have looked for the rest in their real patients.
    apart = [finding for finding in found if finding.sites and finding.column not in stated]
    absent = [finding for finding in found if finding.kind is Kind.EMPTY and finding.site]
    absent = [finding for finding in absent if fold(str(finding.column)) not in unrelated]
    findings = [replace(finding, count=None) for finding in (*apart, *absent)]
    constant = {
        str(finding.column): screened.frame[finding.column] for finding in findings if finding.kind is Kind.CODE
    }
    findings += [*stated.values(), *found_by_sites(sites, table), *other_names(sites, table)]
    findings += [*too_few_to_relate(sites), *notes]
    n_rows = sum(entry.figures.n_rows for entry in sites.values())
    audit = Audit((("at the sites that took part, after the study's rules", n_rows),), findings=worst_first(findings))
    cohort = replace(cohort, frame=table.assign(**constant))
    return Prepared(cohort, inputs, audit, pd.DataFrame(index=table.index), np.arange(len(table)))


def _as_converted(name: str, feature: Feature, sites: Mapping[str, Entry]) -> Feature:
    """With the factors that are in the sites' figures. Those of the centre's study may not have reached them yet."""
    applied = {site: theirs.times for site, theirs in read_as(name, sites).items()}
    factors = {site: times.get(site) if isinstance(times, dict) else times for site, times in applied.items()}
    factors = {site: factor for site, factor in factors.items() if factor is not None}
    return feature if feature.times == 1 else feature.model_copy(update={"times": factors or None})


def _inputs(sites: Mapping[str, Entry], study: Study, table: pd.DataFrame) -> Inputs:
    """How the model reads new rows: as most sites read theirs, and as the centre's study says."""
    every = [entry.answer.inputs for entry in sorted(sites.values(), key=lambda entry: -entry.figures.n_rows)]
    features = {}
    for name in table:
        theirs = [
            feature for feature in read_as(name, sites).values() if not (feature.ticked and is_category(table[name]))
        ]
        usual = Counter(feature.model_dump_json(exclude=set(_OF_ONE_SITE)) for feature in theirs).most_common(1)
        feature = Feature.model_validate_json(usual[0][0]) if usual else Feature()
        stated = study.features.get(name, Feature())
        feature = feature.model_copy(update={key: getattr(stated, key) for key in stated.model_fields_set})
        features[name] = study.define(name, feature)
    kept = {key: {fold(name) for inputs in every for name in getattr(inputs, key)} for key in ("flags", "from_events")}
    marked = {key: tuple(name for name in table if fold(name) in kept[key]) for key in kept}
    marked["flags"] = tuple(name for name in marked["flags"] if not is_category(table[name]))
    site = Site(
        column=str(study.site_column),
        names={k: v for inputs in every if inputs.site for k, v in inputs.site.names.items()},
    )
    return every[0].model_copy(update={"target": study.target, "site": site, "features": features, **marked})
