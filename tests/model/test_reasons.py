import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ispec_tasks import ISpecClassifier
from ispec_tasks.model.reasons import main_reasons


@pytest.fixture(scope="module")
def sedated():
    """Sedation lowers the coma score by five points, and each hospital gives it to other patients."""
    rng = np.random.default_rng(0)
    site, age = rng.integers(3, size=6000), rng.normal(65, 12, 6000).round()
    died = rng.random(6000) < expit(-1.5 + 0.05 * (age - 65))
    drug = rng.random(6000) < 0.4 + np.array([0.3, 0.1, -0.2])[site] * died
    coma = (13 - 3 * died - 5 * drug + rng.normal(0, 2, 6000)).round()
    table = pd.DataFrame({"age": age, "drug": drug * 1, "coma": coma, "site": site.astype(str)})
    return table, ISpecClassifier(mutable=["drug"], site="site").fit(table, died)


def test_a_habit_that_only_adjusts_is_nobodys_reason(sedated):
    table, model = sedated
    assert "drug" in model.model_.input_names
    reasons = main_reasons(model.model_, table, 3)
    assert "drug" not in set(reasons.filter(like="reason").to_numpy().ravel())


def test_a_reason_gives_the_value_the_usual_one_and_the_change_in_risk(sedated):
    table, model = sedated
    patient = pd.DataFrame({"age": [92.0], "drug": 0, "coma": 12.0})
    risks = model.predict_proba(pd.concat([patient, patient.assign(age=table["age"].mean())]))[:, 1]
    said = main_reasons(model.model_, patient, 1)["why_1"].item()
    usual, points = re.fullmatch(r"age is 92 \(usual ([\d.]+)\): .*?([+-][\d.]+).*", said).groups()
    assert float(usual) == pytest.approx(65, abs=0.6)
    assert float(points) == pytest.approx(100 * (risks[0] - risks[1]), abs=0.6)


def test_a_sedated_patients_low_score_is_no_alarm(sedated):
    patients = pd.DataFrame({"age": 65.0, "drug": [1, 0], "coma": 8.0})
    reasons = main_reasons(sedated[1].model_, patients, 2)
    with_drug, without = (reasons.loc[row, "push_1"] for row in (0, 1))
    assert list(reasons["reason_1"]) == ["coma", "coma"]
    # A death lowers the score by 3 and the noise is 2, so each point is worth 3/4 in log-odds, and the drug five.
    assert with_drug < 0 < without
    assert without - with_drug == pytest.approx(5 * 3 / 4, abs=0.5)
