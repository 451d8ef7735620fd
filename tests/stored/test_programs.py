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
from tests.support.interface import describe_interface, describe_names

STORED = Path(__file__).parent
PICKLES = sorted(STORED.glob("*/pickles/*.pickle.gz"))


@pytest.fixture(params=sorted(STORED.glob("*/interface.json")), ids=lambda path: path.parent.name)
def release(request):
    return json.loads(request.param.read_text())


def defaults_of(parameters):
    return {name: default for name, _, default in parameters}


def _required(defaults):
    return {name for name, default in defaults.items() if not default}


def still_binds(released, now):
    """The same places, and no parameter that a released call may leave out is required."""
    by_position = [own[0] for own in released if own[1]]
    defaults, before = defaults_of(now), defaults_of(released)
    return (
        [own[0] for own in now if own[1]][: len(by_position)] == by_position
        and before.keys() <= defaults.keys()
        and _required(defaults) <= _required(before)
    )


def test_every_released_call_still_binds(release):
    signatures = describe_interface()["signatures"]
    assert set(release["signatures"]) - set(signatures) == set()
    assert [name for name, own in release["signatures"].items() if not still_binds(own, signatures[name])] == []
    for name, released in release["signatures"].items():
        assert defaults_of(released).items() <= defaults_of(signatures[name]).items(), name


def test_every_released_helper_keeps_its_members_and_parameters():
    released = json.loads(gzip.decompress((STORED / "format-2" / "names.json.gz").read_bytes()))
    now = describe_names(STORED / "format-1" / "names.txt")
    lost = [
        f"{name}.{own}" for name in released for own in released[name]["members"] if own not in now[name]["members"]
    ]
    assert lost == []
    assert [name for name, own in released.items() if not still_binds(own["parameters"], now[name]["parameters"])] == []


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
