"""Refuse a bad setting or an absent column in a moment, from the files' headers, before anything slow starts."""

from collections.abc import Iterator, Sequence
from itertools import chain

from ispec_tasks.common import require_known
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading import data_files, event_columns, open_sources
from ispec_tasks.data.reading import Database, Problems, Source, looks_continuous, spellings_of_an_id
from ispec_tasks.fitting import estimator_from_settings
from ispec_tasks.stability import read_graph, require_protectable
from ispec_tasks.stats import BINARY, CONTINUOUS, OutcomeKind
from ispec_tasks.study import Study


def precheck(study: Study) -> None:
    """What this passes may still be refused once the rows are read."""
    require_protectable(study.protection, is_trusted=study.search.procedure == "paper" or bool(study.discovery.graph))
    if study.discovery.graph:
        read_graph(study.discovery.graph, study.site_column)
    stays: Sequence[Source] = ()
    if study.data.has_queries:
        Database(study.data)
    elif not study.retraining.dvc_pull:  # the files may be yet to come
        data_files(study.data)
        stays = _check_headers(study.with_columns_applied()) if study.data.reader == "tables" else ()
    if kind := _kind_of_outcome(study, stays):
        estimator_from_settings(study.learner, kind)


def _check_headers(study: Study) -> Sequence[Source]:
    problems = Problems()
    sources = open_sources(study, problems)
    tables = list(chain(sources.stays, *sources.joined))
    header = [name for table in tables for name in table.columns]
    if any(table.has_doubtful_header for table in tables):
        header = []  # it may be a patient's row
    for setting, spellings in _needed_columns(study):
        if not any(table.find(name) for table in tables for name in spellings):
            problems.add(sources.stays[0].describe_absence(spellings[0], setting, header))
    for events, source in sources.events:
        for name in [*event_columns(events, study).values(), events.unit, events.available]:
            if name and source.find(name) is None:
                problems.add(source.describe_absence(name, "data.events"))
    problems.raise_if_any()
    if header and not (study.features_from_events and study.has_events):
        _require_known_variables(study, header)
    return sources.stays


def _needed_columns(study: Study) -> Iterator[tuple[str, Sequence[str]]]:
    """Each with the setting that names it, and the names that it may go by."""
    elsewhere = {"the site": study.data.site_tables, "time": study.makes_times, "baseline": study.has_events}
    for setting, name in study.roles.items():
        if setting in ("data.stay", "data.patient"):
            yield setting, [name, *spellings_of_an_id(name)]
        elif not elsewhere.get(setting):
            yield setting, [name]
    if study.cohort.min_age is not None:
        yield "cohort.age", [study.cohort.age]
    if not study.has_events:
        yield from (("subgroups", [name]) for name in study.subgroups if name not in study.features)
    yield from (("data.join", [join.key]) for join in study.data.join)
    for name, feature in study.features.items():
        if feature.use and not feature.summary:
            yield "the features", [*feature.sources, name]


def _require_known_variables(study: Study, header: Sequence[str]) -> None:
    roles = filter(None, [study.target.column, study.site_column, study.baseline])
    known = [*(study.features or header), *study.renamed.values(), *study.planted, *roles]
    folded = set(map(fold, known))
    habits = chain(study.named_habits, *study.specs.values())
    for where, names in (("mutable", habits), ("knowledge", study.named_variables)):
        require_known([name for name in names if fold(name) not in folded], known, where=where)
    folded |= {fold(name) for feature in study.features.values() for name in feature.sources}
    unknown = [name for name, column in study.columns.items() if column.use and fold(name) not in folded]
    require_known(unknown, known, where="'columns'", what="feature")


def _kind_of_outcome(study: Study, stays: Sequence[Source]) -> OutcomeKind | None:
    """As stated, or as the first rows show it. None if neither tells."""
    target = study.target
    if target.type == "continuous":
        return CONTINUOUS
    if target.type or target.event or target.horizon or target.within_hours or target.above is not None:
        return BINARY
    for source in stays:
        if (column := source.find(target.column)) and (first := next(iter(source.batches([column])), None)):
            numbers = first.column(column).numbers([*study.data.missing, *target.missing])
            return CONTINUOUS if looks_continuous(numbers.values) else BINARY
    return None
