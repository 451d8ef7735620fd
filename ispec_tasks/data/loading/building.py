"""From the stays as they were read to the cohort: those that pass the rules, with their outcomes and screened."""

import ctypes
import platform
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import MAX_SITES, Finding, InputError, Kind, listed, require_known, setting_line, worst_first
from ispec_tasks.data.cohort import Cohort, Timeline, find_families, impute
from ispec_tasks.data.frames import Values, as_category, fold, is_category, require_within_limits
from ispec_tasks.data.loading.faults import columns_concerned, set_aside, with_baseline
from ispec_tasks.data.loading.files import read_study
from ispec_tasks.data.loading.follow_up import at_horizon, require_even_follow_up
from ispec_tasks.data.loading.inputs import Inputs
from ispec_tasks.data.loading.prediction_times import monitoring_of
from ispec_tasks.data.loading.rules import HAS_FOLLOW_UP, outcomes_known_at
from ispec_tasks.data.loading.stays import Audit, Purpose, Stays
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.data.reading import Problems, are_empty, as_source, is_event_a_zero, label_key
from ispec_tasks.stats import Floats, Integers
from ispec_tasks.study import Study

_SUMMARY_ROWS = ("(all)", "(others)", "(mean)", "(worst)", "(new)", "(next)")  # in the site's column of metrics.csv
_MOST_SUBGROUPS = 20  # more would each be too small to judge, and too many to read


@dataclass(frozen=True, repr=False)
class Prepared:
    """A cohort, with what must not travel with it to the workers, and the account of how it was made."""

    cohort: Cohort
    inputs: Inputs
    audit: Audit
    identifiers: pd.DataFrame  # the stay's, then the patient's, as far as the study names them
    rows: Integers  # of the cohort, in the stays table
    times: pd.Series | None = None  # as the file spells them
    left_out: Mapping[str, Kind] = field(default_factory=dict)  # the features set aside whole, and their faults
    part: str = ""  # names the rows that are trained on, if that is not all

    @property
    def frame(self) -> pd.DataFrame:
        return self.cohort.frame

    @property
    def findings(self) -> list[Finding]:
        return self.audit.findings_with_implausible

    @property
    def counts(self) -> list[str]:
        """The features that count readings."""
        return [name for name, feature in self.inputs.features.items() if feature.summary == "count"]

    def by_table_row(self, values: Floats, table: pa.Table | None) -> pd.Series:
        """`values` are of the cohort. With the `table` that was read, each of its rows gets one, or NaN if left out.

        Otherwise they go by their ids and times, or failing those by their positions among the rows that were read.
        """
        if table is None:
            keys = pd.concat([self.identifiers, self.times], axis=1)
            return pd.Series(values, self.rows if self.identifiers.empty else keys.set_index(list(keys)).index)
        was_read = np.ones(table.num_rows, dtype=bool)
        if self.audit.steps[0][1] < table.num_rows:  # reading skips a row with no value at all
            was_read = ~np.all([are_empty(column.combine_chunks(), words=[""]) for column in table.columns], axis=0)
        return pd.Series(values, np.flatnonzero(was_read)[self.rows]).reindex(range(table.num_rows))

    def imputed_table(self) -> pd.DataFrame:
        cohort = self.cohort
        filled = impute(cohort.frame, cohort.site)
        if cohort.is_binary:
            filled[cohort.target] = (cohort.outcomes != is_event_a_zero(self.inputs.target)).astype(int)
        return pd.concat([self.identifiers, self.times, filled], axis=1)


def load(study: Study, table: pa.Table | None = None) -> Prepared:
    """A study's cohort, with all its features, faulty or not. `table` stands in for its stays table."""
    return build_cohort(read_stays(study, table))


def read_stays(
    study: Study, table: pa.Table | None = None, levels: Mapping[str, Collection[str]] | None = None
) -> Stays:
    """Every stay of a study, for training. `levels` are the labels of each category that stay exactly as they are."""
    source = None if table is None else as_source(table)
    stays = read_study(study.with_columns_applied(), Purpose.TRAIN, Problems(), source, levels)
    _release_memory()
    return stays


