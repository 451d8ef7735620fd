"""Attributes of released classes that the pipeline itself has no use for."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import ISpecClassifier
from ispec_tasks.cohort.building import build_cohort
from ispec_tasks.cohort.extract import read_extract
from ispec_tasks.study.loading import load_study


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    ward = random.choice(["medical", "surgical"], 600)
    died = (random.random(600) < np.where(ward == "medical", 0.6, 0.1)).astype(int)
    pulse = random.normal(80, 10, 600).round()
    return pd.DataFrame({"site": ["A", "B"] * 300, "ward": ward, "pulse": pulse, "died": died})


def test_a_model_counts_the_levels_that_it_never_saw(table):
    model = ISpecClassifier(site="site", mutable=[]).fit(table.drop(columns="died"), table["died"]).model_
    new = pd.DataFrame({"ward": ["medical", "burns", "burns", None], "pulse": 80.0})
    assert model.count_unseen(new) == {"ward": 2}


def test_an_extract_gives_its_features_and_a_cohort_its_leaks(table, tmp_path):
    table.assign(copy=table["died"]).to_csv(tmp_path / "stays.csv", index=False)
    study = load_study(tmp_path / "stays.csv", ["target=died", "site=site"])
    extract = read_extract(study)
    assert extract.stays.features["pulse"].tolist() == table["pulse"].tolist()
    assert build_cohort(extract).leaks == ["copy"]
