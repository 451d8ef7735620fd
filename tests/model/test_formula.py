import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ispec_tasks import InputError
from ispec_tasks.model import Formula

NAN = np.nan
COLUMNS = {
    "age": np.array([39.0, 40, 75, NAN]),
    "heart rate": np.array([60.0, 0, 130, 90]),
    "type": pd.Categorical(["Medical", "elective", None, "urgent"]),
    "vent": pd.Categorical(["Y", "N", "Y", "N"]),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("expit(-3 + 0.04 * age)", expit(-3 + 0.04 * COLUMNS["age"])),
        ("2 * age^2 − 1", 2 * COLUMNS["age"] ** 2 - 1),
        ("ln(`heart rate`)  # of 0 there is none", [np.log(60), NAN, np.log(130), np.log(90)]),
        ("age = min(age, 70)\n  points = (age\n + 1)", [40, 41, 71, NAN]),
        ("bands(age, [40, 60], [0, 5, 9])", [0, 5, 9, NAN]),
        ("0 if missing(age) else 40 <= age < 75", [0, 1, 0, 0]),
        ("5 if age >= 40 else 1", [1, 5, 5, NAN]),
        ("age ** 0", [1, 1, 1, NAN]),
        ("type == 'medical'", [1, 0, NAN, 0]),
        ("type not in ('medical', 'urgent')", [0, 1, NAN, 0]),
        ("missing(type) + (vent == 'yes')", [1, 0, 2, 0]),
        ("age in [39, 75]", [1, 0, 1, NAN]),
        ("age > 39 or `heart rate` > 80", [0, 1, 1, 1]),
        ("age > 39 and not `heart rate` > 80", [0, 1, 0, 0]),
        ("sum(cumsum([1, 2, 3] * age))", 10 * COLUMNS["age"]),
        ("age + 9 ** 9 ** 9 ** 9", [NAN] * 4),
    ],
)
def test_it_is_worked_out_for_each_patient(text, expected):
    np.testing.assert_allclose(Formula.parse(text, "f")(COLUMNS, 4), expected)


def test_its_inputs_are_the_names_that_are_no_earlier_step():
    formula = Formula.parse("old = age > 70\nrisk = old * (type == 'a#b') / `heart rate` + missing(vent)", "f")
    assert formula.inputs == {"age": "number", "type": "category", "heart rate": "number", "vent": None}


def test_a_long_table_is_worked_out_in_parts():
    ages = np.arange(45_000.0)
    assert np.array_equal(Formula.parse("age / 2", "f")({"age": ages}, len(ages)), ages / 2)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("x = age\nrisk = print(x)", "line 2, calls 'print'"),
        ("expt(age)", "Did you mean 'exp"),
        ("np.exp(age)", "not arithmetic"),
        ("age.years", "backticks"),
        ("age[0]", "not arithmetic"),
        ("[x for x in age]", "not arithmetic"),
        ("(lambda: age)()", "not arithmetic"),
        ("age + 'a'", "not arithmetic"),
        ("import math\nrisk = age", "line 1, is not a step"),
        ("risk = age\n+ 0.5 * sex", "line 2, is not a step"),
        ("risk = 0.5 age", "cannot be read"),
        ("exp(age, 2)", "wrong values"),
        ("bands(age, [60, 40], [0, 1, 2])", "must rise"),
        ("age * [1, 2]", "sum"),
        ("sum(age * [1, 2] * [1, 2, 3])", "different lengths"),
        ("age + (age == 'old')", "both as a number and with levels"),
        ("# nothing", "no column"),
        ("+".join(["age"] * 5000), "too long"),
    ],
    ids=lambda text: text[:30],
)
def test_all_but_arithmetic_is_refused(text, said):
    with pytest.raises(InputError, match=said):
        Formula.parse(text, "f")
