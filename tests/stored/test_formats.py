"""What users stored with an earlier release opens whole. The files are simulated, and are never rewritten."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import PAG, load_model
from ispec_tasks._moved_modules import MOVED
from ispec_tasks.study.loading import load_study

FORMAT_1 = Path(__file__).parent / "format-1"


def test_a_format_1_model_predicts_as_it_did():
    rows = pd.read_csv(FORMAT_1 / "predictions.csv")
    np.testing.assert_allclose(load_model(FORMAT_1 / "model").predict_proba(rows)[:, 1], rows["prediction"], atol=1e-9)


def test_a_format_1_study_and_its_graph_open():
    study = load_study(FORMAT_1 / "study.yaml")
    assert (study.mutable, study.features["lactate"].range) == (("lab_time",), (0, 30))
    assert PAG.from_text((FORMAT_1 / "pag.txt").read_text()) == load_model(FORMAT_1 / "model").pag_


def test_a_format_1_model_was_never_checked_and_stays_so_when_saved_again(tmp_path):
    load_model(FORMAT_1 / "model").save(tmp_path / "again")
    assert load_model(FORMAT_1 / "model").assurance_ == load_model(tmp_path / "again").assurance_ == "unchecked"


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_released_import_path_gives_the_module_that_moved(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)
