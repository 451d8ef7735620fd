"""Groups of five to ten patients are described by default, and nowhere once a study asks for eleven."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import ispec_tasks
from ispec_tasks.common import InputError, Kind, min_patients, resting_on
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.storage.model_folder import read_model
from ispec_tasks.study import ComputeSettings
from tests.support.services import wait_for
from tests.support.tables import clinic, write_clinic_study, write_study

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")

LEVEL = "Fabry disease"
SMALL = ["Tiny", "Quiet", "sex: X"]
OF_A_COLUMN = {"target": "died", "site": "hospital", "subgroups": ["sex"], "min_patients": 11}


def with_small_groups(seed):
    """A site of 8, a site with 10 deaths, a subgroup with 7 deaths, and a level that 9 patients have."""
    table = clinic(1500, seed).assign(sex=np.resize(["F", "M"], 1500))
    dead, alive = table.index[table["died"] == 1], table.index[table["died"] == 0]
    table.loc[alive[:8], "hospital"] = "Tiny"
    table.loc[[*dead[:10], *alive[8:78]], "hospital"] = "Quiet"
    table.loc[[*dead[10:17], *alive[78:111]], "sex"] = "X"
    table.loc[[*dead[17:21], *alive[111:116]], "admission"] = LEVEL
    return table


def described(folder):
    """Those of the small groups that have a figure, or of the level a mention, in any file there."""
    found = set()
    for path in folder.rglob("*.csv"):
        table = pd.read_csv(path)
        found |= set(table.columns)
        if "value" in table:
            found |= set(table[table["value"].notna()].to_numpy().ravel())
    for path in folder.rglob("evaluation.json"):
        shared = json.loads(path.read_text())
        found |= {
            group["name"] for group in shared["sites"] + shared["subgroups"] if group["bands"] or group["n_scarce"]
        }
    for path in folder.rglob("model.json"):
        stored = json.loads(path.read_text())
        found |= set(stored["levels"]["by_site"])
        found |= {"Tiny"}.intersection(stored["fills"]["age"]["by_site"])  # a mean age tells of no outcome
    texts = [path.read_bytes().decode(errors="ignore") for path in folder.rglob("*.*")]
    return {*found.intersection(SMALL), *(word for word in (LEVEL, "sex: X") if any(word in text for text in texts))}


def smallest_count_in_table_one(folder):
    return min(set(map(int, re.findall(r"(\d+) \([\d.]+%\)", (folder / "characteristics.csv").read_text()))) - {0})


def fewest_in_a_band(folder):
    bands = [band for site in json.loads((folder / "evaluation.json").read_text())["sites"] for band in site["bands"]]
    return min(round(band["n_rows"] * min(band["outcome"], 1 - band["outcome"])) for band in bands if band["outcome"])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The default comes first, so that the stricter run would find its stages in the cache."""
    folder = tmp_path_factory.mktemp("runs")
    study = write_clinic_study(folder, with_small_groups(0), subgroups=["sex"], alerts=0.2, compute={"workers": 2})
    ispec_tasks.run(study, folder / "default", progress=False)
    ispec_tasks.run(study, min_patients=11, progress=False).save(folder / "strict")
    return folder


@pytest.mark.slow
def test_a_run_describes_no_group_under_its_minimum(runs):
    assert described(runs / "default") == {*SMALL, LEVEL}
    assert described(runs / "strict") == set()
    assert smallest_count_in_table_one(runs / "default") < 11 <= smallest_count_in_table_one(runs / "strict")
    assert min_patients() == 5


@pytest.mark.slow
def test_the_command_line_obeys_it_under_prefect(ispec, prefect_api, tmp_path):
    write_clinic_study(tmp_path, with_small_groups(0), subgroups=["sex"], min_patients=11, name="at-least-eleven")
    printed = ispec("run", "study.yaml", "--out", "run") + ispec("discover", "study.yaml", "--out", "found")
    assert described(tmp_path / "run") == described(tmp_path / "found") == set()
    assert LEVEL not in printed
    assert "min_patients: 11" in (tmp_path / "found/study.yaml").read_text()


