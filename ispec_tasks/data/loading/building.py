"""Step 2: build each stay's features, apply the cohort rules, and keep an account of both."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import (
    MAX_SITES,
    Finding,
    Harm,
    InputError,
    Kind,
    Words,
    amount,
    listed,
    require_known,
    setting_line,
    worst_first,
)
from ispec_tasks.data.cohort import Cohort, Imputer, Timeline, find_families
from ispec_tasks.data.frames import Values, fold, is_category, require_within_limits
from ispec_tasks.data.loading.baseline import with_baseline
from ispec_tasks.data.loading.extract import read_extract
from ispec_tasks.data.loading.follow_up import at_horizon, require_even_follow_up, require_one_unit
from ispec_tasks.data.loading.readings import Collected, Readings, channels_of
from ispec_tasks.data.loading.rules import HAS_FOLLOW_UP, cohort_rules, doubts_about_rules, outcomes_known_at
from ispec_tasks.data.loading.stays import Extract, Purpose
from ispec_tasks.data.loading.subgroups import split_into_subgroups
from ispec_tasks.data.loading.summaries import pao2_over_fio2, summarise
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.data.reading import is_event_a_zero, label_key, parse_labels, rewrite_cells
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import Columns, Feature, Study

_SUSPICIOUS_SHARE = 0.5  # of a site's stays with implausible values
_NO_SITE = "(unknown)"
_SUMMARY_ROWS = ("(all)", "(others)", "(mean)", "(worst)", "(new)", "(next)")  # in the site's column of metrics.csv


@dataclass(frozen=True)
class Audit:
    """Counts only. This is all that reports and trackers learn about the reading of the data."""

    steps: tuple[tuple[str, int], ...]  # each rule, and the stays left after it
    implausible: Mapping[str, Mapping[str, int]]  # by feature and site
    carried_forward: Mapping[str, int]
    warnings: tuple[str, ...]  # the worst first
    notes: tuple[str, ...] = ()  # how something was read, where that is certain
    patient_column: str | None = None  # one that was taken for the patient's id, and that the study should name

    def with_findings(self, findings: Iterable[str]) -> Audit:
        every = worst_first([*self.warnings, *self.notes, *findings])
        warnings = tuple(finding for finding in every if finding.harm is not Harm.NONE)
        return replace(self, warnings=warnings, notes=tuple(every[len(warnings) :]))

    @property
    def findings(self) -> list[Finding]:
        return worst_first([*self.warnings, *self.notes])

    @property
    def leaks(self) -> list[str]:
        """The features that seem to give the outcome away."""
        return list(dict.fromkeys(own.column for own in self.findings if own.kind is Kind.LEAK and own.column))

    @property
    def findings_with_implausible(self) -> list[Finding]:
        counts = {name: sum(by_site.values()) for name, by_site in self.implausible.items()}
        outside = (
            Finding(
                f"'{name}' is implausible, and counts as missing, in {amount(count, 'value')}.",
                Kind.IMPLAUSIBLE, column=name, count=count,
            )
            for name, count in counts.items()
        )  # fmt: skip
        return worst_first([*self.findings, *outside])


@dataclass(frozen=True, repr=False)
class Prepared:
    """A cohort, with what must not travel with it to the workers, and the account of how it was made."""

    cohort: Cohort
    identifiers: pd.DataFrame  # the stay's, then the patient's, as far as the study names them
    audit: Audit
    columns: Columns
    failed_rule: pd.Series = field(default_factory=pd.Series)  # if it has every stay: the rule that each fails, or ""
    part: str = ""  # names the rows that are trained on, if that is not all
    rows: Integers | None = None  # of the cohort, in the stays table
    times: pd.Series | None = None  # as the file has them

    @property
    def inputs(self) -> Columns:
        return self.columns

    @property
    def frame(self) -> pd.DataFrame:
        return self.cohort.frame

    @property
    def findings(self) -> list[Finding]:
        return self.audit.findings_with_implausible

    @property
    def counts(self) -> list[str]:
        """The features that count readings."""
        return [name for name, feature in self.columns.features.items() if feature.summary == "count"]

    def imputed_table(self) -> pd.DataFrame:
        cohort = self.cohort
        filled = Imputer.fit(cohort.frame, cohort.site, min_rows=1).apply(cohort.frame)
        if cohort.is_binary:
            filled[cohort.target] = (cohort.outcomes != is_event_a_zero(self.columns.target)).astype(int)
        return pd.concat([self.identifiers, self.times, filled], axis=1)


def load(study: Study, table: pa.Table | None = None) -> Prepared:
    """A study's cohort. `table` stands in for its stays table."""
    return build_cohort(read_extract(study, table=table))


