"""Refuse a bad setting or an absent column in a moment, from the files' headers, before anything slow starts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ispec_tasks.common import require_known
from ispec_tasks.data.frames import fold
from ispec_tasks.data.loading import Sources, data_files, event_columns, open_sources
from ispec_tasks.data.reading import Database, Problems, Source, looks_continuous, parse_numbers, spellings_of_an_id
from ispec_tasks.fitting import estimator_from_settings
from ispec_tasks.stats import BINARY, CONTINUOUS, OutcomeKind
from ispec_tasks.study import Study
from ispec_tasks.training.recipe import read_graph, require_protectable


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
    tables = [*sources.stays, *(source for joined in sources.joined for source in joined)]
    header = [name for source in tables for name in source.columns]
    shown = () if any(source.has_doubtful_header for source in tables) else header
    for setting, spellings in _needed_columns(study):
        if not any(source.find(name) for source in tables for name in spellings):
            problems.add(sources.stays[0].describe_absence(spellings[0], setting, shown))
    for absence in _absent_event_columns(study, sources):
        problems.add(absence)
    problems.raise_if_any()
    if shown and not (study.features_from_events and study.has_events):
        roles = filter(None, [study.target.column, study.site_column, study.baseline])
        known = [*(study.features or header), *study.planted, *roles]
        _require_known_variables(study, known)
        folded = {fold(name) for name in (*known, *(own for f in study.features.values() for own in f.sources))}
        unknown = [name for name, own in study.columns.items() if own.use and fold(name) not in folded]
        require_known(unknown, known, where="'columns'", what="feature")
    return sources.stays


def _needed_columns(study: Study) -> Iterator[tuple[str, Sequence[str]]]:
    """Each with the setting that names it, and the names that it may go by."""
    data, rules = study.data, study.cohort
    named = {
        "the target": study.target.column,
        "the site": None if data.site_tables else study.site_column,
        **{f"data.{role}": getattr(data, role) for role in ("admitted", "discharged")},
        "baseline": study.baseline,
        "time": study.time.column if study.time else None,
        "target.time": study.target.time,
        "cohort.age": None if rules.min_age is None else rules.age,
        "cohort.outcome_hours": rules.outcome_hours,
    }
    yield from ((setting, [name]) for setting, name in named.items() if name)
    yield from (
        ("subgroups", [name]) for name in study.subgroups if name not in study.features and not study.has_events
    )
    for role in ("stay", "patient"):
        if identifier := getattr(data, role):
            yield f"data.{role}", [identifier, *spellings_of_an_id(identifier)]
    yield from (("data.join", [join.key]) for join in data.join)
    for name, feature in study.features.items():
        if feature.use and not feature.summary:
            yield "the features", [*feature.sources, name]


def _absent_event_columns(study: Study, sources: Sources) -> Iterator[str]:
    for events, source in sources.events:
        for name in filter(None, [*event_columns(events, study).values(), events.unit]):
            if source.find(name) is None:
                yield source.describe_absence(name, "data.events")


def _require_known_variables(study: Study, known: Sequence[str]) -> None:
    folded = set(map(fold, known))
    specs = [name for spec in (study.named_habits, *study.specs.values()) for name in spec]
    for where, names in (("mutable", specs), ("knowledge", study.named_variables)):
        require_known([name for name in names if fold(name) not in folded], known, where=where)


def _kind_of_outcome(study: Study, stays: Sequence[Source]) -> OutcomeKind | None:
    """As stated, or as the first rows show it. None if neither tells."""
    target = study.target
    if target.type == "continuous":
        return CONTINUOUS
    if target.type or target.event or target.horizon or target.above is not None:
        return BINARY
    for source in stays:
        if (column := source.find(target.column)) and (first := next(iter(source.batches([column])), None)):
            numbers = parse_numbers(first.arrays[column], source, [*study.data.missing, *target.missing])
            return CONTINUOUS if looks_continuous(numbers.values) else BINARY
    return None
