"""Why a model does as it does at each site: the case mix, the level, the inputs, the slope and the worst subgroup.

Each loss is what a correction would take off the log loss or the mean squared error, after those before it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import with_columns
from ispec_tasks.evaluation.blame import BlamedInput, Problem, blame_inputs
from ispec_tasks.evaluation.groups import Group, counted_sites, joined
from ispec_tasks.evaluation.local_fit import LocalFit, constant_loss, mean_loss
from ispec_tasks.evaluation.table import ALL, OTHERS
from ispec_tasks.evaluation.worst_subgroup import Subgroup, find_worst_subgroup
from ispec_tasks.model import spread_of
from ispec_tasks.stats import Answer, Floats, Interval, above, explained_share, measure_auroc

OUTCOMES_TO_DIAGNOSE = 30  # patients with the rarer outcome
_MOST_CELLS, _FEWEST_ROWS = 4_000_000, 20_000  # a larger site is sampled, which bounds the time and the memory
_CERTAIN, _SHARE_CERTAIN = 15.0, 0.05  # in log-odds, and of the patients
_NEARLY_CERTAIN = 6.9  # as a risk that was rounded to 0 or 1 is taken to be; most patients must have that
_FAR_WORSE = 3.0  # times the loss of a constant prediction
_BEYOND_CHANCE = 4.0  # standard errors
_NOTABLE_SKILL = 0.02  # of AUROC or R²


@dataclass(frozen=True)
class Background:
    """What is known of a model besides its inputs and predictions, which may be nothing."""

    suspected: Mapping[str, Collection[str]] = field(default_factory=dict)  # the inputs in doubt, by site
    habits: Collection[str] = ()  # that it is protected against
    spread: float | None = None  # of its predictions in training
    may_neglect: bool = False  # some columns, on purpose or because they may be no inputs of its at all


@dataclass(frozen=True)
class Diagnosis:
    """Of one site. evaluation.json holds it as it is."""

    site: str
    members: tuple[str, ...]  # the sites that it stands for
    n_patients: int
    level_loss: float
    inputs: tuple[BlamedInput, ...]  # the worst first
    slope_loss: float
    subgroup: Subgroup | None
    skill: Interval  # AUROC or R², with the level and the inputs corrected
    spread: float  # of its predictions, as `spread_of` measures it
    noise: float | None  # the variance of a continuous outcome around them
    usual_spread: float | None  # in training, or else at the other sites
    is_against_training: bool
    usual_shortfall: float | None = None  # at the other sites, if the training patients are not known
    is_saturated: bool = False  # so its predictions say nothing of its case mix

    @property
    def is_blamed(self) -> bool:
        """Whether an input is at fault, even if it cannot be named."""
        return bool(self.inputs) or self.is_saturated

    @property
    def expected_skill(self) -> float:
        """Of a model whose predictions were right in these patients."""
        return self._skill_with(self.spread)

    @property
    def usual_skill(self) -> float:
        """Likewise with the usual case mix, or NaN if that is not known."""
        return np.nan if self.usual_spread is None else self._skill_with(self.usual_spread)

    @property
    def case_mix(self) -> float:
        """The skill that is lost to it, which is no more than was really lost."""
        return np.nan if self.is_saturated else self.usual_skill - max(self.expected_skill, self.skill.value)

    @property
    def is_case_mix(self) -> bool:
        """Whether its patients are notably harder to tell apart than the usual ones."""
        return self.case_mix > _NOTABLE_SKILL

    @property
    def is_unexplained(self) -> bool:
        """Whether it is shown to rank them notably worse than their case mix allows, whatever is corrected.

        Predictions that are merely too extreme fall short too. Only training or other sites can tell the two apart.
        """
        usual = 0.0 if self.is_against_training else self.usual_shortfall
        return usual is not None and above(self.skill, self.expected_skill - usual - _NOTABLE_SKILL) is Answer.FAIL

    def _skill_with(self, spread: float) -> float:
        return spread if self.noise is None else spread / max(spread + self.noise, 1e-300)


def diagnose(
    cohort: Cohort, predictions: Floats, background: Background, findings: Sequence[Finding] = ()
) -> list[Diagnosis]:
    """Of each site with enough outcomes, and of the others together. The cohort's features are the model's inputs."""
    scores, parts = cohort.kind.to_scores(predictions), parts_to_diagnose(cohort)
    faults = [finding for finding in findings if finding.harm is Harm.HIGH and finding.column]
    inputs = cohort.frame[cohort.features].copy()  # which joins the columns, so that rows are quick to take
    found = []
    for site, names in parts.items():
        faulty = [str(fault.column) for fault in faults if not fault.sites or set(fault.sites) & set(names)]
        found.append(_diagnose_site(site, names, inputs, scores, background, faulty, among=len(parts)))
    return beside_each_other(found)


def parts_to_diagnose(cohort: Cohort) -> dict[Group, list[str]]:
    """Each with the names of its sites."""
    sites = [site for site in counted_sites(cohort) if site.n_rows]
    parts = {site: [site.name] for site in sites if _is_large(site)}
    small = [site for site in sites if site not in parts]
    if small and _is_large(together := joined(small, OTHERS if parts else ALL)):
        parts[together] = [site.name for site in small]
    return parts


def _is_large(group: Group) -> bool:
    return group.n_scarce >= OUTCOMES_TO_DIAGNOSE and group.may_be_shown


def beside_each_other(diagnoses: Sequence[Diagnosis]) -> list[Diagnosis]:
    """The worst first. Where the training patients are not known, the other sites' case mix is the usual one."""
    compared = []
    figures = np.array([(found.spread, found.expected_skill - found.skill.value) for found in diagnoses])
    is_sound = np.array([not found.is_saturated for found in diagnoses], dtype=bool)
    for position, diagnosis in enumerate(diagnoses):
        others = figures[is_sound & (np.arange(len(diagnoses)) != position)]
        if len(others) and not diagnosis.is_against_training:
            spread, shortfall = np.median(others, axis=0).tolist()
            diagnosis = replace(diagnosis, usual_spread=spread, usual_shortfall=max(shortfall, 0.0))
        compared.append(diagnosis)
    return sorted(compared, key=lambda found: (-sum(blamed.loss for blamed in found.inputs), -found.level_loss))