def build_stay_table(extract: Extract) -> Prepared:
    """Every stay in the order of the input, whether or not the rules keep it. It may have no outcome."""
    columns, failed_rule, audit = build_stay_columns(extract)
    frame = pd.DataFrame(columns, index=extract.identifiers.index, copy=False)
    site = None if extract.sites is None else extract.study.site_column
    cohort = Cohort(frame, extract.study.target.column, site, extract.is_binary, extract.people.codes)
    return Prepared(cohort, extract.identifiers, audit, _describe_columns(extract, cohort), failed_rule)


def build_stay_columns(extract: Extract) -> tuple[dict[str, Values], pd.Series, Audit]:
    """The columns of that table, the rule that each stay fails, and the account of both."""
    study, stays = extract.study, extract
    columns = dict(stays.columns)
    implausible, carried = dict(stays.implausible), dict[str, int]()
    warnings = [*extract.warnings, *doubts_about_rules(stays, study)]
    ordered = {channel: own.readings.in_order() for channel, own in extract.readings.items() if not channel.as_labels}
    by_source = {channel.source: len(extract.readings[channel].readings) - len(ordered[channel]) for channel in ordered}
    if repeats := sum(by_source.values()):
        cause = f"{amount(repeats, 'reading')} repeated another's stay, time and value exactly, and counted once."
        warnings.append(Finding(cause, count=repeats))
    has_window = _have_a_window(extract)
    for name, feature in study.features.items():
        if feature.summary and feature.type == "category":
            columns[name] = _last_label(
                [extract.readings[own] for own in channels_of(name, feature, study)], feature, stays
            )
        elif feature.summary:
            channels = channels_of(name, feature, study)
            readings = _combined([ordered[channel] for channel in channels.own])
            if channels.fio2:
                fio2 = _combined([ordered[channel] for channel in channels.fio2])
                readings = pao2_over_fio2(readings, fio2, feature.fio2_max_age_hours)
            warnings += _text_among_numbers(readings, feature, study)
            summarised = summarise(readings, feature, len(stays))
            columns[name] = np.where(has_window, summarised.values, np.nan)
            carried |= {name: summarised.n_carried} if summarised.n_carried else {}
            implausible[name] = np.concatenate([extract.readings[channel].implausible for channel in channels])
    columns = {name: columns[name] for name in study.features if name in columns} | columns
    for name in study.planted:
        columns[name] = _plant(name, study, stays)
        warnings.append(f"'{name}' is planted: it was simulated from the outcome, and is not a measurement.")
        if effects := study.planted_effects.get(name):
            columns |= _moved_by(name, effects, columns)
            warnings.append(f"The planted '{name}' was made to move {listed(effects)}, which are otherwise real.")
    if stays.outcomes is not None:
        columns[study.target.column] = stays.outcomes
    if stays.sites is not None and study.site is not None:
        columns[study.site.column] = stays.sites.array

    failed = np.full(len(stays), "", dtype=object)
    steps = [(f"{_words_of(extract).rows} read", len(stays))]
    for description, passes, needs, why in cohort_rules(stays, study.cohort, extract.purpose):
        failed[(failed == "") & ~passes] = description
        steps.append((description, int((failed == "").sum())))
        if needs and (lost := steps[-2][1] - steps[-1][1]):
            have, were = ("has", "was") if lost == 1 else ("have", "were")
            warnings.append(f"{amount(lost, _words_of(extract).row)} {have} no {needs}, and {were} left out.{why}")
    by_site = {name: _count_by_site(rows, stays) for name, rows in implausible.items() if len(rows)}
    warnings += _mostly_implausible(implausible, stays)
    audit = Audit(tuple(steps), by_site, carried, (), patient_column=extract.found_patient).with_findings(warnings)
    return columns, pd.Series(failed, dtype="str"), audit


def _have_a_window(extract: Extract) -> Mask:
    """Where its start is not known, neither is the count of its readings."""
    study = extract.study
    anchors = extract.predicted_at if study.looks_back else extract.admitted
    if anchors is None or any(events.time_unit for events in study.data.events):
        return np.ones(len(extract), dtype=bool)
    return np.asarray(~np.isnan(anchors))


