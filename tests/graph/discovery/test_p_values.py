import numpy as np
import pytest
from scipy import special, stats

from ispec_tasks.graph.discovery.gaussian_tests import log_chi_square_tail


@pytest.mark.parametrize("freedom", [1, 2, 7])
def test_the_tail_is_scipy_s(freedom):
    statistics = np.array([0, 1e-6, 0.5, 6.63, 40, 1000])
    assert log_chi_square_tail(statistics, freedom) == pytest.approx(stats.chi2.logsf(statistics, freedom), abs=1e-9)


def test_overwhelming_evidence_is_still_ranked():
    statistics = np.array([2e3, 1e5, 1e8])
    both_normal_tails = np.log(2) + special.log_ndtr(-np.sqrt(statistics))
    assert log_chi_square_tail(statistics, 1) == pytest.approx(both_normal_tails, rel=1e-12)
    assert log_chi_square_tail(statistics, 2) == pytest.approx(-statistics / 2, rel=1e-12)


def test_with_no_degrees_of_freedom_p_is_one():
    assert log_chi_square_tail([5.0, 5.0], [0, 1]) == pytest.approx([0, stats.chi2.logsf(5, 1)])