def _release_memory() -> None:
    """The raw cells took far more than the cohort does, and both allocators would keep that from the workers."""
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def build_cohort(stays: Stays, habits: tuple[str, ...] | None = None) -> Prepared:
    """`habits` stand in for the study's. A count that is one leaves its family, and sites may differ in it."""
    study = stays.study if habits is None else stays.study.changed(mutable=habits)
    kept, inputs, audit = stays.kept(), Inputs.of(stays), stays.audit
    if stays.follow_up is not None:
        require_even_follow_up(stays.kept(HAS_FOLLOW_UP))
    if len(kept) < (2 if study.has_all_sites else 1):
        steps = "; ".join(f"{count:,} {description}" for description, count in audit.steps)
        raise InputError(f"Too few stays are left: {steps}. Check the cohort rules and the columns that they use.")
    cohort, rows = replace(_as_cohort(kept, study), words=stays.words), kept.rows
    if kept.baseline is not None:
        cohort, findings = with_baseline(cohort, kept.baseline, study)
        audit = audit.with_findings(findings)
    if kept.follow_up is not None:
        cohort, is_known, findings = at_horizon(cohort, kept)
        rows = rows[is_known]
        audit = audit.with_findings(findings).with_step("followed to the event or the horizon", cohort.n_rows)
    # One hospital with too few outcomes stops nothing. It declines to share.
    if stays.purpose is Purpose.TRAIN and (study.has_all_sites or np.ptp(cohort.outcomes) > 0):
        _require_trainable(cohort, audit)
        if study.has_all_sites:
            _require_known_columns(study, cohort, inputs)
        features = {**inputs.features, cohort.target: study.define(cohort.target)}
        cohort, findings = screen_cohort(cohort, features, habits=[*study.named_habits, *study.planted])
        audit = audit.with_findings(findings)
        if not (has_outcome := ~np.isnan(cohort.outcomes)).all():
            cohort, rows = cohort.take(has_outcome), rows[has_outcome]
            audit = audit.with_step("with a possible outcome", cohort.n_rows)
        cohort = _with_environments(cohort, study)
    times = None if stays.time_labels is None else stays.time_labels.iloc[rows].reset_index(drop=True)
    return Prepared(cohort, inputs, audit, stays.identifiers.iloc[rows].reset_index(drop=True), rows, times)


def set_aside_faults(prepared: Prepared, kept: Collection[str] = ()) -> Prepared:
    """A column that is `kept` is never left out whole. Its finding then stays harmful, and withholds the model."""
    cohort, findings, left_out = set_aside(prepared.cohort, prepared.audit.findings, prepared.counts, kept)
    inputs = prepared.inputs.keeping(prepared.inputs.features.keys() - left_out.keys())
    audit = replace(prepared.audit, findings=worst_first(findings))
    return replace(prepared, cohort=cohort, inputs=inputs, audit=audit, left_out=left_out)


def unused_at(prepared: Prepared) -> dict[str, tuple[str, ...]]:
    """For each feature, the sites whose values were set aside."""
    found: dict[str, tuple[str, ...]] = {}
    for finding in prepared.audit.findings:
        if finding.is_set_aside and finding.sites:
            for name in columns_concerned(finding, prepared.cohort, prepared.counts):
                found[name] = (*found.get(name, ()), *finding.sites)
    return found


def _as_cohort(stays: Stays, study: Study) -> Cohort:
    frame, site = stays.frame, None if stays.sites is None else study.site_column
    if stays.sites is not None and site is not None:
        _require_usable_sites(site, list(stays.sites.categories))
        if stays.sites.isna().any():  # only when evaluating, where such rows still count
            frame = frame.assign(**{site: _with_missing_as(stays.sites, "(unknown)")})
    patients = np.arange(len(stays)) if stays.patient_ids is None else pd.factorize(stays.patient_ids, sort=True)[0]
    columns = {**stays.columns, **stays.subgroup_columns}
    subgroups = {name: cuts for name, cuts in study.subgroups.items() if name in columns}
    timeline = None
    if study.time and stays.predicted_at is not None and stays.is_in_order:
        times, known_at = stays.predicted_at, outcomes_known_at(stays)
        known_at = times if known_at is None else known_at
        sites = frame[site].array if site else None
        timeline = Timeline.of(times, known_at, study.time.period, sites, to_train=stays.purpose is Purpose.TRAIN)
    return Cohort(
        frame,
        study.target.column,
        site,
        stays.is_binary,
        patients,
        families=find_families(study, frame.columns) if stays.from_events else {},
        subgroups={name: _subgroups(name, columns[name], cuts) for name, cuts in subgroups.items()},
        weights=stays.weights,
        timeline=timeline,
        monitoring=monitoring_of(stays) if stays.follow_up is None else None,  # censoring weighs rows, and not stays
    )


