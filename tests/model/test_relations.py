"""`check` has no outcomes, so it knows a reversed or shuffled input by how that goes with the other columns."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import ISpecClassifier, Knowledge, check


def ward(n_rows, seed):
    rng = np.random.default_rng(seed)
    severity = rng.normal(size=n_rows)
    table = pd.DataFrame({name: severity + rng.normal(size=n_rows) for name in ("a", "b", "c")})
    table["flag"] = 1 * (severity + rng.normal(size=n_rows) > 0)
    table["left"] = rng.normal(size=n_rows)
    table["right"] = table["left"] + rng.normal(size=n_rows)
    table["habit"] = table["a"] + rng.normal(size=n_rows)
    return table, rng.logistic(size=n_rows) < 2 * severity + table["left"] + table["right"]


@pytest.fixture(scope="module")
def model():
    given = ["a", "b", "c", "flag", "left", "right"]
    knowledge = Knowledge(causes_nothing=["habit"])
    return ISpecClassifier(mutable=["habit"], given=given, knowledge=knowledge).fit(*ward(4000, 0))


@pytest.mark.parametrize(
    ("name", "change", "kind"),
    [
        ("a", lambda values: -values, "reversed relation"),
        ("flag", lambda values: 1 - values, "reversed relation"),
        ("a", lambda values: values.to_numpy()[::-1], "lost relation"),
    ],
)
def test_the_broken_input_is_named_and_neither_its_partners_nor_the_habit_that_follows_it(model, name, change, kind):
    rows = ward(600, 1)[0]
    found = check(model, rows.assign(**{name: change(rows[name])}))
    assert [(shift.column, shift.kind) for shift in found.shifts] == [(name, kind)]
    assert f"'{name}'" in found.verdict


def test_of_two_columns_that_go_only_with_each_other_both_are_named(model):
    rows = ward(600, 1)[0]
    assert {shift.column for shift in check(model, rows.assign(left=-rows["left"])).shifts} == {"left", "right"}


def test_sound_rows_have_no_broken_relation_even_with_a_column_all_but_empty(model):
    for seed in range(10):
        rows = ward(60 if seed % 2 else 600, seed + 1)[0]
        found = check(model, rows.assign(b=rows["b"].where(rows.index % 20 == 0)))
        assert not any(shift.is_of_a_relation for shift in found.shifts)
