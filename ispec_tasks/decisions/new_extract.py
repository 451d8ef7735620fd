"""Do tonight's rows still mean what the champion takes them to mean? It is being fed from the same source."""

from __future__ import annotations

import numpy as np

from ispec_tasks.common import Finding, Harm, Kind
from ispec_tasks.data.frames import values_by_name
from ispec_tasks.data.loading import Prepared
from ispec_tasks.model.faults import PATIENTS_FOR_A_PART, inspect_rows
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Mask

_LATEST_PERIODS = 3


def faults_since(champion: Model, prepared: Prepared, n_training_rows: int) -> list[Finding]:
    """What scoring would refuse, and any leak that is new. `n_training_rows` are those outside the gate's holdout."""
    cohort = prepared.cohort.by_real_site()
    tidy = values_by_name(champion.tidy_features(cohort.frame))
    inputs = {name: tidy[name] for name in champion.input_names if name in tidy}
    parts = _recent_parts(champion, prepared, n_training_rows)
    recent = {name: rows for name, rows in parts.items() if cohort.people.count(rows) >= PATIENTS_FOR_A_PART}
    # A new level is no fault here: learning it is what a retraining is for.
    features, losses = prepared.inputs.features, [Kind.EMPTY]
    found = inspect_rows(champion, inputs, features, cohort.people, cohort.sites, recent, losses=losses)
    return [*found.faults, *_new_leaks(champion, prepared)]


def _recent_parts(champion: Model, prepared: Prepared, n_training_rows: int) -> dict[str, Mask]:
    """A unit that changed last month is lost among years of rows. Without dates, new rows usually come last."""
    cohort = prepared.cohort
    if cohort.timeline is not None:
        return dict(list(cohort.timeline.by_period().items())[-_LATEST_PERIODS:])
    share_known = champion.training.n_rows / n_training_rows if champion.training else 1.0
    return {"the last rows": np.arange(cohort.n_rows) >= share_known * cohort.n_rows}


def _new_leaks(champion: Model, prepared: Prepared) -> list[Finding]:
    """The challenger does without them, but an extract that has begun to tell the outcome needs a person's look."""
    earlier = champion.record.findings if champion.record else ()
    known = {finding["column"] for finding in earlier if finding["kind"] == Kind.LEAK}
    leaks = (finding for finding in prepared.audit.findings if finding.kind is Kind.LEAK and finding.harm is Harm.HIGH)
    return [finding for finding in leaks if finding.column not in known]
