"""compare."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ispec_flows.commands.launching import prefect_ready
from ispec_flows.commands.studies import checked_study, require_place
from ispec_tasks.common import InputError, TrackingUnavailable, layouts, log

if TYPE_CHECKING:
    from ispec_tasks.results.of_a_comparison import Compared


def compare(
    variants: list[str], table: Path | None, overrides: list[str], out: Path, trusted: Sequence[str], *, local: bool
) -> None:
    from ispec_tasks import comparisons, new_site

    named = comparisons.name_variants(variants)
    if any(comparisons.is_a_study(own) != (table is None) for own in variants):
        raise InputError("Name either study files, or else models with --table, the patients to score them on.")
    if table is None:
        compared = _of_studies(named, overrides, out, local=local)
        compared.save(out)
    else:
        models = {name: new_site.open_model(own, trusted) for name, own in named.items()}
        compared = comparisons.compare(models, table, out, track=False, settings=overrides, progress=False)
    print(f"\n{compared}\nReport: {out / 'report.html'}")

    from ispec_tasks.tracking.recording import log_comparison

    try:
        print(f"MLflow: run {log_comparison(compared.details, out).run_id} (see it with 'ispec ui')")
    except TrackingUnavailable as error:
        raise TrackingUnavailable(f"{error} The results are complete, and were kept in {out}.") from None


def _of_studies(files: Mapping[str, str], overrides: list[str], out: Path, *, local: bool) -> Compared:
    from ispec_tasks.comparisons import compare_studies
    from ispec_tasks.execution.cache import cached
    from ispec_tasks.execution.runner import Runner
    from ispec_tasks.execution.workers import local_workers
    from ispec_tasks.pipeline import Pipeline

    studies = {name: checked_study(Path(file), overrides) for name, file in files.items()}
    for study in studies.values():
        require_place(out, layouts.COMPARISON, study)
    log.info("Comparing %s", ", ".join(studies))
    if local:
        with local_workers(next(iter(studies.values())).compute) as workers:
            return compare_studies({name: Pipeline(study, Runner(cached, workers)) for name, study in studies.items()})
    with prefect_ready():
        from ispec_flows import run as flows

        return cast("Compared", flows.compare(dict(files), overrides))
