"""One scheduled batch of scoring: predict, append, check, and tell someone if anything is amiss."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from ispec_flows.operations.notices import failure_of, notify
from ispec_tasks.common import Finding, amount, log, resting_on
from ispec_tasks.data.loading import Live
from ispec_tasks.data.reading import Database
from ispec_tasks.execution.messages import log_findings
from ispec_tasks.model import Model, check_rows, score_rows
from ispec_tasks.storage.prediction_table import append_predictions
from ispec_tasks.study import ANY_TARGET, Data, Study, is_study_file, load_study


def score_into_database(
    open_model: Callable[[], Model], rows: Live, overrides: Sequence[str], n_reasons: int, address: str, table: str
) -> Sequence[Finding]:
    """Returns the faults that `check` finds. Rows are then still added, each with a note of what it lacks."""
    started, source = datetime.now(UTC), Path(str(rows.stays))
    study = (
        load_study(source, overrides, ANY_TARGET) if is_study_file(source) else Study.model_construct(name=source.stem)
    )
    try:
        database = Database(Data.model_construct(database=address), setting="--to-database")
        model = open_model()
        scored = score_rows(model, rows, overrides, n_reasons)
        log_findings(scored.warnings)
        with resting_on(model.min_patients_for(rows, overrides)):
            faults = check_rows(model, scored.stays).faults if scored.stays else ()
        n_new = append_predictions(scored, model, database, table)
    except Exception as error:
        notify(study, "scoring failed", "failed to score its patients", failure_of(started, error).reason, started)
        raise
    n_known = len(scored.table) - n_new
    print(f"Added {amount(n_new, 'prediction')} to {table}" + (f"; {n_known:,} were there already" if n_known else ""))
    if faults:
        log.warning("The check found faults in this batch:")
        log_findings(faults)
        notify(study, "data fault", "scored faulty data", " ".join(map(str, faults)), started, model.version)
    return faults
