"""One patient's unusual values are planted in a table, and looked for in all that is written."""

import io
import json
import re
import zipfile
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from ispec_tasks import ISpecClassifier, evaluate
from ispec_tasks.common import home
from ispec_tasks.fitting.auto.boosting import DEEP, Boosting
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.stats import BINARY, Outcome, Patients
from tests.support.tables import clinic, write_clinic_study

SECRETS = {"age": 117.3841, "lactate": 27.9173, "rare_test": 64.8219, "dose": 83.2647}
LABEL = "Fabry disease"
NUMBER = re.compile(r"\d+\.\d+(?:e[+-]?\d+)?")


def with_one_patient(rng, site, n_stays):
    """A nearly empty column, a column of zeros, a rare level and extreme values are all theirs."""
    table = clinic(900, seed=int(rng.integers(100))).assign(rare_test=np.nan, dose=0.0, other_dose=0.0)
    table.loc[table["hospital"] != "North", "other_dose"] = rng.lognormal(size=900)[table["hospital"] != "North"]
    stay = {**table.iloc[0], **SECRETS, "patient": "SECRET-ID", "hospital": site, "admission": LABEL, "died": 1}
    return pd.concat([table, pd.DataFrame([stay | {"other_dose": 59.1736}] * n_stays)]).sample(frac=1, random_state=0)


def numbers_and_text(content):
    if zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                if name.endswith(".npy"):
                    array = np.load(io.BytesIO(archive.read(name)))
                    if array.dtype.kind == "U":
                        yield np.zeros(0), str(array)
                        continue
                    for field in array.dtype.names or [None]:
                        yield np.ravel(array[field] if field else array).astype(float), ""
                else:
                    yield from numbers_and_text(archive.read(name))
    else:
        text = content.decode(errors="ignore")
        yield np.array(NUMBER.findall(re.sub(r"(?s)<svg.*?</svg>", "", text)), dtype=float), text


def leaks(content, north_rows, n_stays):
    # A site's mean of a column that is zero for everyone else there gives the value away too.
    values = [*SECRETS.values(), 59.1736, 59.1736 * n_stays / north_rows]
    for numbers, text in numbers_and_text(content):
        yield from (value for value in values if np.isclose(numbers, value, rtol=2e-7, atol=0).any())
        yield from (word for word in (LABEL, "SECRET-ID") if word in text)


def test_the_search_finds_what_is_there():
    assert len(list(leaks(json.dumps([SECRETS, LABEL]).encode(), 300, 6))) == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "learner",
    [
        None,
        "auto",
        HistGradientBoostingClassifier(max_iter=5),
        RandomForestClassifier(5),
        make_pipeline(MinMaxScaler(), LogisticRegression()),
    ],
    ids=["plain", "auto", "boosting", "forest", "scaler"],
)
def test_no_model_folder_holds_them(tmp_path, rng, learner):
    for site, n_stays in (("Their own", 6), ("North", 1), ("North", 25)):
        table = with_one_patient(rng, site, n_stays)
        inputs = table.drop(columns=["died", "patient"])
        model = ISpecClassifier(learner, mutable=[], site="hospital").fit(inputs, table["died"], table["patient"])
        assert np.isfinite(model.predict_proba(inputs)).all()
        model.save(tmp_path / "model", allow_memorising=isinstance(learner, RandomForestClassifier))
        for path in (tmp_path / "model").iterdir():
            assert not list(leaks(path.read_bytes(), (table["hospital"] == "North").sum(), n_stays)), (site, path.name)


@pytest.mark.slow
@pytest.mark.parametrize(("site", "learner"), [("Their own", "logistic"), ("North", "auto")])
def test_no_output_store_or_log_holds_them(ispec, prefect_api, tmp_path, rng, site, learner):
    table = with_one_patient(rng, site, 6)
    write_clinic_study(tmp_path, table, learner={"name": learner}, subgroups=["admission"], name=f"private-{learner}")
    commands = [
        ("discover", "study.yaml", "--out", "out/found"),
        ("run", "study.yaml", "--out", "out/run"),
        ("evaluate", "out/run/model", "clinic.csv", "--out", "out/evaluated"),
        ("recalibrate", "out/run/model", "clinic.csv", "--out", "out/recalibrated"),
    ]
    written = {"the terminal": "".join(ispec(*command) for command in commands).encode()}
    for folder in (tmp_path / "out", home()):
        files = (path for path in folder.rglob("*") if path.is_file() and "cache" not in path.parts)
        written |= {path: path.read_bytes() for path in files if path.suffix not in (".py", ".pyc", ".png")}
    assert sum(str(name).endswith("model.json") for name in written) >= 3
    for name, content in written.items():
        assert not list(leaks(content, (table["hospital"] == "North").sum(), 6)), name
    metrics = pd.read_csv(tmp_path / "out/evaluated/metrics.csv")
    assert metrics.loc[metrics["test_site"] == "Their own", "value"].isna().all()