def _subgroups(name: str, values: Values, cuts: Sequence[float]) -> pd.Categorical:
    """A column's levels, or bands of its values. Each cut is the lowest value of a band.

    >>> list(_subgroups("age", np.array([40, 65, 80, np.nan]), [65, 80]))
    ['under 65', '65 to under 80', '80 or more', 'not recorded']
    """
    if cuts and is_category(values):
        raise InputError(f"'subgroups.{name}' has cuts, but '{name}' is a category. Name it without any.")
    if ends := sorted(set(cuts)):
        between = [f"{low:g} to under {high:g}" for low, high in pairwise(ends)]
        labels = [f"under {ends[0]:g}", *between, f"{ends[-1]:g} or more"]
        groups = pd.cut(values, [-np.inf, *ends, np.inf], right=False, labels=labels, ordered=False)
        groups = groups.set_categories(labels)
    else:
        groups = as_category(pd.Series(values)).array
    if len(groups.categories) > _MOST_SUBGROUPS:
        raise InputError(
            f"'subgroups' names '{name}', which has {len(groups.categories):,} values. If it is a number, give the "
            f"cuts between its bands, such as 'subgroups: {{{name}: [65, 80]}}'. Otherwise group its levels first."
        )
    return _with_missing_as(groups, "not recorded")


def _with_missing_as(values: pd.Categorical, label: str) -> pd.Categorical:
    return values.set_categories(list(dict.fromkeys([*values.categories, label]))).fillna(label)


def _with_environments(cohort: Cohort, study: Study) -> Cohort:
    """Whatever is compared goes on as the cohort's sites."""
    if cohort.timeline is None or study.environments == "sites":
        return cohort
    periods, name = cohort.timeline.labels(), cohort.site or "period"
    if cohort.site is None and name in cohort.frame:
        raise InputError("A column is called 'period', which is the name that the periods take. Rename it, or drop it.")
    if study.environments == "both":
        periods = pd.Categorical(cohort.frame[name].astype(str) + " " + np.asarray(periods, dtype=str))
    if len(periods.categories) > MAX_SITES:
        raise InputError(
            f"'time.environments: {study.environments}' gives {len(periods.categories):,} environments; the limit is "
            f"{MAX_SITES:,}. Choose a longer 'time.period', a coarser site, or 'time.environments: sites'."
        )
    return replace(cohort, frame=cohort.frame.assign(**{name: periods}), site=name)


def _require_usable_sites(column: str, sites: Sequence[str]) -> None:
    if len(sites) > MAX_SITES:
        cause = f"'{column}' has {len(sites):,} sites; the limit is {MAX_SITES:,}."
        raise InputError(f"{cause} Use a coarser site, such as region.")
    if taken := [name for name in sites if name in _SUMMARY_ROWS]:
        line = setting_line("site.names", {name: f"site {name.strip('()')}" for name in taken})
        raise InputError(
            f"No site can be called {listed(taken)}, as the summary rows of the metrics are. If those rows are totals, "
            f"remove them. Otherwise paste into the study: {line}"
        )


def _require_trainable(cohort: Cohort, audit: Audit) -> None:
    require_within_limits(cohort.frame, cohort.site)
    if not cohort.features:
        cause = "No column is left to use as a feature. Name some with --features."
        raise InputError(" ".join([cause, *map(str, audit.warnings)]))
    if np.ptp(cohort.outcomes) == 0:
        cause = f"'{cohort.target}' is the same for every stay, so there is nothing to predict. Check the target."
        related = [f for f in audit.findings if f.column == cohort.target or f.cause.startswith("Left out")]
        raise InputError(" ".join([cause, *map(str, related)]))


def _require_known_columns(study: Study, cohort: Cohort, inputs: Inputs) -> None:
    """A remedy with a misspelt column or site would otherwise do nothing, in silence."""
    known = [*study.role_columns, *inputs.features]
    known += [source for feature in inputs.features.values() for source in feature.sources]
    known += [] if study.cohort.min_age is None else [study.cohort.age]
    unknown = [name for name, stated in study.columns.items() if stated.use and fold(name) not in map(fold, known)]
    require_known(unknown, known, where="'columns'", what="feature")
    sites = {label_key(site) for site in cohort.site_names}
    for name, feature in {**study.columns, **inputs.features}.items():
        for setting in (feature.recorded_in, feature.times, feature.recode_at):
            unknown = [site for site in setting if label_key(site) not in sites] if isinstance(setting, dict) else []
            require_known(unknown, cohort.site_names, where=f"'{name}'", what="site")
