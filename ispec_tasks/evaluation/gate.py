"""May a retrained model replace the champion? Judged on patients that no retraining ever trains on."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.building import Prepared, keyed_uniforms
from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.errors import InputError
from ispec_tasks.estimation.model import Model
from ispec_tasks.estimation.scoring import changed_definitions
from ispec_tasks.evaluation.by_site import judgeable_sites
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.metric_table import ALL, EXTERNAL
from ispec_tasks.evaluation.protocols import evaluate_external
from ispec_tasks.study.schema import GateSettings

__all__ = ["Champion", "Decision", "Holdout", "decide", "split_holdout"]


@dataclass(frozen=True, repr=False)
class Holdout:
    training: Cohort
    held_out: Cohort
    rule: str  # a digest; equal rules hold out the same patients, however the data have grown


@dataclass(frozen=True)
class Champion:
    model: Model
    version: str
    holdout_rule: str | None
    performance: float | None  # on the holdout, when it was itself judged


@dataclass(frozen=True)
class Decision:
    promote: bool
    reasons: tuple[str, ...]
    performance: float


@dataclass(frozen=True)
class _Scores:
    """Performance is AUROC or R-squared. Miscalibration is in log-odds, or standard deviations of the target."""

    overall: float
    worst_site: float
    worst_intercept: float
    slope_error: float


def split_holdout(prepared: Prepared, settings: GateSettings, name: str) -> Holdout:
    """By a keyed hash of the patient's id; failing that of the stay's, and failing that of the features."""
    cohort = prepared.cohort
    keys = (
        cohort.frame[sorted(cohort.features)]
        if prepared.identifiers.columns.empty
        else prepared.identifiers.iloc[:, -1:]
    )
    key = settings.holdout_key or name
    is_held_out = keyed_uniforms(keys, key) < settings.holdout_share
    if is_held_out.all() or not is_held_out.any():
        raise InputError("The gate's holdout has no rows, or all of them. Name the patient's id as 'data.patient'.")
    rule = hashlib.sha256(repr((key, settings.holdout_share, list(keys.columns))).encode()).hexdigest()[:16]
    return Holdout(cohort.take(~is_held_out), cohort.take(is_held_out), rule)


def decide(challenger: Model, champion: Champion | None, holdout: Holdout, settings: GateSettings) -> Decision:
    """Every check must pass. One that cannot be made counts as failed."""
    scores = _score(challenger, holdout.held_out)
    checks = list(_checks(challenger, scores, champion, holdout, settings))
    reasons = tuple(f"{'Passed' if passed else 'Failed'}: {text}" for passed, text in checks)
    return Decision(all(passed for passed, _ in checks), reasons, scores.overall)


def _checks(
    challenger: Model, new: _Scores, champion: Champion | None, holdout: Holdout, settings: GateSettings
) -> Iterator[tuple[bool, str]]:
    metric, floor = ("AUROC", settings.min_auroc) if challenger.is_binary else ("R²", settings.min_r_squared)
    yield new.overall >= floor, f"{metric} on the holdout is {new.overall:.3f}, and must be at least {floor:g}."
    if champion is None:
        return
    if obstacle := _why_incomparable(challenger, champion, holdout):
        yield False, f"it cannot be compared with version {champion.version}, because {obstacle}."
        return
    old = _score(champion.model, holdout.held_out)
    yield (
        new.worst_site >= old.worst_site - settings.max_loss_of_performance,
        f"worst-site {metric} is {new.worst_site:.3f}, and the champion's is {old.worst_site:.3f}.",
    )
    yield (
        new.worst_intercept <= old.worst_intercept + settings.max_loss_of_calibration,
        f"the worst site's calibration intercept is off by {new.worst_intercept:.3f}, "
        f"and the champion's by {old.worst_intercept:.3f}.",
    )
    yield (
        new.slope_error <= old.slope_error + settings.max_loss_of_calibration,
        f"the calibration slope is off by {new.slope_error:.3f}, and the champion's by {old.slope_error:.3f}.",
    )
    if champion.performance is not None:
        # Corrupted labels are in the holdout too, where they flatter the model that was trained on them.
        yield (
            old.overall >= champion.performance - settings.max_champion_decline,
            f"the champion's own {metric} was {champion.performance:.3f} and is now {old.overall:.3f}; a collapse "
            "would mean that the data have changed, and need a person's look.",
        )


def _why_incomparable(challenger: Model, champion: Champion, holdout: Holdout) -> str | None:
    old = champion.model
    if champion.holdout_rule != holdout.rule:
        return "the holdout rule has changed, so that version may have trained on these patients"
    if (old.estimand.target, old.is_binary) != (challenger.estimand.target, challenger.is_binary):
        return "the target has changed"
    if absent := [name for name in old.estimand.inputs if name not in holdout.held_out.features]:
        return f"it needs {', '.join(absent)}, which the study no longer has"
    if (columns := challenger.columns) and (
        changed := changed_definitions(old, columns.features, columns.window_hours)
    ):
        return f"{', '.join(changed)} are now computed differently"
    return None


def _score(model: Model, cohort: Cohort) -> _Scores:
    metrics = evaluate_external(model, cohort).metrics
    performance = "auroc" if model.is_binary else "r_squared"
    unit = 1.0 if model.is_binary else float(cohort.outcomes.std()) or math.nan
    sites = (judgeable_sites(cohort) if cohort.site else []) or [ALL]

    def values(metric: str, places: list[str]) -> list[float]:
        return [metrics.get(EXTERNAL, ISPEC, site, metric).value for site in places]

    return _Scores(
        overall=values(performance, [ALL])[0],
        worst_site=float(np.min(values(performance, sites))),
        worst_intercept=float(np.max(np.abs(values("calibration_intercept", sites)))) / unit,
        slope_error=abs(values("calibration_slope", [ALL])[0] - 1),
    )
