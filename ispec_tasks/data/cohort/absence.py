"""What a site does not record at all. That is a fact of the site, where a gap is one of a patient."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE
from ispec_tasks.stats import Integers, Mask


def silent_sites(has_value: Mask, sites: Integers, n_sites: int) -> Mask:
    """Those with no value, where other sites would have had some. At a small site a rare test is absent by chance."""
    rows, values = np.bincount(sites, minlength=n_sites), np.bincount(sites, has_value, minlength=n_sites)
    rate_elsewhere = values.sum() / max(rows[values > 0].sum(), 1)
    return np.asarray((values == 0) & (rows * rate_elsewhere >= ENOUGH_TO_DESCRIBE / 2))


def find_absences(
    gaps: Mapping[str, Mask], sites: Integers, n_sites: int, families: Mapping[str, tuple[str, ...]]
) -> dict[str, Mask]:
    """For each column that some site does not record, a flag on each site. A count of 0 goes with its family."""
    absences = {name: silent_sites(~is_gap, sites, n_sites) for name, is_gap in gaps.items()}
    for leader, *others in families.values():
        for name in others if leader in absences else ():
            absences[name] = absences[leader] | absences.get(name, False)
    return {name: is_absent for name, is_absent in absences.items() if is_absent.any()}
