import numpy as np
import pytest

from ispec_tasks.stats import Groups, KeyedHoldout, LeaveSitesOut, PatientFolds, RandomHoldout


def groups_of(seed, n_rows=600):
    """Patients repeat, and some move between sites."""
    rng = np.random.default_rng(seed)
    return Groups(rng.integers(400, size=n_rows), rng.integers(7, size=n_rows), (rng.random(n_rows) < 0.2) * 1)


@pytest.mark.parametrize("seed", range(5))
def test_no_splitter_puts_a_patient_on_both_sides(seed):
    groups, draws = groups_of(seed), np.random.default_rng(seed).random(600)
    for splitter in (LeaveSitesOut(3), PatientFolds(5, seed), RandomHoldout(0.3, seed), KeyedHoldout(0.3, draws)):
        splits = splitter.split(groups)
        assert splits
        for split in splits:
            assert min(split.train.sum(), split.test.sum()) > 50
            assert set(groups.patients[split.train]).isdisjoint(groups.patients[split.test])


@pytest.mark.parametrize("splitter", [LeaveSitesOut(3), LeaveSitesOut(20), PatientFolds(5, 0)], ids=str)
def test_folds_test_every_row_once(splitter):
    assert set(sum(split.test * 1 for split in splitter.split(groups_of(0)))) == {1}


def test_a_site_left_out_trains_nothing():
    groups = groups_of(0)
    for split in LeaveSitesOut(3).split(groups):
        assert set(groups.sites[split.train]).isdisjoint(groups.sites[split.test])


def test_patient_folds_share_the_outcomes():
    groups = Groups(np.arange(103), np.zeros(103, dtype=int), (np.arange(103) < 10) * 1)
    assert [groups.classes[split.test].sum() for split in PatientFolds(5, 0).split(groups)] == [2] * 5
