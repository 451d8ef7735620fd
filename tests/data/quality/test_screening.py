import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from ispec_tasks import DataQualityWarning, InputError, ISpecClassifier, ISpecRegressor
from ispec_tasks.common import Harm, Kind
from ispec_tasks.data.loading.building import load
from ispec_tasks.fitting import learner_from_settings
from ispec_tasks.study import LearnerSettings, load_study
from tests.support import faults
from tests.support.faults import STUDY, alarms, clean_table, findings_of
from tests.support.tables import prepare, write_study


def test_clean_tables_raise_no_alarm(tmp_path, rng):
    assert sum(bool(alarms(clean_table(n_rows, rng), tmp_path)) for n_rows in [200] * 12 + [2000] * 6) <= 1


@pytest.mark.parametrize("planter", faults.PLANTERS, ids=lambda planter: planter.__name__)
def test_a_planted_fault_is_named(tmp_path, rng, planter):
    def is_found():
        table = clean_table(1000, rng)[["site", "heart_rate", "sodium", "male", "admission", "died"]]
        return faults.is_named(table, tmp_path, planter(table, rng), faults.PLANTERS[planter])

    assert sum(is_found() for _ in range(5)) >= (3 if planter is faults.unit_in_a_few_rows else 5)


def at_one_site(column, change):
    return lambda table: table.assign(**{column: table[column].mask(table["site"] == "H1", change(table[column]))})


def every_tenth(column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index % 10 == 0, value)})


@pytest.mark.parametrize(
    ("column", "spoil"),
    [
        ("creatinine", at_one_site("creatinine", lambda values: values * 88.4)),
        ("temperature", at_one_site("temperature", lambda values: values * 1.8 + 32)),
        ("saturation", at_one_site("saturation", lambda values: values / 100)),
        ("ventilated", at_one_site("ventilated", lambda values: values + 1)),
        ("admission", at_one_site("admission", lambda values: values.str[:2])),
        ("died", at_one_site("died", lambda values: 1 - values)),
    ],
)
def test_a_pasted_remedy_gives_the_clean_table(tmp_path, rng, column, spoil):
    table = clean_table(2000, rng).rename(columns={"ast": "a.s.t"})
    (finding,) = alarms(spoil(table), tmp_path)
    assert (finding.column, finding.site, finding.harm) == (column, "H1", Harm.HIGH)
    study = write_study(tmp_path, STUDY)
    study.write_text(f"{study.read_text()}{finding.remedy}\ncolumns.a.s.t.range: [0, 100000]\n")
    mended = load(load_study(study))
    assert mended.audit.warnings == ()
    assert mended.inputs.features["a.s.t"].range == (0, 100_000)
    found, expected = mended.cohort.frame[column], table[column]
    assert list(found) == (
        list(expected) if column == "admission" else pytest.approx(list(expected), rel=1e-3, nan_ok=True)
    )


@pytest.mark.parametrize("code", [-1, -99, 999, 9998, 32767, 8.98846567431158e307])
def test_a_code_for_unknown_is_read_as_missing(tmp_path, rng, code):
    (finding,) = alarms(every_tenth("heart_rate", code)(clean_table(600, rng).astype({"heart_rate": float})), tmp_path)
    assert (finding.kind, finding.column, finding.count) == (Kind.CODE, "heart_rate", 60)
    assert prepare(tmp_path, **STUDY).cohort.frame["heart_rate"].isna().sum() == 60


@pytest.mark.parametrize("code", [0, 99])
def test_a_common_zero_that_no_value_comes_near_is_missing_and_a_99_is_kept(tmp_path, rng, code):
    (finding,) = alarms(every_tenth("heart_rate", code)(clean_table(2000, rng)), tmp_path)
    assert (finding.kind, finding.harm) == (Kind.CODE, Harm.MEDIUM)
    assert prepare(tmp_path, **STUDY).cohort.frame["heart_rate"].isna().sum() == (200 if code == 0 else 0)


@pytest.mark.parametrize("name", [None, "auto", "gradient_boosting", "random_forest", "LogisticRegression"])
def test_one_wild_cell_changes_no_model(rng, name):
    rates = rng.normal(90, 20, 4600).round()
    table = pd.DataFrame({"hr": rates, "age": rng.normal(60, 9, 4600)})
    died = rng.random(4600) < expit((rates - 110) / 14)
    learner = learner_from_settings(LearnerSettings(name=name), is_binary=True, seed=0).estimator
    clean = ISpecClassifier(learner, mutable=[]).fit(table[:600], died[:600])
    clean_auroc = roc_auc_score(died[600:], clean.predict_proba(table[600:])[:, 1])
    with pytest.warns(DataQualityWarning, match="'hr' has no values"):
        without = clean.predict_proba(table[:1].assign(hr=np.nan))
    for wild in (999_999, 123_456.7):
        spoilt = table.assign(hr=table["hr"].mask(table.index == 0, wild))
        with pytest.warns(DataQualityWarning, match="'hr'"):
            model = ISpecClassifier(learner, mutable=[]).fit(spoilt[:600], died[:600])
        assert roc_auc_score(died[600:], model.predict_proba(table[600:])[:, 1]) == pytest.approx(clean_auroc, abs=0.01)
        with pytest.warns(DataQualityWarning, match="was scored as missing"):
            assert clean.predict_proba(spoilt[:1]) == pytest.approx(without)


