"""What has changed since the champion: the graph, the shifts and the estimand, and what the columns mean."""

from collections.abc import Iterator

import numpy as np

from ispec_tasks.common import Finding, Harm, Kind, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import values_by_name
from ispec_tasks.data.loading import Prepared
from ispec_tasks.graph import describe_changes
from ispec_tasks.graph.discovery import NOTABLE_EFFECT, cohort_shifts
from ispec_tasks.model import PATIENTS_FOR_A_PART, Model, inspect_rows
from ispec_tasks.stats import Answer, Mask, verdict_of_bounds

_NOTABLE_GROWTH = 1.5  # less would be announced for any slow drift
_LATEST_PERIODS = 3


def changes_since(champion: Model, new: Model, cohort: Cohort | None = None) -> list[str]:
    """`cohort` is what the new model was trained on."""
    changes = []
    if edges := describe_changes(champion.pag.graph, new.pag.graph):
        changes.append(f"{len(edges)} edges differ, as some do between any two samples: {'; '.join(edges)}.")
    for name, earlier, effect in grown_shifts(champion, new, cohort):
        verb = "has grown" if earlier >= NOTABLE_EFFECT else "is new"
        changes.append(f"The shift in '{name}' {verb} ({earlier:.2f} to {effect:.2f}), and the spec does not cover it.")
    if new.estimand.mutable != champion.estimand.mutable:
        changes.append(f"The mutable variables were {listed(sorted(champion.estimand.mutable)) or 'none'}.")
    if new.estimand != champion.estimand:
        changes.append(f"The estimand was {champion.estimand}, and is now {new.estimand}.")
    if new.record.assurance.level != champion.record.assurance.level:
        changes.append(f"The assurance was {champion.record.assurance.level}, and is now {new.record.assurance.level}.")
    if new.learner_name != champion.learner_name:
        changes.append(f"The learner was {champion.learner_name}, and is now {new.learner_name}.")
    return changes or ["The edges and the estimand are the same, and no shift outside the spec has clearly grown."]


def grown_shifts(champion: Model, new: Model, cohort: Cohort | None = None) -> Iterator[tuple[str, float, float]]:
    """Each undeclared shift that is shown to be larger than it was, with its size then and now.

    A shift is measured given a variable's parents, so another graph alone would change it. The cohort lets it be
    measured again by the champion's graph.
    """
    effects, bounds = dict(new.record.shifts), dict(new.record.shift_bounds)
    if cohort is not None and {*cohort.by_family().frame.columns} == set(champion.pag.nodes):
        shifts = cohort_shifts(cohort, champion.pag)
        effects, bounds = {s.variable: s.effect for s in shifts}, {s.variable: s.bounds for s in shifts}
    for name, effect in effects.items():
        earlier = champion.record.shifts.get(name, 0.0)
        if name in new.mutable or effect < max(NOTABLE_EFFECT, _NOTABLE_GROWTH * earlier):
            continue
        if name in bounds:
            # A model of format 1 has no bounds. Its error is taken to be like today's.
            _, most = champion.record.shift_bounds.get(name, (0.0, earlier + bounds[name][1] - effect))
            has_grown = verdict_of_bounds(*bounds[name], bar=most) is Answer.PASS
        else:
            has_grown = _has_site_edge(new, name) and not _has_site_edge(champion, name)
        if has_grown:
            yield name, earlier, effect


def _has_site_edge(model: Model, name: str) -> bool:
    return model.pag.site in model.pag.marks.get(name, ())


def faults_since(champion: Model, prepared: Prepared, n_training_rows: int) -> list[Finding]:
    """What the champion would refuse to score in tonight's rows, and any leak that is new.

    `n_training_rows` are those outside the gate's holdout.
    """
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
    share_known = champion.record.training.n_rows / n_training_rows if champion.record.training else 1.0
    return {"the last rows": np.arange(cohort.n_rows) >= share_known * cohort.n_rows}


def _new_leaks(champion: Model, prepared: Prepared) -> list[Finding]:
    """The challenger does without them, but an extract that has begun to tell the outcome needs a person's look."""
    earlier = champion.record.findings
    known = {finding["column"] for finding in earlier if finding["kind"] == Kind.LEAK}
    leaks = (finding for finding in prepared.audit.findings if finding.kind is Kind.LEAK and finding.harm is Harm.HIGH)
    return [finding for finding in leaks if finding.column not in known]
