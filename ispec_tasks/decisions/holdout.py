"""The patients on whom the gate judges. No retraining ever trains on them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from ispec_tasks.cohort.building import Prepared, keyed_uniforms
from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.errors import InputError
from ispec_tasks.statistics.splitters import KeyedHoldout
from ispec_tasks.study.schema import GateSettings

__all__ = ["Holdout", "split_holdout"]


@dataclass(frozen=True, repr=False)
class Holdout:
    training: Cohort
    held_out: Cohort
    rule: str  # a digest; equal rules hold out the same patients, however the data have grown
    has_ids: bool = True  # without them, a row whose values change may change sides


def split_holdout(prepared: Prepared, settings: GateSettings, name: str) -> Holdout:
    """By a keyed hash of the patient's id; failing that of the stay's, and failing that of the features."""
    cohort, has_ids = prepared.cohort, not prepared.identifiers.columns.empty
    keys = prepared.identifiers.iloc[:, -1:] if has_ids else cohort.frame[sorted(cohort.features)]
    key = settings.holdout_key or name
    (split,) = cohort.split(KeyedHoldout(settings.holdout_share, keyed_uniforms(keys, key)))
    if not (split.train.any() and split.test.any()):
        raise InputError("The gate's holdout has no rows, or all of them. Name the patient's id as 'data.patient'.")
    rule = hashlib.sha256(repr((key, settings.holdout_share, list(keys.columns))).encode()).hexdigest()[:16]
    return Holdout(cohort.take(split.train), cohort.take(split.test), rule, has_ids)