def _sampled(site: Group) -> Group:
    most_rows = max(_MOST_CELLS // site.cohort.frame.shape[1], _FEWEST_ROWS)
    if site.n_rows <= most_rows:
        return site
    is_drawn = np.random.default_rng(0).random(site.people.n_patients) < most_rows / site.n_rows
    sample = Group(site.name, site.cohort, site.rows[is_drawn[site.people.codes]])
    return sample if _is_large(sample) else site


def _diagnose_site(
    whole: Group,
    members: Sequence[str],
    all_inputs: pd.DataFrame,
    all_scores: Floats,
    background: Background,
    faulty: Collection[str],
    among: int,
) -> Diagnosis:
    site, cohort, kind = _sampled(whole), whole.cohort, whole.cohort.kind
    inputs, scores = all_inputs.iloc[site.rows], all_scores[site.rows]
    loss_as_it_stands = mean_loss(site, kind.from_scores(scores))
    if is_saturated := are_saturated(site, scores):
        faulty = faulty or _driving_input(inputs, scores)
        inputs = inputs.loc[:, inputs.columns.isin(faulty)]  # the scores no longer show what the others add
    scores = scores + _site_levels(site, scores)
    suspected = background.suspected.get(site.name, ())
    blamed, corrections = blame_inputs(
        site,
        inputs,
        scores,
        faulty=faulty,
        suspected=suspected,
        habits=background.habits,
        may_neglect=background.may_neglect,
        among=among,
    )

    with_level = LocalFit.of(site, offset=scores)
    level_loss = max(loss_as_it_stands - with_level.loss, 0.0)
    is_faulty = any(found.problem is Problem.FAULT for found in blamed)
    if is_faulty:  # another unit moves the level too, and the two cannot be parted
        blamed[0] = replace(blamed[0], loss=blamed[0].loss + level_loss)
        level_loss = 0.0
    corrected = LocalFit.of(site, corrections, scores) if corrections else with_level
    with_slope = LocalFit.of(site, [scores, *corrections])
    columns = with_columns(inputs, {name: labels[site.rows] for name, labels in cohort.subgroups.items()})
    return Diagnosis(
        site=site.name if cohort.site else ALL,
        members=tuple(members) if cohort.site else (),
        n_patients=whole.people.n_patients,
        level_loss=level_loss,
        inputs=tuple(sorted(blamed, key=lambda found: -found.loss)),
        slope_loss=max(corrected.loss - with_slope.loss, 0.0),
        subgroup=None if is_faulty else find_worst_subgroup(site, columns, scores, among),
        skill=_skill_of(corrected),
        spread=spread_of(kind, corrected.scores, cohort.site_codes[site.rows], site.weights),
        noise=None if kind.has_classes else with_slope.loss,
        usual_spread=background.spread,
        is_against_training=background.spread is not None,
        is_saturated=is_saturated,
    )


def are_saturated(site: Group, scores: Floats) -> bool:
    """Whether many risks are all but 0 or 1, and wrongly so, as when a regression is given a far larger unit."""
    kind, sizes = site.cohort.kind, np.abs(scores)
    is_certain = kind.has_classes and (np.mean(sizes > _CERTAIN) > _SHARE_CERTAIN or np.median(sizes) > _NEARLY_CERTAIN)
    return bool(is_certain and mean_loss(site, kind.from_scores(scores)) > _FAR_WORSE * constant_loss(site))


def _driving_input(inputs: pd.DataFrame, scores: Floats) -> list[str]:
    """The number that the scores follow, if they still vary enough to show one."""
    numbers = inputs.select_dtypes("number").reset_index(drop=True).rank()
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant has no correlation
        correlations = numbers.corrwith(pd.Series(scores).rank()).abs()
    return list(correlations[correlations > _BEYOND_CHANCE / np.sqrt(len(scores))].nlargest(1).index)


def _skill_of(fit: LocalFit) -> Interval:
    site, outcomes = fit.group, fit.group.outcomes
    if fit.outcome.kind.has_classes:
        figure = site.interval(measure_auroc(outcomes, fit.scores, site.weights))
    else:
        figure = site.interval(explained_share(outcomes - fit.scores, outcomes - outcomes.mean()))
    return figure if isinstance(figure, Interval) else Interval(fit.outcome.kind.chance)


def _site_levels(group: Group, scores: Floats) -> Floats:
    """For small sites that go together, so that an input which differs between them is not blamed for their levels.

    Each is one step of Newton's method from their common level, and is shrunk as if by one more patient of each kind.
    """
    codes = group.cohort.site_codes[group.rows]
    if not np.ptp(codes):
        return np.zeros(group.n_rows)
    common = LocalFit.of(group, offset=scores)
    residuals, variances = common.outcome.gradients(common.scores)
    return np.asarray((np.bincount(codes, residuals) / (np.bincount(codes, variances) + 1))[codes])
