"""A model for one site, from the general model and a few of that site's outcomes.

The first steps are a recalibration. The further ones are a ridge regression that starts from the general model's
log-odds, and differ in how far each term may move. Cross-validation takes a further step only if it gains by more than
luck easily would. The reported gain comes from an outer cross-validation, in which that choice is made again without
the rows that test it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ispec_tasks.common import Heartbeat, InputError, listed, min_patients
from ispec_tasks.data.cohort import Cohort, EncodedCohort, Preprocessor, members_of, preprocess
from ispec_tasks.data.frames import with_columns
from ispec_tasks.evaluation.comparison import gain_in_skill, skill_within
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.recalibration import (
    common_level,
    describe_scope,
    require_one_level,
    require_right_way_round,
    require_unflattered,
    require_unsaturated,
    shrunk_line,
    usual_shift_at,
    with_local_alert,
)
from ispec_tasks.fitting import Correction, quantile_knots
from ispec_tasks.graph.identification import Conditional
from ispec_tasks.model import Assurance, Figure, LocalCorrection, Model, Step, TrainingSummary
from ispec_tasks.stats import Floats, Interval, Mask, Outcome, Undefined, fit_logistic, mean_of, solve_normal_equations

_LEAST_PATIENTS = 30  # fewer cannot be cross-validated
_FOLDS = 5  # each keeps most of the few rows for fitting
_MOST_ROWS = 20_000  # with more, a site can train a model of its own
# How far each term is expected to move, as a standard deviation in log-odds.
_LEVEL, _SLOPE, _FREE = 0.7, 0.3, 1.0
# And all the terms of one kind together, however many they are.
_CORRECTIONS, _LEFT_OUT = (0.3, 0.6, 1.2), (0.6, 2.5)
_FEW_OUTCOMES = 50  # below this a lucky gain is common and costly
# The standard errors by which a step must gain, if not one. Small corrections risk little and give nothing up.
_MARGINS = {Step.CORRECTIONS: 0.3}
_MARGINS_IF_FEW = {Step.CORRECTIONS: 2.0, Step.HABITS: 2.0}


@dataclass(frozen=True)
class _Freedom:
    step: Step
    corrections: float = 0.0
    left_out: float = 0.0  # the columns that the general model gave up, or adjusts for, because of the habits


@dataclass(frozen=True, repr=False)
class Adapted:
    model: Model
    step: Step
    gain: Interval | Undefined  # in AUROC or R², over the general model
    gain_in_loss: Interval  # log loss or squared error; it also counts a better level
    n_rows: int
    warnings: tuple[str, ...] = ()

    @property
    def gave_up(self) -> tuple[str, ...]:
        return self.model.adaptation.gave_up if self.model.adaptation else ()

    def __str__(self) -> str:
        return self.model.adaptation.summary if self.model.adaptation else ""


def adapt_model(model: Model, cohort: Cohort, seed: int = 0) -> Adapted:
    general = model.unadapted().with_record(min_patients=min_patients())
    if cohort.n_rows > _MOST_ROWS:
        cohort = cohort.take(cohort.draw(_MOST_ROWS / cohort.n_rows, np.random.default_rng(seed)))
    _require_enough(Group.whole(cohort))
    before = general.predict(cohort.frame)
    require_unsaturated(cohort, before)
    require_right_way_round(Group.whole(cohort), before, only_if_shown=True)
    require_unflattered(general, cohort, before)
    preprocessor, data = _with_local_columns(general, cohort)
    fitter = _Fitter(cohort, cohort.kind.to_scores(before), data, general)

    everyone, heartbeat = np.ones(cohort.n_rows, dtype=bool), Heartbeat()
    folds, unseen = fitter.folds(everyone, seed), np.empty(cohort.n_rows)
    for number, fold in enumerate(folds):
        heartbeat(f"measuring the gain: {number} of {len(folds)} folds")
        unseen[fold] = fitter.scores(fitter.fit(~fold, fitter.choose(~fold, seed)))[fold]
    # Fold by fold, since each has a level of its own.
    groups = [Group("", cohort, np.flatnonzero(fold)) for fold in folds]
    gain = gain_in_skill(groups, fitter.in_unit(unseen), fitter.in_unit(fitter.offset))
    skill = skill_within(groups, fitter.in_unit(unseen))
    before_loss, after_loss = (cohort.kind.losses(cohort.outcomes, own) for own in (before, fitter.in_unit(unseen)))
    gain_in_loss = mean_of(before_loss - after_loss, weights=cohort.censoring_weights).interval(cohort.people.codes)

    freedom = fitter.choose(everyone, seed)
    adaptation = fitter.describe(freedom, fitter.fit(everyone, freedom))
    gave_up = tuple(general.mutable) if freedom.step is Step.HABITS else ()
    summary = _summarise(freedom.step, gain, gain_in_loss, gave_up, cohort)
    adaptation = replace(
        adaptation,
        gave_up=gave_up,
        summary=summary,
        general_assurance=general.record.assurance,
        performance=_performance(skill, cohort),
        rows=TrainingSummary.of(cohort, general.estimand.inputs),
        site_level=common_level(general, cohort),
    )
    needed = preprocessor.restrict([*general.preprocessor.variables, *adaptation.corrections])
    local = with_local_alert(replace(general, preprocessor=needed, adaptation=adaptation), cohort)
    require_one_level(cohort, local.predict(cohort.frame))
    if gave_up:
        evidence = f"It was adapted to one site's habits, so it is no longer stable to {listed(gave_up)}."
        local = local.with_record(
            assurance=Assurance("refuted", (evidence,), ("Use the general model at any other site.",))
        )
    return Adapted(local, freedom.step, gain, gain_in_loss, cohort.n_rows)


def _performance(skill: Interval | Undefined, cohort: Cohort) -> tuple[Figure, ...]:
    if isinstance(skill, Undefined):
        return ()
    return (Figure("The site that adapted it, by cross-validation", cohort.kind.skill.label, skill.describe()),)


def _require_enough(group: Group) -> None:
    if group.cohort.kind.has_classes and group.n_scarce == 0:
        raise InputError(f"Every row has the same '{group.cohort.target}', so nothing can be learned. Collect more.")
    if group.people.n_patients < _LEAST_PATIENTS or group.n_scarce < min_patients():
        raise InputError(
            f"Adapting needs at least {_LEAST_PATIENTS} patients, and {min_patients()} of each outcome. There are "
            f"{group.people.n_patients} in all. Collect more, and use the general model meanwhile."
        )


def _stable_inputs(model: Model) -> frozenset[str]:
    """Those that no habit reaches. A correction to any other would undo the formula's adjustment."""
    estimand = model.estimand
    if estimand.is_conditional:
        return frozenset(estimand.inputs)
    terms = [term for term in estimand.formula.terms() if isinstance(term, Conditional)]
    habits = set(members_of(model.mutable, model.families))
    clean = [term.given for term in terms if term.variable == estimand.target and habits.isdisjoint(term.given)]
    return frozenset(estimand.inputs).intersection(*clean) if clean else frozenset()


