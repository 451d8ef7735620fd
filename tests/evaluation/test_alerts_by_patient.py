import tarfile
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import ispec_tasks as package
from tests.support.tables import write_study
from tests.support.ward_events import HOUR, STUDY, recount_alerts, ward, write_ward

pytestmark = pytest.mark.filterwarnings("ignore::ispec_tasks.DataQualityWarning")
SETTINGS = {"alerts": {"per_day": 9, "patients": 30}, "snooze_hours": 8, "baseline": "news", "subgroups": {"age": [65]}}


def figures(metrics, model="ispec", site="(all)", protocol="external"):
    rows = metrics[(metrics["protocol"] == protocol) & (metrics["model"] == model)]
    return rows[rows["subgroup" if "subgroup" in rows else "test_site"] == site].set_index("metric")


def replayed(model, stays, events):
    rows = package.predict(model, stays, events=events).join(stays.drop(columns="stay"))
    rows = rows.assign(time=pd.to_datetime(rows["predicted_at"]), end=rows[["onset", "left"]].min(axis=1))
    hours = {name: (rows[name] - rows["admitted"]) / HOUR for name in ("time", "onset", "end")}
    return rows.assign(risk=rows["prediction"], **hours)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, (stays, events) = tmp_path_factory.mktemp("ward"), ward(np.random.default_rng(1), 600)
    write_ward(folder, stays, events)
    write_study(folder, STUDY | SETTINGS)
    return package.run(folder / "study.yaml", folder / "run", progress=False), stays, events, folder


@pytest.mark.slow
def test_the_threshold_is_the_lowest_that_staff_can_attend_to_and_the_report_counts_patients(trained):
    results, stays, events, folder = trained
    alert = package.load_model(folder / "run").model_.alert
    rows = replayed(results, stays, events)
    next_risk = rows["risk"][rows["risk"] < alert.threshold].max()
    daily = [recount_alerts(rows, risk, 8, 12)["alerts_per_patient_day"] for risk in (alert.threshold, next_risk)]
    assert daily[0] <= alert.per_patient_day == 0.3 < daily[1]

    ours, today = (figures(results.metrics, model, protocol="leave_one_site_out") for model in ("ispec", "baseline"))
    assert ours.loc["alerts_per_patient_day", "value"] == pytest.approx(0.3, abs=0.06)
    assert ours.loc["patients_caught", "lower"] > today.loc["patients_caught", "value"]
    assert "of each 100 patients" in str(results)
    n_onsets = rows["stay"][rows["onset"] - rows["time"] <= 12].nunique()
    assert f"{n_onsets} (" in (folder / "run/characteristics.csv").read_text().splitlines()[2]
    assert "Alerts per patient-day" in (folder / "run/report.html").read_text()


@pytest.mark.slow
def test_new_patients_figures_are_a_recounts_by_site_by_subgroup_and_when_pooled(trained, rng, tmp_path):
    results, (stays, events) = trained[0], ward(rng, 900)
    threshold, rows = results.model.model_.alert.threshold, replayed(results, stays, events)

    def evaluated(name, chosen):
        (folder := tmp_path / name).mkdir()
        write_ward(folder, chosen, events[events["stay"].isin(chosen["stay"])])
        write_study(folder, STUDY | {"baseline": "news"})
        return package.evaluate(results, folder / "study.yaml", folder / "out")

    both = evaluated("both", stays)
    groups = {
        "(all)": (both.metrics, rows),
        "A": (both.metrics, rows[rows["site"] == "A"]),
        "age: 65 or more": (both.tables["subgroups"], rows[rows["age"] >= 65]),
    }
    for name, (metrics, members) in groups.items():
        found = figures(metrics, site=name)
        for metric, expected in recount_alerts(members, threshold, 8, 12).items():
            assert found.loc[metric, "lower"] < found.loc[metric, "value"] == pytest.approx(expected), (name, metric)

    ours, today = (figures(both.metrics, model)["value"] for model in ("ispec", "baseline"))
    assert today["alerts_per_patient_day"] <= ours["alerts_per_patient_day"] + 0.01
    for site in "AB":
        evaluated(site, stays[stays["site"] == site])
    pooled = figures(package.pool([tmp_path / site / "out" for site in "AB"]).metrics)["value"]
    for metric in ("patients_flagged", "patients_caught", "lead_time_hours", "alerts_per_patient_day"):
        assert pooled[metric] == pytest.approx(ours[metric], rel=0.01)


@pytest.mark.slow
def test_the_sepsis_study_s_figures_are_a_recount_from_physionets_own_files(public_data, tmp_path):
    records = {}
    for name in ("training_setA", "training_setB"):
        with tarfile.open(public_data / "physionet2019" / f"{name}.tar.gz") as archive:
            (tmp_path / name).mkdir()
            for member, _ in zip((m for m in archive if m.name.endswith(".psv")), range(1500), strict=False):
                path = tmp_path / name / member.name.rpartition("/")[2]
                path.write_bytes(archive.extractfile(member).read())
                records[path.stem] = pd.read_csv(path, sep="|", usecols=["ICULOS", "SepsisLabel"])
    study, settings = files("ispec_conf") / "physionet2019_early_warning.yaml", [f"data.folder={tmp_path}"]
    quick = ["learner.name=logistic", "evaluation.repeats=1", "save=ispec"]
    results = package.run(study, settings=[*settings, *quick], progress=False)
    assert figures(results.metrics, site="(mean)", protocol="leave_one_site_out").loc["auroc", "value"] > 0.62

    expected = []
    for stay, record in records.items():
        labelled = record["ICULOS"][record["SepsisLabel"] == 1]
        if labelled.empty or labelled.index[0] > 0:
            end = np.fmin(labelled.min() + 6, record["ICULOS"].max())
            expected += [(stay, time, labelled.min() + 6, end) for time in range(0, int(end), 3)]
    expected = pd.DataFrame(expected, columns=["stay", "time", "onset", "end"])
    risks = package.predict(results, study, settings=settings).astype({"predicted_at": int})
    rows = expected.merge(risks, how="outer", left_on=["stay", "time"], right_on=["RecordID", "predicted_at"])
    assert len(rows) == len(expected) == len(risks)

    found = figures(package.evaluate(results, study, settings=settings).metrics)["value"]
    recounted = recount_alerts(rows.assign(risk=rows["prediction"]), results.model.model_.alert.threshold, 12, 12)
    assert found[list(recounted)].to_dict() == pytest.approx(recounted)
