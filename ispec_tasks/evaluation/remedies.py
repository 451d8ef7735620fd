"""What to do about each site's diagnosis. A wrong input comes first, since a new level would only hide it."""

from collections.abc import Collection, Iterator, Sequence
from enum import StrEnum

from ispec_tasks.common import Finding
from ispec_tasks.evaluation.blame import Problem
from ispec_tasks.evaluation.diagnosis import Diagnosis
from ispec_tasks.evaluation.site_fit import SiteFit
from ispec_tasks.evaluation.table import ALL
from ispec_tasks.stats import Answer

_MANY_INPUTS = 3  # so many are not one slip in an export, but another kind of site


class Remedy(StrEnum):
    CORRECT = "correct the data"
    RESTRICT = "restrict"
    CHECK_OUTCOME = "check the outcome"
    TRAIN = "train again"
    RECALIBRATE = "recalibrate"


def choose_remedies(
    diagnoses: Sequence[Diagnosis], fit: SiteFit, faults: Collection[Finding], *, was_seen: bool, is_ours: bool
) -> dict[Remedy, list[str]]:
    """The sites that need each remedy, the most pressing first. ALL stands for the table as a whole."""
    needs = [(Remedy.CORRECT, site) for fault in faults for site in fault.sites or [ALL]]
    needs += [(remedy, found.site) for found in diagnoses for remedy in _for_the_inputs(found, is_ours=is_ours)]
    if (Remedy.CORRECT, ALL) in needs:  # a fault of the whole table is said once
        needs = [need for need in needs if need == (Remedy.CORRECT, ALL) or need[0] is not Remedy.CORRECT]
    for_inputs = {site for _, site in needs}
    for_inputs.update(site for found in diagnoses if found.is_blamed for site in found.members)

    def are_sound(sites: Collection[str]) -> list[str]:
        """Those whose inputs are not to blame. One bad site spoils the figures of the whole."""
        named = [site for site in sites if site != ALL and for_inputs.isdisjoint([site, ALL])]
        if faults:  # a site that is too small to diagnose may have them unseen
            named = [found.site for found in diagnoses if found.site in named]
        return named or [site for site in sites if site == ALL and not for_inputs]

    reversed_at = [ALL] if fit.ranks is Answer.FAIL else fit.reversed_at
    needs += [(Remedy.CHECK_OUTCOME, site) for site in are_sound(reversed_at)]
    if not reversed_at and not was_seen:
        needs += [
            (Remedy.TRAIN, site) for site in are_sound([found.site for found in diagnoses if found.is_unexplained])
        ]
        if fit.ranks is Answer.PASS:
            needs += [(Remedy.RECALIBRATE, site) for site in are_sound([*fit.level_off, *fit.slope_off])]
    by_remedy = {remedy: [site for need, site in dict.fromkeys(needs) if need is remedy] for remedy in Remedy}
    return {remedy: sites for remedy, sites in by_remedy.items() if sites}


def _for_the_inputs(diagnosis: Diagnosis, *, is_ours: bool) -> Iterator[Remedy]:
    problems = [blamed.problem for blamed in diagnosis.inputs]
    if diagnosis.is_saturated or Problem.FAULT in problems or Problem.REVERSED in problems:
        yield Remedy.CORRECT
    elif Problem.UNDERUSED in problems or len(problems) >= _MANY_INPUTS:
        yield Remedy.TRAIN
    elif problems:
        yield Remedy.RESTRICT if is_ours else Remedy.TRAIN