def _describe_columns(extract: Extract, cohort: Cohort) -> Columns:
    study = extract.study
    features = {name: extract.checkboxes.get(name) or study.define(name) for name in cohort.features}
    for name in extract.units.keys() & features.keys():
        features[name] = features[name].model_copy(update={"unit": extract.units[name]})
    return Columns(
        target=study.target,
        site=study.site,
        features=features,
        flags=extract.flags,
        missing=study.data.missing,
        unreadable=study.data.unreadable,
        stay=study.data.stay,
        patient=study.data.patient,
        window_hours=study.cohort.window_hours,
        locf_max_age_hours=study.cohort.locf_max_age_hours,
        from_events=extract.from_events,
        subgroups=study.subgroups,
        time=study.time,
        looks_back=study.looks_back,
    )


def _words_of(extract: Extract) -> Words:
    study = extract.study
    environments = study.environments if extract.is_in_order else "sites"
    places = Words.noun_for(study.site_column or "hospital")
    site = {"sites": places, "periods": "period", "both": f"{places}-period"}[environments]
    ids = extract.patient_ids if extract.stay_ids is None else extract.stay_ids
    has_stays = extract.stay_ids is not None or study.has_events
    repeats = extract.predicted_at is not None and has_stays and ids is not None and bool(ids.duplicated().any())
    row, unit = "prediction" if repeats else "stay", "rows" if extract.people.repeat else "patients"
    return Words(site if extract.purpose is Purpose.TRAIN else places, row, unit)


def _last_label(variables: list[Collected], feature: Feature, stays: Extract) -> pd.Categorical:
    collected = Collected.concatenate(variables)
    positions = summarise(collected.readings.in_order(), feature, len(stays)).values
    cells = pa.array(collected.labels, pa.string()).take(pa.array(positions, from_pandas=True).cast(pa.int64()))
    if feature.recode or feature.recode_at:
        cells = rewrite_cells(cells, feature, None if stays.sites is None else stays.sites.array)
    return parse_labels(cells).array


def _text_among_numbers(readings: Readings, feature: Feature, study: Study) -> list[str]:
    """Said once for a variable, at its last value. In MEDS, an event with no number is nothing odd."""
    is_meds = any(events.layout == "meds" for events in study.data.events)
    if feature.summary != "last" or feature.unreadable != "missing" or is_meds:
        return []
    n_text = int(np.isnan(readings.values).sum())
    warning = f"{amount(n_text, 'reading')} of {listed(feature.sources)} held no number, and only counted."
    return [Finding(warning, Kind.TEXT, column=(feature.sources or [None])[0], count=n_text)] if n_text else []


def _combined(variables: list[Readings]) -> Readings:
    """Equal readings of two variables, such as two drains, are no repeat."""
    return variables[0] if len(variables) == 1 else Readings.concatenate(variables).in_order(keep_repeats=True)


