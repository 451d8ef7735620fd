"""The twelve physiology variables of SAPS II [Le Gall 1993], in its units.

Points matter only where both a low and a high reading can be the worst. The cut-offs were checked against the
MIMIC Code Repository's SAPS II query [Johnson 2018]. The plausible ranges are ours, and are wide on purpose.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ispec_tasks.stats import Floats
from ispec_tasks.study import Feature


@dataclass(frozen=True)
class SapsRule:
    worst: Literal["min", "max", "sum", "either"]
    plausible: tuple[float, float]
    cut_offs: tuple[float, ...] = ()  # each is the lowest value of the next band
    points: tuple[int, ...] = ()

    def worse_of(self, lowest: Floats, highest: Floats) -> Floats:
        """The one with more points; on a tie, the one further from the middle of the band without points."""
        points = np.array(self.points)
        low_points, high_points = (points[np.searchsorted(self.cut_offs, v, side="right")] for v in (lowest, highest))
        normal = self.points.index(0)
        middle = (self.cut_offs[normal - 1] + self.cut_offs[normal]) / 2
        high_is_further = np.abs(highest - middle) > np.abs(lowest - middle)
        return np.where((high_points > low_points) | ((high_points == low_points) & high_is_further), highest, lowest)


SAPS = {
    "heart_rate": SapsRule("either", (1, 350), (40, 70, 120, 160), (11, 2, 0, 4, 7)),  # per minute
    "systolic_bp": SapsRule("either", (1, 400), (70, 100, 200), (13, 5, 0, 2)),  # mmHg
    "wbc": SapsRule("either", (0, 1000), (1, 20), (12, 0, 3)),  # 10^9/L
    "potassium": SapsRule("either", (0.5, 15), (3, 5), (3, 0, 3)),  # mmol/L
    "sodium": SapsRule("either", (80, 200), (125, 145), (5, 0, 1)),  # mmol/L
    "temperature": SapsRule("max", (20, 46)),  # °C
    "bun": SapsRule("max", (0, 400)),  # mg/dL
    "bilirubin": SapsRule("max", (0, 100)),  # mg/dL
    "gcs": SapsRule("min", (3, 15)),
    "bicarbonate": SapsRule("min", (1, 70)),  # mmol/L
    "pao2_fio2": SapsRule("min", (10, 800)),  # the range is for PaO2, in mmHg
    "urine_output": SapsRule("sum", (0, 20_000)),  # mL
}


def plausible_range(feature: Feature) -> tuple[float, float] | None:
    """Of one reading: the stated range, or else that of its SAPS II variable."""
    return feature.range or (SAPS[feature.saps].plausible if feature.saps else None)
