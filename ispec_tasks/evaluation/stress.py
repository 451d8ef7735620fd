"""The stress test: each model's accuracy as the habits shift, with the real sites marked on the same scale.

A *shift* is a change in how the habits go with the outcome, in their standard deviations. Each model meets it in the
direction that is worst for that model. What the habits reach is estimated afresh from the data alone, with every
doubt counted. So a model that was told, or has assumed, that a column stays put fails here if the data say otherwise.
Where the graph or the sites' test overruled those contrasts, the others are measured against the protected model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.evaluation.lineup import FULL_PROTECTION, ISPEC, UNSTABLE
from ispec_tasks.fitting import Predictor
from ispec_tasks.stability import Choice, HabitModel, Sample, one_row_each
from ispec_tasks.stats import Floats, Patients, Strata
from ispec_tasks.study import Knowledge

_POINTS = 21  # on each curve


@dataclass(frozen=True)
class StressTest:
    tilted: tuple[str, ...]  # the habits that were shifted
    untestable: tuple[str, ...]  # those that do not vary among like patients of a site
    strengths: tuple[float, ...] = ()  # the shifts
    skills: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # AUROC or R² at each shift
    # Each site's from the others. Below 0 is a closer tie.
    site_shifts: Mapping[str, float] = field(default_factory=dict)
    reversal: float = 0.0  # the shift that turns the habits' tie to the outcome round

    def skill_at(self, model: str, shift: float) -> float:
        return float(np.interp(shift, self.strengths, self.skills[model]))

    def break_even(self, model: str, rival: str) -> float | None:
        """The shift from which a model stays ahead of its rival, if there is one."""
        if model not in self.skills or rival not in self.skills:
            return None
        lead = np.subtract(self.skills[model], self.skills[rival])
        if lead[-1] <= 0:
            return None
        last = np.flatnonzero(lead <= 0).max(initial=-1)
        return 0.0 if last < 0 else float(np.interp(0, lead[last : last + 2], self.strengths[last : last + 2]))


def stress_models(
    target: str, choice: Choice, predictors: Mapping[str, Predictor], everyone: EncodedCohort, test: EncodedCohort
) -> StressTest:
    """What a shift does to each model is measured on `everyone`, and its accuracy on the `test` rows."""
    mutable = choice.mutable
    if not mutable:
        return StressTest((), ())
    sample = Sample(one_row_each(everyone), target, {*choice.reach, *mutable})
    model, kind, outcomes = HabitModel(sample, mutable, Knowledge()), sample.kind, test.columns[target]
    # A habit that site and outcome fix has no spread to count a shift in, and would show every model as safe.
    varying = {name for name in mutable & {*sample.nodes} if sample.varies([name])}
    tilted, untestable = tuple(sorted(varying)), tuple(sorted(mutable - varying))
    if not tilted or not test.n_rows or np.ptp(outcomes) == 0:
        return StressTest((), untestable)

    if choice.overrules_contrasts:
        protected = predictors.get(FULL_PROTECTION, predictors[ISPEC])
        model = model.with_biases([0.0] * len(model.habits)).vouching_for(protected.scores(sample.data))
    exposures = {name: model.exposure(fitted.scores(sample.data)) for name, fitted in predictors.items()}
    site_shifts, reversal = _place_sites(model, exposures[UNSTABLE].direction)
    shifts = np.linspace(0, 1.1 * max(1.0, reversal, *site_shifts.values()), _POINTS)
    strata = Strata.of(test.site_codes, test.outcome(target))
    skills = {}
    for name, predictor in predictors.items():
        scores = predictor.scores(test)
        pushed = [strata.pushed(scores, shift * exposures[name].per_shift) for shift in shifts]
        skills[name] = tuple(kind.skill_value(outcomes, shifted, test.weights) for shifted in pushed)
    return StressTest(tilted, untestable, tuple(shifts.tolist()), skills, site_shifts, reversal)


def _place_sites(model: HabitModel, leaning: Floats) -> tuple[dict[str, float], float]:
    """Along the direction in which the ordinary model leans on the habits: each site, and a reversal."""
    data, strata, effects = model.sample.data, model.sample.strata, [habit.effects for habit in model.habits]
    direction = leaning / max(float(np.linalg.norm(leaning)), 1e-12)
    reversal = max(2 * float(np.concatenate([effect.contrast for effect in effects]) @ direction), 0.0)
    if not model.sample.has_sites:
        return {}, reversal
    from_the_mean = -np.hstack([effect.site_shifts for effect in effects]) @ direction
    precisions = 1 / model.sample.stats.noise
    shifts = from_the_mean / (1 - precisions / precisions.sum())
    is_judged = model.sample.kind.sites_to_judge(strata.outcome.values, strata.sites, Patients.of(None, data.n_rows))
    placed = zip(model.sample.stats.usable_sites.tolist(), shifts.tolist(), strict=True)
    return {data.site_names[site]: shift for site, shift in placed if is_judged[site]}, reversal
