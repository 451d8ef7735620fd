import pytest

from ispec_tasks.sharing.calibration import estimate_stretch
from ispec_tasks.stats import Interval


@pytest.mark.parametrize(
    ("real", "error", "synthetic", "expected"),
    [
        (1.5, 0.25, 1.5, 1.0),  # in few patients, a shrunken fit looks too flat by optimism alone
        (1.8, 0.01, 1.5, 1.8),  # in many, 60 terms cannot flatter it so
        (0.8, 0.01, 0.8, 0.8),  # and optimism is never negative
    ],
)
def test_the_stretch_is_the_real_slope_less_what_optimism_can_explain(real, error, synthetic, expected):
    sites = [(Interval.around(real, error), Interval.around(synthetic, error))] * 3
    assert estimate_stretch(sites, n_terms=60) == pytest.approx(expected, abs=0.01)