def test_patients_are_counted_as_pandas_counts_them(rng):
    rows = pd.DataFrame({"patient": rng.integers(40, size=200), "group": rng.integers(-1, 6, size=200)})
    expected = rows.query("group >= 0").groupby("group")["patient"].nunique()
    patients = Patients(rows["patient"].to_numpy())
    assert patients.count_by(rows["group"].to_numpy(), 6).tolist() == expected.tolist()
    assert sorted(rows["patient"][patients.one_row_each()]) == sorted(set(rows["patient"]))


def test_no_shared_count_is_small_and_no_difference_of_two_is(tmp_path, rng):
    model = ISpecClassifier(mutable=[]).fit(clinic()[["age", "lactate"]], clinic()["died"])
    table = clinic(900, seed=1).assign(sex=rng.choice(["F", "M"], 900))
    table.loc[0, ["sex", "died"]] = "X", 1
    table.loc[1:5, ["hospital", "died"]] = [("Tiny", own) for own in (1, 0, 0, 0, 0)]
    found = evaluate(model, table, tmp_path, settings=["subgroups=[sex]", "site=hospital"])
    shared = json.loads((tmp_path / "evaluation.json").read_text())

    def totals(groups):
        bands = [band for group in groups for band in group["bands"]]
        events = np.array([round(band["n_rows"] * band["outcome"]) for band in bands])
        assert min(events.min(), (np.array([band["n_rows"] for band in bands]) - events).min()) >= 5
        return sum(band["n_rows"] for band in bands), events.sum()

    counted = table[table["hospital"] != "Tiny"]
    assert totals(shared["sites"]) == totals(shared["subgroups"]) == (895, counted["died"].sum())
    assert [site["n_scarce"] for site in shared["sites"] if site["name"] == "Tiny"] == [0]
    brier = found.metrics.query("metric == 'brier'").set_index("test_site")["value"]
    assert np.isnan(brier["Tiny"])
    assert brier["(all)"] == pytest.approx(((model.predict_proba(counted)[:, 1] - counted["died"]) ** 2).mean())


@pytest.mark.parametrize("n_stays", [1, 8])
def test_no_leaf_of_the_automatic_learner_holds_under_five_patients(rng, n_stays):
    inputs = rng.normal(size=(4000 // n_stays, 6))
    died = rng.random(len(inputs)) < np.where((inputs[:, 0] > 1) & (inputs[:, 1] > 0.7), 0.9, 0.02)
    patients = np.repeat(np.arange(len(inputs)), n_stays)
    problem = Problem(inputs[patients], Outcome(died[patients] * 1.0, BINARY), np.zeros(4000, dtype=int), patients)
    trees = Boosting(problem, DEEP, 0).fit(150, 1.0)
    for root, end in pairwise([*trees.roots, len(trees.left)]):
        reached = replace(trees, roots=np.array([root]), value=np.arange(len(trees.left)) * 1.0)(inputs).astype(int)
        leaves = [node for node in range(root, end) if trees.left[node] == node]
        assert np.bincount(reached, minlength=end)[leaves].min() >= 5
    assert roc_auc_score(died, trees(inputs)) > 0.85


@pytest.mark.parametrize(
    ("learner", "weights", "words"),
    [
        (None, None, "No rows were resampled"),
        (LogisticRegression(), None, "No rows were resampled"),
        (LogisticRegression(class_weight="balanced"), None, "were reweighted to fit it"),
        (None, np.resize([1, 2], 3000), "were reweighted to fit it"),
    ],
)
def test_the_card_tells_the_truth_about_weights(tmp_path, learner, weights, words):
    ISpecClassifier(learner, mutable=[]).fit(clinic()[["age"]], clinic()["died"], sample_weight=weights).save(tmp_path)
    answered, _, left = (tmp_path / "model_card.md").read_text().partition("The authors must answer")
    assert (words in answered, "| 21 |" in answered, "| 21 |" in left) == (True, False, True)