def _with_local_columns(model: Model, cohort: Cohort) -> tuple[Preprocessor, EncodedCohort]:
    """The general model's own preprocessing, and a local one for the features that it does not use."""
    frame, general = model.tidy_features(cohort.frame), model.preprocessor
    local, _ = preprocess(frame[[name for name in frame if name not in general.variables]], None, cohort.people)
    joined = Preprocessor(general.site, {**local.variables, **general.variables}, {**local.fills, **general.fills})
    sites = {model.site: cohort.frame[cohort.site]} if model.site and cohort.site else {}
    return joined, joined.transform(with_columns(model.without_impossible(frame), sites))


class _Fitter:
    """Scores are in log-odds, or in standard deviations of the general model's errors."""

    def __init__(self, cohort: Cohort, before: Floats, data: EncodedCohort, model: Model) -> None:
        stable = _stable_inputs(model)
        self.unit = cohort.kind.unit(cohort.outcomes - before) or 1.0
        self.offset = before / self.unit
        self._centre, self._spread = float(self.offset.mean()), max(float(self.offset.std()), 1.0)
        self._terms = [(name, term) for name in data.columns for term in _terms_of(name, data, cohort)]
        columns = [term(data.columns[name]) for name, term in self._terms]
        self._design = np.column_stack([np.ones(len(before)), (self.offset - self._centre) / self._spread, *columns])
        self._is_stable = np.array([name in stable for name, _ in self._terms], dtype=bool)
        self._is_habit = np.array([name in model.estimand.mutable - stable for name, _ in self._terms], dtype=bool)
        self._cohort, self._usual_shift = cohort, usual_shift_at(model, cohort)
        # With a mean of 1, the weights leave the ridge as strong as the rows that were followed call for.
        weights = None if cohort.weights is None else cohort.weights / cohort.weights.mean()
        self._outcome = Outcome(cohort.outcomes / self.unit, cohort.kind, weights)

    def in_unit(self, scores: Floats) -> Floats:
        return self._outcome.kind.from_scores(scores * self.unit)

    def scores(self, coefficients: Floats) -> Floats:
        return self.offset + self._design @ coefficients

    def folds(self, rows: Mask, seed: int) -> list[Mask]:
        positions = np.flatnonzero(rows)
        splits = self._cohort.take(rows).groups.patient_folds(_FOLDS, seed)
        return [np.isin(np.arange(len(rows)), positions[own.test]) for own in splits]

    def choose(self, rows: Mask, seed: int) -> _Freedom:
        folds, patients = self.folds(rows, seed), self._cohort.take(rows).people.codes
        losses = {}
        for freedom in self._freedoms():
            unseen = self.offset.copy()
            for fold in folds:
                unseen[fold] = self.scores(self.fit(rows & ~fold, freedom))[fold]
            losses[freedom] = self._outcome.nats(unseen)[rows]
        chosen = _Freedom(Step.NOTHING)
        margins = _MARGINS_IF_FEW if self._outcome.take(rows).n_scarce < _FEW_OUTCOMES else _MARGINS
        for step in Step:
            best = min((own for own in losses if own.step is step), key=lambda own: losses[own].mean(), default=chosen)
            gain = mean_of(losses[chosen] - losses[best]).interval(patients)
            chosen = best if gain.value > margins.get(step, 1) * gain.error else chosen
        return chosen

    def _freedoms(self) -> list[_Freedom]:
        freedoms = [_Freedom(step) for step in (Step.NOTHING, Step.LEVEL, Step.SLOPE)]
        if self._is_stable.any():
            freedoms += [_Freedom(Step.CORRECTIONS, size) for size in _CORRECTIONS]
        if not self._is_stable.all():
            sizes = product(_CORRECTIONS[1:], _LEFT_OUT)
            freedoms += [_Freedom(Step.HABITS, corrections, left_out) for corrections, left_out in sizes]
        return freedoms

    def fit(self, rows: Mask, freedom: _Freedom) -> Floats:
        """Scaling a column by its freedom turns one ridge penalty into one for each."""
        if freedom.step is Step.NOTHING:
            return np.zeros(self._design.shape[1])
        if freedom.step in (Step.LEVEL, Step.SLOPE):
            return self._recalibrate(rows, slope=freedom.step is Step.SLOPE)
        terms = np.zeros(len(self._terms))
        for members, together in (
            (self._is_stable, freedom.corrections),
            (~self._is_stable & ~self._is_habit, freedom.left_out),
            (self._is_habit, _FREE * (freedom.step is Step.HABITS)),
        ):
            terms[members] = min(together / np.sqrt(max(members.sum(), 1)), _FREE)
        scales = np.r_[_LEVEL, _SLOPE * self._spread, terms]
        coefficients, free = np.zeros(len(scales)), np.flatnonzero(scales)
        design = self._design[np.ix_(rows, free)] * scales[free]
        coefficients[free] = scales[free] * _ridge(design, self._outcome.take(rows), self.offset[rows])
        return coefficients

    def _recalibrate(self, rows: Mask, *, slope: bool) -> Floats:
        group = Group("", self._cohort, np.flatnonzero(rows))
        line = shrunk_line(group, self.in_unit(self.offset), slope=slope, usual_shift=self._usual_shift)
        tilt = line.slope - 1
        level = line.intercept / self.unit + tilt * self._centre
        return np.array([level, tilt * self._spread, *np.zeros(len(self._terms))])

    def describe(self, freedom: _Freedom, coefficients: Floats) -> LocalCorrection:
        level, tilt, *weights = coefficients
        corrections: dict[str, Correction] = {}
        for (name, term), weight in zip(self._terms, weights, strict=True):
            if weight:
                earlier = corrections[name].heights if name in corrections else 0
                heights = earlier + self.unit * weight * np.array(term.heights)
                corrections[name] = Correction(term.knots, tuple(heights.tolist()))
        tilt /= self._spread
        return LocalCorrection(
            freedom.step, float(self.unit * (level - tilt * self._centre)), float(1 + tilt), corrections
        )