@pytest.mark.slow
def test_an_evaluation_obeys_the_model_or_a_stricter_setting(runs, tmp_path):
    table = with_small_groups(1)
    table.to_csv(tmp_path / "new.csv", index=False)
    study = write_study(tmp_path, {"data": {"table": "new.csv"}, "min_patients": 11})
    ispec_tasks.evaluate(runs / "default", table, tmp_path / "default")
    assert described(tmp_path / "default") >= set(SMALL)
    assert fewest_in_a_band(tmp_path / "default") == 5

    stricter = {
        "remembered": ispec_tasks.evaluate(runs / "strict", table),
        "never lowered": ispec_tasks.evaluate(runs / "strict", table, min_patients=5),
        "set": ispec_tasks.evaluate(runs / "default", table, settings=["min_patients=11"]),
        "in a study file": ispec_tasks.evaluate(runs / "default", study),
        "of a column": ispec_tasks.evaluate("column:risk", table.assign(risk=table["age"] / 300), **OF_A_COLUMN),
    }
    for name, result in stricter.items():
        assert not described(result.save(tmp_path / name)) & set(SMALL), name
        assert fewest_in_a_band(tmp_path / name) >= 11, name
    assert not described(ispec_tasks.pool([tmp_path / "remembered"]).save(tmp_path / "pooled"))


@pytest.fixture(scope="module")
def fitted():
    table = clinic()
    model = ispec_tasks.ISpecClassifier(mutable=[], settings={"min_patients": 11})
    return model.fit(table[["age", "lactate"]], table["died"])


def test_a_model_that_is_made_from_another_remembers_it(fitted, tmp_path):
    local = clinic(400, seed=1)
    fitted.without(["lactate"]).save(tmp_path / "restricted")
    ispec_tasks.adapt(fitted, local, tmp_path / "adapted")
    ispec_tasks.recalibrate(fitted, local, tmp_path / "recalibrated", min_patients=12)
    remembered = {folder.name: read_model(folder).record.min_patients for folder in tmp_path.iterdir()}
    assert remembered == {"restricted": 11, "adapted": 11, "recalibrated": 12}
    assert clone(ispec_tasks.load_model(tmp_path / "adapted")).settings == {"min_patients": 11}

    local["risk"] = local["age"] / 300
    ispec_tasks.recalibrate("column:risk", local, tmp_path / "foreign", target="died", min_patients=11)
    few = pd.concat([local[local["died"] == 0], local[local["died"] == 1][:10]])
    for fit, model in (
        (ispec_tasks.adapt, fitted),
        (ispec_tasks.recalibrate, fitted),
        (ispec_tasks.recalibrate, tmp_path / "foreign"),
    ):
        with pytest.raises(InputError, match="11"):
            fit(model, few)


def test_a_fault_among_a_few_is_still_found_but_not_quoted(fitted):
    table = clinic(400, seed=1)
    table.loc[:7, "age"] = 9999
    (found,) = (finding for finding in ispec_tasks.check(fitted, table).faults if finding.kind is Kind.CODE)
    assert (found.column, found.count) == ("age", 8)
    assert "9999" not in found.cause + found.remedy
    with pytest.warns(ispec_tasks.DataQualityWarning, match="'age' is a rare value"):
        risks = ispec_tasks.predict(fitted, table)["prediction"]
    assert risks.equals(ispec_tasks.predict(fitted, table, settings=["min_patients=1000"])["prediction"])
    with pytest.raises(InputError, match="far above"):
        ispec_tasks.predict(fitted, table[8:48].assign(age=table["age"] * 12), settings=["min_patients=50"])


@pytest.mark.slow
def test_another_process_obeys_it(tmp_path):
    def note():
        (tmp_path / "done").touch()
        return min_patients()

    with local_workers(ComputeSettings(workers=2)) as workers:
        with resting_on(11):
            collect = workers.start([("note", note)])
        wait_for((tmp_path / "done").exists, "the helper")
        assert collect() == [11]
        assert workers.start([("note", note)])() == [5]
