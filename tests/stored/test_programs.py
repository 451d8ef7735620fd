"""Programs written against an earlier release keep working, and so do the estimators that they pickled."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier

from ispec_tasks import load_model
from tests.support.interface import describe_interface

STORED = Path(__file__).parent
PICKLES = sorted(STORED.glob("*/pickles/*.pickle.gz"))


@pytest.fixture(params=sorted(STORED.glob("*/interface.json")), ids=lambda path: path.parent.name)
def release(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_binds(release):
    signatures = describe_interface()["signatures"]
    assert set(release["signatures"]) - set(signatures) == set()
    for name, released in release["signatures"].items():
        by_position = [own for own in released if own[1]]
        assert signatures[name][: len(by_position)] == by_position, name
        defaults = {parameter: default for parameter, _, default in signatures[name]}
        for parameter, _, default in released:
            assert defaults.pop(parameter) == default, name
        assert None not in defaults.values(), f"{name} has a new parameter without a default"


@pytest.mark.parametrize("part", ["commands", "settings"])
def test_every_released_flag_and_setting_remains(release, part):
    now = describe_interface()[part]
    assert [(name, own) for name, all_ in release[part].items() for own in all_ if own not in now.get(name, ())] == []


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_pickled_estimator_predicts_saves_and_clones(path, tmp_path, rng):
    model, rows = pickle.loads(gzip.decompress(path.read_bytes())), pd.read_csv(path.with_name("predictions.csv"))
    expected = rows[path.name.partition(".")[0]]

    def predict(own):
        return own.predict_proba(rows)[:, 1] if is_classifier(own) else own.predict(rows)

    np.testing.assert_allclose(predict(model), expected, atol=1e-9)
    model.save(tmp_path / "model")
    np.testing.assert_allclose(predict(load_model(tmp_path / "model")), expected, atol=1e-9)

    X = pd.DataFrame({name: rng.choice(rows[name], 900) for name in model.feature_names_in_})
    y = (X["age"] + rng.normal(0, 10, 900) > X["age"].mean()).rename(model.estimand_.target) * 1
    assert clone(model).fit(X, y).mutable_ == model.mutable_