def build_cohort(extract: Extract) -> Prepared:
    study, stays = extract.study, extract
    table = build_stay_table(extract)
    kept: Mask = (table.failed_rule == "").to_numpy()
    if extract.follow_up is not None:
        require_even_follow_up(extract, kept | (table.failed_rule == HAS_FOLLOW_UP).to_numpy())
    if kept.sum() < 2:
        steps = "; ".join(f"{count:,} {description}" for description, count in table.audit.steps)
        raise InputError(f"Too few stays are left: {steps}. Check the cohort rules and the columns that they use.")
    frame = table.frame[kept].reset_index(drop=True)
    frame = frame.assign(
        **{name: column.cat.remove_unused_categories() for name, column in frame.items() if is_category(column)}
    )
    site = study.site_column if stays.sites is not None else None
    if site is not None and frame[site].hasnans:  # only when evaluating, where such rows still count
        frame[site] = frame[site].cat.set_categories(dict.fromkeys([*frame[site].cat.categories, _NO_SITE]).keys())
        frame[site] = frame[site].fillna(_NO_SITE)
    patients = (
        np.arange(len(frame)) if stays.patient_ids is None else pd.factorize(stays.patient_ids[kept], sort=True)[0]
    )
    families = find_families(study, frame.columns) if extract.from_events else {}
    weights = None if extract.weights is None else extract.weights[kept]
    cohort = Cohort(frame, study.target.column, site, stays.is_binary, patients, families, weights=weights)
    grouping = {**dict(table.frame.items()), **stays.grouping}
    named = {name: cuts for name, cuts in study.subgroups.items() if name in grouping}
    cohort = replace(
        cohort, subgroups={n: split_into_subgroups(n, grouping[n][kept], cuts) for n, cuts in named.items()}
    )
    _require_usable_sites(cohort)
    cohort = _with_timeline(replace(cohort, words=_words_of(extract)), extract, kept)
    audit, rows, features = table.audit, np.flatnonzero(kept), table.columns.features
    if extract.baseline is not None:
        cohort, findings = with_baseline(cohort, extract.baseline[kept], study)
        audit = audit.with_findings(findings)
    if extract.follow_up is not None:
        is_competing = np.zeros(len(extract), dtype=bool) if extract.is_competing is None else extract.is_competing
        if not study.define(str(study.target.time)).times:
            require_one_unit(cohort, extract.follow_up[kept], study.target)
        cohort, is_known, findings = at_horizon(cohort, extract.follow_up[kept], is_competing[kept], study.target)
        rows, step = rows[is_known], ("followed to the event or the horizon", cohort.n_rows)
        audit = replace(audit, steps=(*audit.steps, step)).with_findings(findings)
    if extract.purpose is Purpose.TRAIN:
        _require_trainable(cohort, audit)
        _require_known_columns(study, cohort, features)
        screened = {**features, cohort.target: study.define(cohort.target)}
        cohort, findings = screen_cohort(cohort, screened, habits=[*study.named_habits, *study.planted])
        audit = audit.with_findings(findings)
        if not (has_outcome := ~np.isnan(cohort.outcomes)).all():
            cohort, rows = cohort.take(has_outcome), rows[has_outcome]
            audit = replace(audit, steps=(*audit.steps, ("with a possible outcome", cohort.n_rows)))
        cohort = _with_environments(cohort, study)
    times = None if extract.time_labels is None else extract.time_labels.iloc[rows].reset_index(drop=True)
    return Prepared(
        cohort, table.identifiers.iloc[rows].reset_index(drop=True), audit, table.columns, rows=rows, times=times
    )


def _require_usable_sites(cohort: Cohort) -> None:
    if len(cohort.site_names) > MAX_SITES:
        raise InputError(
            f"'{cohort.site}' has {len(cohort.site_names):,} sites; the limit is {MAX_SITES:,}. Use a coarser site, "
            "such as region."
        )
    if taken := [name for name in cohort.site_names if name in _SUMMARY_ROWS]:
        line = setting_line("site.names", {name: f"site {name.strip('()')}" for name in taken})
        raise InputError(
            f"No site can be called {listed(taken)}, as the summary rows of the metrics are. If those rows are totals, "
            f"remove them. Otherwise paste into the study: {line}"
        )


def _with_timeline(cohort: Cohort, extract: Extract, kept: Mask) -> Cohort:
    study = extract.study
    if study.time is None or extract.predicted_at is None or not extract.is_in_order:
        return cohort
    times, known_at = extract.predicted_at, outcomes_known_at(extract)
    sites = cohort.frame[cohort.site].array if cohort.site else None
    known_at = times if known_at is None else known_at
    timeline = Timeline.of(
        times[kept], known_at[kept], study.time.period, sites, to_train=extract.purpose is Purpose.TRAIN
    )
    return replace(cohort, timeline=timeline)


def _with_environments(cohort: Cohort, study: Study) -> Cohort:
    """Whatever is compared goes on as the cohort's sites."""
    if cohort.timeline is None or study.environments == "sites":
        return cohort
    periods, name = cohort.timeline.labels(), cohort.site or "period"
    if cohort.site is None and name in cohort.frame:
        raise InputError(
            "A column is called 'period', which is the name that the periods take. Rename it, or leave it out."
        )
    if study.environments == "both":
        periods = pd.Categorical(cohort.frame[name].astype(str) + " " + np.asarray(periods, dtype=str))
    if len(periods.categories) > MAX_SITES:
        raise InputError(
            f"'time.environments: {study.environments}' gives {len(periods.categories):,} environments; the limit is "
            f"{MAX_SITES:,}. Choose a longer 'time.period', a coarser site, or 'time.environments: sites'."
        )
    return replace(cohort, frame=cohort.frame.assign(**{name: periods}), site=name)


