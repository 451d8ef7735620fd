import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from ispec_tasks import InputError, simulate_ward
from tests.support.wards import Baselines


def contrast(table, name):
    values = (
        pd.get_dummies(table[name].dropna(), dtype=float).iloc[:, :3] if table[name].dtype == "str" else table[[name]]
    )
    means = values.groupby(table["y"]).mean()
    return ((means.loc[1] - means.loc[0]) / values.std()).to_numpy()


def test_a_seed_gives_one_ward():
    pd.testing.assert_frame_equal(simulate_ward(3).training, simulate_ward(3).training)
    assert not simulate_ward(3).training.equals(simulate_ward(4).training)


def test_wards_are_messy():
    tables = [simulate_ward(seed, rows_per_site=500).training.drop(columns=["y", "site"]) for seed in range(4)]
    columns = [column for table in tables for _, column in table.items()]
    assert any(column.dtype == "str" for column in columns)
    assert any(column.nunique() == 2 for column in columns)
    assert any(column.dtype == float and column.nunique() > 2 and column.skew() > 1.5 for column in columns)
    assert any(column.hasnans for column in columns)
    sizes = simulate_ward(0, n_sites=30, rows_per_site=100).training["site"].value_counts()
    assert (len(sizes), sizes.max() > 2 * sizes.min()) == (30, True)


@pytest.mark.parametrize("seed", range(3))
def test_the_reversal_moves_the_habit_and_spares_the_unmoved_columns(seed):
    ward = simulate_ward(seed, rows_per_site=20_000)
    assert contrast(ward.training, "habit") > 0.5 > -0.5 > contrast(ward.reversed_site, "habit")
    for name in ward.unmoved:
        np.testing.assert_allclose(contrast(ward.reversed_site, name), contrast(ward.training, name), atol=0.2)


def test_the_true_formula_beats_every_simple_choice_on_average():
    scores = [Baselines(simulate_ward(seed)) for seed in range(6)]
    formula = np.mean([score.formula() for score in scores])
    assert formula > np.mean([score.without_habits() for score in scores]) + 0.03
    assert formula > np.mean([score.dropping_habits() for score in scores]) + 0.03


def test_only_a_habit_that_causes_the_outcome_keeps_its_slope():
    def slopes(role):
        ward = simulate_ward(1, [role], binary_outcome=False, rows_per_site=10_000)
        formula = f"y ~ habit + {' + '.join(ward.unmoved)}"
        return [smf.ols(formula, table).fit().params["habit"] for table in (ward.training, ward.reversed_site)]

    at_home, reversed_ = slopes("causes_outcome")
    assert reversed_ == pytest.approx(at_home, rel=0.2)
    assert np.prod(slopes("follows_severity")) < 0


def test_the_stable_answer_follows_the_roles():
    assert simulate_ward(0, ["causes_outcome"], rows_per_site=50).stable_answer.is_conditional
    assert simulate_ward(0, ["treats_severity"], rows_per_site=50).stable_answer is None
    confounded = simulate_ward(0, ["follows_severity"], rows_per_site=50, confounded=True)
    assert confounded.stable_answer == confounded.without_habits


@pytest.mark.parametrize(
    ("options", "message"), [({"roles": ["follows"]}, "Did you mean"), ({"n_sites": 1}, "2 to 30")]
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate_ward(0, **options)
