"""A few draws of the worlds that benchmarks/decisions.py measures. They catch a rate that is far off."""

import pytest
from scipy import stats

from tests.support import decisions as worlds
from tests.support.decisions import Cell, tally


def require_rare(draws, rate):
    for name, happened in draws.items():
        count, total = int(happened.sum()), int(happened.count())
        assert total > 0, f"nothing was counted for '{name}'"
        assert stats.binomtest(count, total, rate, "greater").pvalue > 0.002, name


@pytest.mark.slow
@pytest.mark.parametrize("cell", [Cell(40, 30, 0.1), Cell(12, 150, 0.1), Cell(3, 1_800, 0.15, stays=6)], ids=str)
def test_intervals_cover_and_a_right_model_raises_no_alarm(cell):
    draws = tally(worlds.intervals, cell, 80, seed=1)
    assert draws["mean auroc"].count() == 80
    require_rare(draws, 0.05)


def test_a_wrong_model_raises_the_alarm():
    assert tally(worlds.alarms_that_are_due, Cell(2, 1_000, 0.15), 10, seed=1).mean().min() >= 0.9


@pytest.mark.slow
def test_verdicts_claim_what_is_there_and_no_more():
    draws = tally(worlds.verdicts, Cell(8, 600, 0.2), 25, seed=1)
    found = ["a gain of 0.05 is found here", "a gain of 0.05 is claimed for new hospitals"]
    assert draws[found].mean().min() >= 0.8
    require_rare(draws.drop(columns=found), 0.05)


def test_four_hospitals_of_one_population_show_no_gain_at_a_new_one():
    require_rare(tally(worlds.hospitals_of_one_population, Cell(4, 2_000, 0.2), 28, seed=1), 0.025)


def test_the_gate_passes_equal_challengers_and_holds_worse_ones():
    draws = tally(worlds.gate, Cell(3, 3_000, 0.15), 60, seed=1)
    assert draws.pop("an equal challenger passes").mean() >= 0.9
    require_rare(draws, 0.03)


def test_forty_rows_seldom_move_a_right_model():
    draws = tally(worlds.recalibration, Cell(1, 40, 0.25), 100, seed=1)
    assert draws.pop("an error of 1 is at least halved").mean() >= 0.4
    require_rare(draws, 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [Cell(3, 200, 0.2), Cell(3, 1_800, 0.2, stays=6)], ids=str)
def test_one_population_shows_no_new_shift_and_one_mechanism(cell):
    draws = tally(worlds.shifts, cell, 25, seed=1)
    require_rare(draws.iloc[:, :4], 0.03)
    assert draws.iloc[:, 4:].mean().min() >= 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "n_draws"), [(Cell(40, 30, 0.1), 12), (Cell(2, 25, 0.3), 40)], ids=str)
def test_a_loss_at_a_site_too_small_to_be_shown_is_not_ruled_out(cell, n_draws):
    draws = tally(worlds.verdicts, cell, n_draws, 0)
    assert not draws["about as well, though a site loses 0.06"].dropna().any()