def _require_known_columns(study: Study, cohort: Cohort, features: Mapping[str, Feature]) -> None:
    """A remedy with a misspelt column or site would otherwise do nothing, in silence."""
    known = [
        *study.role_columns,
        *([] if study.cohort.min_age is None else [study.cohort.age]),
        *features,
        *(source for feature in features.values() for source in feature.sources),
    ]
    unknown = [name for name, own in study.columns.items() if own.use and fold(name) not in map(fold, known)]
    require_known(unknown, known, where="'columns'", what="feature")
    for name, feature in {**study.columns, **features}.items():
        by_site = [own for own in (feature.recorded_in, feature.times, feature.recode_at) if isinstance(own, dict)]
        sites = [site for own in by_site for site in own if label_key(site) not in map(label_key, cohort.site_names)]
        require_known(sites, cohort.site_names, where=f"'{name}'", what="site")


def _require_trainable(cohort: Cohort, audit: Audit) -> None:
    require_within_limits(cohort.frame, cohort.site)
    if not cohort.features:
        raise InputError(
            " ".join(["No column is left to use as a feature. Name some with --features.", *audit.warnings])
        )
    if np.ptp(cohort.outcomes) == 0:
        cause = f"'{cohort.target}' is the same for every stay, so there is nothing to predict. Check the target."
        causes = [own for own in audit.findings if own.column == cohort.target or own.startswith("Left out")]
        raise InputError(" ".join([cause, *causes]))


def keyed_uniforms(values: pd.DataFrame, key: str) -> Floats:
    """A number from 0 to 1 for each row that depends on the row and the key alone, on any machine."""
    rows = ("\x1f".join(map(str, row)).encode() for row in values.itertuples(index=False))
    secret = hashlib.sha256(key.encode()).digest()
    digests = b"".join(hashlib.blake2b(row, key=secret, digest_size=8).digest() for row in rows)
    return np.asarray(np.frombuffer(digests, dtype="<u8") / 2.0**64)


def _plant(name: str, study: Study, stays: Extract) -> Floats:
    """1 or 0, with the stated chances at the named sites and even chances elsewhere."""
    if stays.outcomes is None or stays.sites is None:
        return np.full(len(stays), np.nan)
    if not stays.is_binary:
        raise InputError(f"'planted.{name}' needs a binary target. Remove it.")
    require_known(study.planted[name], stays.sites.cat.categories, where=f"'planted.{name}'", what="site")
    chances = np.full(len(stays), 0.5)
    for site, stated in study.planted[name].items():
        chances = np.where(stays.sites == site, np.where(stays.outcomes == 1, stated.event, stated.no_event), chances)
    keys = pd.DataFrame({"key": range(len(stays)) if stays.stay_ids is None else stays.stay_ids})
    return (keyed_uniforms(keys, f"{name} {study.seed}") < chances).astype(float)


def _moved_by(name: str, effects: Mapping[str, float], columns: Mapping[str, Values]) -> dict[str, Floats]:
    """Each effect is added, in the column's own unit, where the planted variable is 1."""
    numbers = [other for other, values in columns.items() if not is_category(values) and other != name]
    require_known(effects, numbers, where=f"'planted_effects.{name}'", what="numeric feature")
    return {other: columns[other] + effect * columns[name] for other, effect in effects.items()}


def _count_by_site(rows: Integers, stays: Extract) -> dict[str, int]:
    if stays.sites is None:
        return {"all": len(rows)}
    return {site: int(count) for site, count in stays.sites.iloc[rows].value_counts(sort=False).items() if count}


def _mostly_implausible(implausible: Mapping[str, Integers], stays: Extract) -> list[str]:
    sizes = _count_by_site(np.arange(len(stays)), stays)
    return [
        Finding(
            f"'{name}' is outside its plausible range in most stays at '{site}'. Check its unit there.",
            Kind.UNIT,
            Harm.HIGH,
            column=name,
            site=site,
            sites=[site] if stays.sites is not None else [],
            count=count,
        )
        for name, rows in implausible.items()
        for site, count in _count_by_site(np.unique(rows), stays).items()
        if count > _SUSPICIOUS_SHARE * sizes[site] and count >= 10
    ]
