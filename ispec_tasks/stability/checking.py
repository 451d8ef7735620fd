"""What a reversal of the habits would cost a fitted model, by every account that the sites leave standing."""

from dataclasses import dataclass

import numpy as np

from ispec_tasks.fitting import levelled
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability.contest import Contest
from ispec_tasks.stability.habit_model import TOLERATED_DROP
from ispec_tasks.stats import Answer, Floats

_SHIFTS = np.geomspace(0.05, 5, 21)  # in standard deviations, from slight to beyond any real one


@dataclass(frozen=True)
class Check:
    """Drops are in AUROC or R², on the training rows."""

    errors: Answer  # whether they are alike at every site, as far as the habits go
    possible_drop: float  # of a reversal, by the harshest account, and with the winning one's doubt
    least_shortfall: float  # behind the best stable model after a reversal, by the kindest account
    withstands: float | None  # the shift that costs the tolerated drop; None if no shift would
    is_exact: bool = False  # a formula whose form was seen to be right

    @property
    def passes(self) -> bool:
        """With power: no account that the sites leave standing expects a collapse."""
        return self.errors is Answer.PASS and self.possible_drop <= TOLERATED_DROP

    @property
    def fails(self) -> bool:
        """With enough patients every model's errors follow the habits a little, so it must also matter."""
        return self.errors is Answer.FAIL and self.least_shortfall > TOLERATED_DROP


def check(contest: Contest, estimand: Estimand, scores: Floats, *, is_exact: bool = False) -> Check:
    model = contest.winner.account
    exposure, skill = model.exposure(scores, is_sure=is_exact), model.skill(scores)
    holds = [model.skill(scores, shift * exposure.per_shift) >= skill - TOLERATED_DROP for shift in _SHIFTS]

    # Curves that its learner has missed are no fault of its stability.
    sample = contest.proposals.unaided.sample
    curved = sample.with_curves(scores, estimand.taken_as_they_are)
    curved_skill = model.skill(sample.strata.centre + sample.strata.scale * levelled(curved, sample.strata))

    drops, shortfalls = [model.drop(scores, exposure.possible)], []
    for rival in contest.plausible:
        drop = rival.account.drop(scores, rival.account.exposure(scores).expected)
        drops += [drop] if rival is not contest.winner else []
        shortfalls.append(drop + max(rival.skill_after_reversal(rival.account) - curved_skill, 0.0))
    return Check(
        errors=contest.test_errors(curved, estimand),
        possible_drop=max(drops),
        least_shortfall=min(shortfalls, default=0.0),
        withstands=None if all(holds) else float(f"{_SHIFTS[max(holds.index(False) - 1, 0)]:.2g}"),
        is_exact=is_exact,
    )
