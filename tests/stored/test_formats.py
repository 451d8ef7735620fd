"""What users stored with an earlier release opens whole. The files are simulated, and are never rewritten."""

from pathlib import Path

import numpy as np
import pandas as pd

from ispec_tasks import PAG, load_model
from ispec_tasks.study.loading import load_study

FORMAT_1 = Path(__file__).parent / "format-1"


def test_a_format_1_model_predicts_as_it_did():
    rows = pd.read_csv(FORMAT_1 / "predictions.csv")
    np.testing.assert_allclose(load_model(FORMAT_1 / "model").predict_proba(rows)[:, 1], rows["prediction"], atol=1e-9)


def test_a_format_1_study_and_its_graph_open():
    study = load_study(FORMAT_1 / "study.yaml")
    assert (study.mutable, study.features["lactate"].range) == (("lab_time",), (0, 30))
    assert PAG.from_text((FORMAT_1 / "pag.txt").read_text()) == load_model(FORMAT_1 / "model").pag_
