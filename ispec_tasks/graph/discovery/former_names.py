"""Names that evaluation/guarantee.py still uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery.bootstrap import resample
from ispec_tasks.graph.discovery.confirmation import Confirmation
from ispec_tasks.graph.discovery.learning import discover
from ispec_tasks.stats import Integers
from ispec_tasks.study import DiscoverySettings, Knowledge


@dataclass(frozen=True, repr=False)
class Resampling:
    data: EncodedCohort
    patients: Integers
    settings: DiscoverySettings
    knowledge: Knowledge
    keep_first: Sequence[str]
    seed: int

    def __call__(self, draw: int) -> PAG:
        sample = resample(self.data, self.patients, np.random.default_rng([self.seed, draw]))
        return discover(sample, self.settings, keep_first=self.keep_first).to_pag(self.knowledge)


class SiteConfirmation:
    def __init__(self, data: EncodedCohort, notes: list[str]) -> None:
        self.log_p_value = Confirmation(data).of_site
