import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import OTHER, encode_once, impute, preprocess
from ispec_tasks.data.frames import tidy_frame

TRAINING = pd.DataFrame({"site": ["A"] * 20 + ["B"] * 10, "x": [1, 3] * 10 + [8] * 10, "c": ["u"] * 20 + ["v"] * 10})


def test_a_missing_value_takes_the_training_sites_mean_or_mode_and_else_the_pooled_one():
    new = pd.DataFrame({"site": ["A", "B", "C", "C"], "x": [None, None, None, 1000], "c": [None, None, None, "v"]})
    preprocessor, _ = preprocess(tidy_frame(TRAINING, "site"), "site")
    data = preprocessor.transform(tidy_frame(new, "site"))
    assert data.columns["x"].tolist() == [2, 8, 4, 1000]
    assert [data.variables["c"].levels[code] for code in data.classes("c")] == ["u", "v", "u", "v"]
    assert data.gaps["x"].tolist() == [True, True, True, False]


def test_a_model_learns_nothing_of_a_few_patients_but_their_table_is_filled_from_them():
    few = pd.DataFrame({"site": "C", "x": [70, 90, None], "c": ["w", "w", None]})
    frame = tidy_frame(pd.concat([TRAINING, few]), "site")
    preprocessor, _ = preprocess(frame, "site")
    assert [list(preprocessor.fills[name].by_site) for name in "xc"] == [["A", "B"]] * 2
    assert preprocessor.variables["c"].levels == ("u", "v")
    assert impute(frame, "site").iloc[-1].tolist() == ["C", 80, "w"]


def test_rare_levels_become_one_and_encoding_once_agrees_with_the_fitted_encoder():
    frame = tidy_frame(TRAINING.assign(c=["u"] * 24 + list("abcde") + [None]), "site")
    fitted, once = preprocess(frame, "site")[1], encode_once(frame, "site")
    assert fitted.variables["c"].levels == ("u", OTHER)
    assert once.variables == fitted.variables
    np.testing.assert_equal(once.columns, fitted.columns)
