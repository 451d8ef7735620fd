import numpy as np
import pytest

from ispec_tasks.stats import Groups, Split


def groups_of(seed, n_rows=600):
    """Patients repeat, and some move between sites."""
    rng = np.random.default_rng(seed)
    return Groups(rng.integers(400, size=n_rows), rng.integers(7, size=n_rows), (rng.random(n_rows) < 0.2) * 1)


@pytest.mark.parametrize("seed", range(5))
def test_no_splitter_puts_a_patient_on_both_sides(seed):
    groups, rng = groups_of(seed), np.random.default_rng(seed)
    drawn, times = groups.draw(0.3, rng), rng.random(600)
    holdouts = [Split(~drawn, drawn), groups.testing(times < 0.3), groups.forward_from(0.5, times, times + 0.1)]
    for splits in (groups.site_folds(3), groups.patient_folds(5, seed), holdouts):
        assert splits
        for split in splits:
            assert min(split.train.sum(), split.test.sum()) > 50
            assert set(groups.patients[split.train]).isdisjoint(groups.patients[split.test])


def test_folds_test_every_row_once():
    groups = groups_of(0)
    for splits in (groups.site_folds(3), groups.site_folds(20), groups.patient_folds(5, 0)):
        assert set(sum(split.test * 1 for split in splits)) == {1}


def test_a_site_left_out_trains_nothing():
    groups = groups_of(0)
    for split in groups.site_folds(3):
        assert set(groups.sites[split.train]).isdisjoint(groups.sites[split.test])


def test_patient_folds_share_the_outcomes():
    groups = Groups(np.arange(103), np.zeros(103, dtype=int), (np.arange(103) < 10) * 1)
    assert [groups.classes[split.test].sum() for split in groups.patient_folds(5, 0)] == [2] * 5
