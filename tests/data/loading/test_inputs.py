"""New rows are read by what training remembered, with no model."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks.data.loading import Inputs
from tests.support.tables import prepare, write_study

FEATURES = {"weight": {"unit": "kg", "range": [1, 400]}, "pulse": {"missing": -1}}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("training"), np.random.default_rng(0)
    table = pd.DataFrame({"id": range(100), "weight": rng.normal(80, 9, 100), "pulse": rng.normal(90, 9, 100)})
    table.assign(died=rng.integers(2, size=100)).to_csv(folder / "t.csv", index=False)
    trained = prepare(folder, data={"table": "t.csv", "stay": "id"}, target="died", features=FEATURES).inputs
    return Inputs.model_validate_json(trained.model_dump_json())


@pytest.mark.parametrize("route", ["frame", "bytes", "file", "study"])
def test_every_route_keeps_the_ranges_and_codes_and_names_what_is_absent(inputs, tmp_path, route):
    table = pd.DataFrame({"id": ["a", "b"], "weight": [70, 7000]})
    table.to_csv(tmp_path / "new.csv", index=False)
    rows = {
        "frame": table,
        "bytes": (tmp_path / "new.csv").read_bytes(),
        "file": tmp_path / "new.csv",
        "study": write_study(tmp_path, {"data": {"table": "new.csv", "stay": "id"}, "target": "died"}),
    }
    stays = inputs.read(rows[route], list(FEATURES))
    np.testing.assert_array_equal(stays.frame["weight"], [70, np.nan])
    assert (list(stays.identifiers["id"]), list(stays.absent)) == (["a", "b"], ["pulse"])


@pytest.mark.parametrize("section", ["features", "columns"])
def test_a_new_sites_unit_is_converted_to_the_models(inputs, tmp_path, section):
    (tmp_path / "new.csv").write_text("weight,pulse\n176.37,80\n")
    study = write_study(tmp_path, {"data": {"table": "new.csv"}, "target": "died", section: {"weight": {"unit": "lb"}}})
    by_study = inputs.read(study, ["weight"])
    by_override = inputs.read(tmp_path / "new.csv", ["weight"], [f"{section}.weight.unit=lb"])
    assert by_study.frame["weight"][0] == by_override.frame["weight"][0] == pytest.approx(80, abs=0.01)
