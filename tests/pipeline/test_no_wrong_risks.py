"""Whatever harmful fault is planted, each route gives the clean result within a tolerance, or refuses.

A model is judged on 4,000 new, clean patients. Its mean risk must be within 0.02 of the clean model's, and its AUROC
within 0.02. A row that is scored must get the clean model's risk: for its own values, or without those that its note
names. To 1e-9.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from ispec_tasks import InputError, load_model, run
from ispec_tasks.model import score_rows
from ispec_tasks.tracking.addresses import store_uri
from tests.support.harm import (
    KEYS,
    OF_AN_INPUT,
    OF_TRAINING,
    QUICK,
    copied_deaths,
    no_deaths_at_a_site,
    outcome_reversed_at_a_site,
    stays,
)
from tests.support.services import ask, model_server
from tests.support.tables import write_study

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
NEW = stays(4000, seed=99).query("hospital != 'C'")  # a site whose values were faulty is scored without them
CANNOT_BE_CORRECTED = (copied_deaths, outcome_reversed_at_a_site, no_deaths_at_a_site)


def name_of(planter):
    return planter.__name__


@pytest.fixture(scope="module")
def clean():
    return run(stays(), **KEYS, **QUICK).recommended


def assert_as_good_as(model, clean):
    risks, expected = (estimator.predict_proba(NEW)[:, 1] for estimator in (model, clean))
    assert risks.mean() == pytest.approx(expected.mean(), abs=0.02)
    assert roc_auc_score(NEW["died"], risks) == pytest.approx(roc_auc_score(NEW["died"], expected), abs=0.02)


def assert_right_risks(risks, notes, rows, clean):
    """`rows` are the patients' true values."""
    known = rows.copy()
    for name in ("age", "urea", "temp", "frail", "killip"):
        known[name] = known[name].mask([name in re.findall(r"'(\w+)'", note) for note in notes])
    np.testing.assert_allclose(risks, clean.predict_proba(known)[:, 1], atol=1e-9)
    assert np.mean([not note for note in notes]) > 0.6  # the rows without a fault lose nothing


@pytest.mark.slow
@pytest.mark.parametrize("planter", OF_TRAINING, ids=name_of)
def test_run_gives_the_clean_model_or_one_that_gives_no_risks(clean, planter):
    first, second = (planter(stays(), np.random.default_rng(seed)) for seed in (0, 1))
    for table in [first] if first.equals(second) else [first, second]:
        results = run(table, **KEYS, **QUICK)
        if planter in CANNOT_BE_CORRECTED:
            assert results.recommended is None
            with pytest.raises(InputError, match="withheld"):
                results.model.predict_proba(NEW)
        else:
            assert_as_good_as(results.recommended, clean)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("planter", OF_AN_INPUT, ids=name_of)
def test_predict_gives_right_risks_or_refuses(clean, planter, seed):
    rows = stays(600, seed=10 + seed)
    spoilt = planter(rows, np.random.default_rng(seed))
    (column,) = (name for name in rows if not rows[name].astype(str).equals(spoilt[name].astype(str)))
    assert not score_rows(clean.model_, rows).table["note"].any()
    try:
        scored = score_rows(clean.model_, spoilt).table
    except InputError as refusal:
        assert f"'{column}'" in str(refusal)
        assert name_of(planter) not in ("code_for_unknown", "zeros_for_unknown", "wild_values")
    else:
        assert_right_risks(scored["prediction"], scored["note"], rows, clean)


@pytest.mark.slow
def test_retrain_keeps_a_clean_champion_and_its_server_gives_right_risks_or_refuses(
    ispec, prefect_api, terminal, own_home, tmp_path, rng
):
    table = stays(3000)
    settings = {"name": "nightly", "data": {"table": "stays.csv"}, "learner": {"name": "logistic"}}
    write_study(tmp_path, KEYS | settings | {"evaluation": {"repeats": 1}})
    table.to_csv("stays.csv", index=False)
    assert "is the champion" in ispec("retrain", "study.yaml", "--out", "out")
    first = load_model("out")
    for planter in OF_TRAINING:
        planter(table, rng).to_csv("stays.csv", index=False)
        ispec("retrain", "study.yaml", "--out", "out")
        assert_as_good_as(load_model("out"), first)
        if json.loads(Path("out/version.json").read_text())["version"] != "1":
            ispec("promote", "study.yaml", 1)

    rows, refused = stays(600, seed=10), []
    with model_server(terminal.with_settings(MLFLOW_TRACKING_URI=store_uri()), "models:/nightly@champion") as port:
        for planter in OF_AN_INPUT:
            spoilt = planter(rows, rng)
            try:
                expected = score_rows(first.model_, spoilt).table
            except InputError:
                assert "would be wrong" in ask(port, "/invocations", spoilt.to_csv(index=False), "text/csv", status=400)
                refused.append(planter)
            else:
                answer = pd.Series(json.loads(ask(port, "/invocations", spoilt.to_csv(index=False), "text/csv")))
                assert answer["notes"] == list(expected["note"])
                assert_right_risks(answer["predictions"], answer["notes"], rows, first)
    assert 0 < len(refused) < len(OF_AN_INPUT)