def _ridge(design: Floats, outcome: Outcome, offset: Floats) -> Floats:
    if not outcome.kind.has_classes:
        residuals, weights = outcome.gradients(offset)
        return solve_normal_equations((design.T * weights) @ design + np.eye(design.shape[1]), design.T @ residuals)
    # The fit leaves its first column free, so that is a column of zeros.
    padded, start = np.column_stack([np.zeros(len(design)), design]), np.zeros((design.shape[1] + 1, 1))
    fit = fit_logistic(
        padded, outcome.classes, ridge=1.0, start=start, offset=offset, repeats=outcome.weights, tolerance=0.02
    )
    return fit.coefficients[1:, 0]


def _terms_of(name: str, data: EncodedCohort, cohort: Cohort) -> list[Correction]:
    """On a standard scale: a number's normal score, or an indicator for each level that several patients have."""
    variable, values = data.variables[name], data.columns[name]
    if variable.levels:
        knots = np.arange(len(variable.levels), dtype=float)
        shapes = list(np.eye(len(knots))[cohort.people.hide_by(values.astype(np.intp), len(knots))])
    else:
        knots, scores = quantile_knots(values[cohort.people.one_row_each()])
        shapes = [scores]
    terms = []
    for heights in shapes:
        column = np.interp(values, knots, heights)
        if column.std() > 1e-9:
            scale = max(float(column.std()), 0.3)  # a rare level gets no more freedom for being rare
            terms.append(Correction(tuple(knots.tolist()), tuple(((heights - column.mean()) / scale).tolist())))
    return terms


def _summarise(
    step: Step, gain: Interval | Undefined, gain_in_loss: Interval, gave_up: Sequence[str], cohort: Cohort
) -> str:
    actions: Mapping[Step, str] = {
        Step.NOTHING: "nothing was changed, since no change did clearly better",
        Step.LEVEL: "the level was refitted",
        Step.SLOPE: "the level and the slope were refitted",
        Step.CORRECTIONS: "the level and the slope were refitted, and the stable inputs got small corrections",
        Step.HABITS: "it was corrected, and the columns that the general model leaves out or adjusts for were let in",
    }
    skill = gain.describe("+z.3f") if isinstance(gain, Interval) else "an amount that these rows cannot measure"
    lost = (
        f"It is no longer stable to {listed(gave_up)}: if that changes here, it may fail."
        if gave_up
        else "No stability was given up."
    )
    return (
        f"From {cohort.n_rows:,} local {cohort.words.rows}, {actions[step]}. On patients that it had not seen, "
        f"adapting changed {cohort.kind.skill.label} by {skill}, and the loss by "
        f"{gain_in_loss.times(-1).describe('+z.3g')}. {lost} It is for {describe_scope(cohort)}."
    )
