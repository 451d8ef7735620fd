"""The patients on whom the gate judges. No retraining ever trains on them."""

import contextlib
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.common import InputError
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Prepared, keyed_uniforms
from ispec_tasks.model import Model
from ispec_tasks.stats import Integers, Mask
from ispec_tasks.study import GateSettings, Study

_OUTCOMES_TO_JUDGE = 100  # the usual minimum for measuring a model


@dataclass(frozen=True, repr=False)
class Holdout:
    training: Cohort
    held_out: Cohort
    rule: str  # a digest; equal rules hold out the same patients, however the data have grown
    has_ids: bool  # without them, a row whose values change may change sides
    rows: Integers  # of the held-out ones, in the stays table
    since: str  # the first period of those, if only the recent ones judge


def split_holdout(prepared: Prepared, settings: GateSettings, name: str) -> Holdout:
    """By a keyed hash of the patient's id; failing that of the stay's, and failing that of the features."""
    cohort, has_ids = prepared.cohort, not prepared.identifiers.columns.empty
    keys = prepared.identifiers.iloc[:, -1:] if has_ids else cohort.frame[sorted(cohort.features)]
    key = settings.holdout_key or name
    split = cohort.groups.testing(keyed_uniforms(keys, key) < settings.holdout_share)
    if not (split.train.any() and split.test.any()):
        raise InputError("The gate's holdout has no rows, or all of them. Name the patient's id as 'data.patient'.")
    rule = hashlib.sha256(repr((key, settings.holdout_share, list(keys.columns))).encode()).hexdigest()[:16]
    is_judged, since = _recent(cohort, split.test)
    rows = prepared.rows[is_judged]
    return Holdout(cohort.take(split.train), cohort.take(is_judged).by_real_site(), rule, has_ids, rows, since)


def _recent(cohort: Cohort, is_held_out: Mask) -> tuple[Mask, str]:
    """The fewest latest periods whose held-out patients are enough to judge by, and the first of them."""
    if (timeline := cohort.timeline) is None:
        return is_held_out, ""
    for period in np.unique(timeline.periods)[::-1].tolist():
        is_recent = is_held_out & (timeline.periods >= period)
        if cohort.outcome.take(is_recent).n_scarce >= _OUTCOMES_TO_JUDGE:
            break
    return is_recent, timeline.name(period)


def with_inputs_of(models: Sequence[Model], holdout: Holdout, study: Study) -> Holdout:
    """Summaries are chosen afresh from the events each night, so an earlier model may need some that were not."""
    for model in models:
        held_out = holdout.held_out
        absent = [name for name in model.input_names if name not in held_out.frame]
        if absent and set(absent) <= set(model.inputs.from_events):
            with contextlib.suppress(InputError):  # the gate then says what is lacking
                table = model.reader.read(study, absent).frame
                added = table[absent].iloc[holdout.rows].reset_index(drop=True)
                holdout = replace(holdout, held_out=replace(held_out, frame=held_out.frame.join(added)))
    return holdout
