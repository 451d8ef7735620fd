"""From the contest's winner to the model that the user asked for: its protection, its fit and its assurance."""

from dataclasses import replace

import numpy as np

from ispec_tasks.common import listed
from ispec_tasks.graph.identification import Candidate, Estimand
from ispec_tasks.model import Protection
from ispec_tasks.stability.assuring import NO_REASON, assure
from ispec_tasks.stability.basis import Claim
from ispec_tasks.stability.candidates import Source, Trial, guarded, without_learner
from ispec_tasks.stability.checking import Check, check
from ispec_tasks.stability.choice import Choice
from ispec_tasks.stability.contest import Contest
from ispec_tasks.stability.habit_model import TOLERATED_DROP, HabitModel
from ispec_tasks.stats import Answer
from ispec_tasks.study import ProtectionSetting


def shares_to_remove(account: HabitModel, protection: ProtectionSetting) -> tuple[float, ...]:
    """Of each habit's bias."""
    if protection == "auto":
        return tuple(min(habit.role.unsteady / abs(habit.bias), 1.0) if habit.bias else 1.0 for habit in account.habits)
    share = 1.0 if protection == "full" else float(protection)
    return tuple(share if habit.bias or not share else 1.0 for habit in account.habits)


def protect(contest: Contest, shares: tuple[float, ...]) -> Choice:
    """The winning account's best model that removes these shares of the habits' biases."""
    account = contest.winner.account
    if min(shares, default=1) < 1:
        trials = [guarded(account, [share * habit.bias for share, habit in zip(shares, account.habits, strict=True)])]
    else:
        trials = [*contest.winner.trials, *contest.winner.fallbacks()]
    exact = _exact_formula(contest, trials)
    chosen = exact or _confirmed(contest, trials)
    others = [trial for trial in trials if trial is not chosen]

    is_exact = exact is not None or chosen.source is Source.GRAPH
    checked = check(contest, chosen.estimand, contest.fitted_scores(chosen), is_exact=is_exact)
    protection = _describe_protection(account, shares, checked)
    if chosen.source is Source.ORDINARY and not protection.is_partial:  # every habit only causes the outcome
        chosen = replace(chosen, estimand=replace(chosen.estimand, mutable=account.mutable))

    tests = {chosen: checked.errors} | {trial: Answer.CANNOT_TELL for trial in others if trial != chosen}
    for rival in contest.rivals:
        if rival.trial not in (chosen, *others, contest.winner.trial):
            tests[rival.priced_by(account)] = contest.verdict_on(rival)
    claims = [Claim(habit.names, habit.reach.reached, habit.bias != 1) for habit in account.habits]
    are_signs = all(habit.bias == 1 for habit in account.habits)
    return Choice(
        chosen.estimand,
        account.mutable,
        chosen.guard,
        candidates=tuple(Candidate(trial.estimand, trial.priced_loss) for trial in (chosen, *others)),
        left_out=_explain_left_out(account, chosen.estimand),
        assurance=assure(contest, chosen.estimand, checked, protection) if chosen.estimand.mutable else NO_REASON,
        protection=protection,
        tests=tuple(tests.items()),
        reach=account.chances,
        unmoved=account.features - account.reached_by(account.habits) if are_signs else None,
        claims=() if chosen.source is Source.GRAPH else tuple(claims),
        overrules_contrasts=contest.overrules_contrasts,
    )


def audit(contest: Contest, choice: Choice, estimand: Estimand) -> Choice:
    """Test an estimand that the sites had no say in: the user forced it, or trusts the graph."""
    checked = check(contest, estimand, contest.fitter.fit(estimand).scores(contest.proposals.model.sample.data))
    return replace(
        choice,
        assurance=assure(contest, estimand, checked, None),
        reach=contest.winner.account.chances,
        overrules_contrasts=contest.overrules_contrasts and checked.passes,
    )


def _exact_formula(contest: Contest, trials: list[Trial]) -> Trial | None:
    """The formula, if its reach and its form are both seen to be right. It then extrapolates, as no curve does."""
    account = contest.winner.account
    formula = next((trial for trial in trials if trial.source is Source.FORMULA), None)
    if formula is None or not account.is_clear or not contest.fitter.has_straight_children(formula.estimand):
        return None
    return formula if account.possible_drop(contest.fitted_scores(formula), is_sure=True) <= TOLERATED_DROP else None


def _confirmed(contest: Contest, trials: list[Trial]) -> Trial:
    """The candidates were compared as additive models. One that leaks with the real learner gives way."""
    account, best = contest.winner.account, trials[0]
    guard = next((trial for trial in trials if trial.guard), None)
    if guard is None or len(trials) == 1:
        return best
    for other in (guard, without_learner(guard)):
        drop = account.possible_drop(contest.fitted_scores(best))
        if drop <= TOLERATED_DROP:
            break
        if account.possible_drop(contest.fitted_scores(other)) < drop - TOLERATED_DROP / 3:
            best = other
    return best


def _describe_protection(account: HabitModel, shares: tuple[float, ...], checked: Check) -> Protection:
    by_habit = {name: share for habit, share in zip(account.habits, shares, strict=True) for name in habit.names}
    causes = tuple(name for habit in account.habits if habit.bias < 1 for name in habit.names)
    if min(shares, default=1) == 1:
        return Protection(1.0, by_habit, causes=causes)
    pushes, _ = account.pushes(account.sample.ordinary.slopes)
    stakes = account.sizes * [np.linalg.norm(push) for push in pushes]
    level = round(float(np.average(shares, weights=stakes + 1e-12)), 6)
    return Protection(level, by_habit, checked.withstands, causes)


def _explain_left_out(account: HabitModel, estimand: Estimand) -> dict[str, str]:
    reasons = dict.fromkeys(account.mutable, "It is mutable, and the estimand does not need it.")
    for name in account.features:
        habits = [habit for habit in account.habits if name in account.reached_by([habit])]
        names = listed(name for habit in habits for name in habit.names) or "a habit"
        reasons[name] = f"A change in {names} reaches it, and adjusting did no better than dropping it."
    return {name: reason for name, reason in reasons.items() if name not in estimand.inputs}