def test_a_wild_outcome_costs_its_row_and_no_more(rng):
    x = rng.normal(size=300)
    with pytest.warns(DataQualityWarning, match="left out"):
        model = ISpecRegressor(mutable=[]).fit(
            pd.DataFrame({"x": x}), np.append(2 * x[:-1] + rng.normal(size=299), 1e6)
        )
    assert model.predict(pd.DataFrame({"x": [1.0]})) == pytest.approx(2, abs=0.3)


def test_a_leaking_column_can_be_dropped_without_listing_the_others(tmp_path, rng):
    table = clean_table(600, rng).assign(discharge=lambda rows: np.where(rows["died"], "morgue", "home"))
    (finding,) = alarms(table, tmp_path)
    assert finding.remedy == "columns.discharge.use: false"
    assert len(prepare(tmp_path, **STUDY, columns={"discharge": {"use": False}}).cohort.features) == 17


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"heart_rat": {"times": 2}}, "Did you mean 'heart_rate'"), ({"age": {"times": {"H9": 2}}}, "no such site")],
)
def test_a_misspelt_remedy_is_refused(tmp_path, rng, columns, message):
    with pytest.raises(InputError, match=message):
        findings_of(clean_table(200, rng), tmp_path, columns=columns)


def test_the_terminal_shows_the_worst_first_and_a_file_has_all(ispec, tmp_path, rng):
    table = every_tenth("age", 999)(clean_table(600, rng)).assign(los=rng.exponential(5, 600).round(1))
    table.to_csv(tmp_path / "table.csv", index=False)
    printed = ispec("prepare", "table.csv", "--target", "died", "--site", "site", "--out", "out.csv")
    assert printed.index("'los' is named like") < printed.index('columns.age.missing: ["999"]')
    first, second = json.loads((tmp_path / "out.quality.json").read_text())["findings"]
    assert (second["column"], second["count"], first["harm"], second["harm"]) == ("age", 60, "high", "medium")


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7])
@pytest.mark.parametrize("factor", [88.4, 1 / 88.4])
def test_a_unit_that_changed_everywhere_in_mid_study_is_named(tmp_path, rng, share, factor):
    table = clean_table(600, rng)[["site", "creatinine", "age", "died"]]
    mixed = table.assign(creatinine=table["creatinine"] * np.where(table.index < share * 600, factor, 1))
    assert [(found.column, found.kind) for found in alarms(mixed, tmp_path)] == [("creatinine", Kind.UNIT)]
    model = ISpecClassifier(mutable=[], given=["creatinine"]).fit(table[["creatinine", "age"]], table["died"])
    with pytest.raises(InputError, match="'creatinine' may be in two units"):
        model.predict_proba(mixed[["creatinine", "age"]])


@pytest.mark.parametrize(
    ("names", "is_named"),
    [
        (("heart rate", "heart_rate"), True),
        (("urea", "urea."), True),
        (("cells %", "cells #"), False),
        (("code 250.1", "code 25.01"), False),
    ],
)
def test_event_variables_that_differ_only_in_punctuation_are_named(tmp_path, rng, names, is_named):
    stays = np.arange(100)
    pd.DataFrame({"stay": stays, "died": stays % 2}).to_csv(tmp_path / "stays.csv", index=False)
    events = {"stay": stays, "time": 1, "variable": rng.choice(names, 100), "value": rng.normal(80, 9, 100).round()}
    pd.DataFrame(events).to_csv(tmp_path / "events.csv", index=False)
    data = {"table": "stays.csv", "stay": "stay", "events": {"file": "events.csv", "time_unit": "hours"}}
    findings = prepare(tmp_path, data=data, target="died", features_from_events=True).audit.findings
    assert sum("differ only in punctuation" in finding.cause for finding in findings) == is_named


@pytest.mark.parametrize(
    ("name", "strength", "kind"),
    [("futime", 2.0, Kind.LEAK), ("los", 0.3, Kind.TIME), ("predicted_los", 2.0, None), ("lab_time", 2.0, None)],
)
def test_a_column_named_like_the_end_of_a_stay_is_doubted(tmp_path, rng, name, strength, kind):
    table = clean_table(3_000, rng)
    table[name] = np.exp(3 + (rng.normal(size=len(table)) - strength * table["died"]) / 3).round(1)
    assert [own.kind for own in findings_of(table, tmp_path) if own.column == name] == [kind] * bool(kind)


def test_a_scales_lowest_step_and_a_worst_rate_are_no_faults(tmp_path, rng):
    table = clean_table(3_000, rng)
    steps = [0, 9, 26, 37, 41, 44, 55, 61, 89, 94, 100]
    table["coma"] = rng.choice(steps, len(table), p=np.array([54, 9, 9, 4, 3, 8, 2, 3, 2, 1, 5]) / 100)
    table["num_resp1"] = (rng.choice([10, 34], len(table)) * rng.lognormal(0, 0.17, len(table))).round()
    table["dose"] = table["num_resp1"]
    assert {own.column for own in findings_of(table, tmp_path) if own.harm is Harm.HIGH} == {"dose"}
