"""Features from timestamped readings: against pandas, and against everything that must not matter."""

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError
from ispec_tasks.data.loading import Inputs
from ispec_tasks.study import load_study
from tests.support.tables import prepare

START = pd.Timestamp("2024-03-01 06:00")
SUMMARIES = ["min", "max", "mean", "last", "sum", "count"]
FEATURES = {name: {"from": "hr", "summary": name} for name in SUMMARIES} | {
    "worst": {"from": "hr", "saps": "heart_rate"},
    "ratio": {"from": "hr", "saps": "pao2_fio2", "fio2": "fio2"},
}


def stays_table(n_stays):
    numbers = np.arange(n_stays)
    return pd.DataFrame({"stay": numbers, "admitted": START + pd.to_timedelta(numbers, "D"), "died": numbers % 2})


def with_times(readings):
    offsets = pd.to_timedelta(readings["stay"], "D") + pd.to_timedelta(readings["hours"], "h")
    return readings.assign(time=START + offsets)


def features_of(folder, readings, features=FEATURES, n_stays=12, events=None, **cohort):
    stays_table(n_stays).to_csv(folder / "stays.csv", index=False)
    with_times(readings).to_csv(folder / "events.csv", index=False)
    data = {
        "table": "stays.csv",
        "stay": "stay",
        "admitted": "admitted",
        "events": {"file": "events.csv"} | (events or {}),
    }
    return prepare(folder, data=data, target="died", features=features, cohort=cohort).cohort.frame[list(features)]


def random_readings(rng, n_rows=90, stays=range(12), hours=(-10, 24)):
    is_rate = rng.random(n_rows) < 0.6
    readings = {
        "stay": rng.choice(stays, n_rows),
        "hours": rng.integers(*hours, n_rows),  # whole hours, so that some readings tie
        "variable": np.where(is_rate, "hr", "fio2"),
        "value": np.where(is_rate, rng.uniform(30, 180, n_rows), rng.uniform(0.3, 1, n_rows)).round(3),
    }
    return pd.DataFrame(readings)


def one_stay(folder, feature, *readings, **cohort):
    rows = [(0, *reading) if len(reading) == 3 else (0, reading[0], "x", reading[1]) for reading in readings]
    table = pd.DataFrame(rows, columns=["stay", "hours", "variable", "value"])
    return features_of(folder, table, {"x": feature}, n_stays=2, **cohort)["x"][0]


@pytest.mark.parametrize("seed", range(5))
def test_summaries_agree_with_pandas(tmp_path, seed):
    readings = random_readings(np.random.default_rng(seed), 50, hours=(-20, 30))
    rates = readings.query("variable == 'hr'").sort_values(["hours", "value"])
    expected = rates.query("0 <= hours < 24").groupby("stay")["value"].agg(SUMMARIES).reindex(range(12))
    earlier = rates.query("hours < 0").groupby("stay")["value"].last()
    expected = expected.fillna(dict.fromkeys(["min", "max", "mean", "last"], earlier) | {"count": 0})
    np.testing.assert_allclose(features_of(tmp_path, readings)[SUMMARIES], expected)


@pytest.mark.parametrize("seed", range(6))
def test_row_order_other_stays_and_later_readings_change_nothing(tmp_path, seed):
    rng = np.random.default_rng(seed)
    readings = random_readings(rng)
    expected = features_of(tmp_path, readings)

    shuffled = readings.sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(features_of(tmp_path, shuffled), expected, check_exact=True)
    with_later = pd.concat([readings, random_readings(rng, hours=(24, 60))])
    pd.testing.assert_frame_equal(features_of(tmp_path, with_later), expected, check_exact=True)
    others_changed = pd.concat([readings.query("stay % 2 == 0"), random_readings(rng, stays=range(1, 12, 2))])
    pd.testing.assert_frame_equal(features_of(tmp_path, others_changed)[::2], expected[::2], check_exact=True)


def test_wide_events_and_relative_times_give_the_same_features(tmp_path, rng):
    readings = random_readings(rng)
    expected = features_of(tmp_path, readings)
    wide = readings[["stay", "hours"]].join(readings.pivot(columns="variable", values="value"))
    pd.testing.assert_frame_equal(features_of(tmp_path, wide, events={"layout": "wide"}), expected)
    in_minutes = readings.assign(offset=60 * readings["hours"])
    pd.testing.assert_frame_equal(
        features_of(tmp_path, in_minutes, events={"time": "offset", "time_unit": "minutes"}), expected
    )


def test_meds_events_go_to_the_right_stay_of_their_patient(tmp_path):
    (tmp_path / "stays.csv").write_text(
        "subject,admitted,left,died\n1,2024-01-01,2024-01-05,0\n1,2024-02-01,2024-02-03,1\n2,2024-01-01,2024-01-09,0\n"
    )
    rows = [
        (1, "2024-01-01 03:00", "LAB//bun", 20.1),
        (1, "2024-01-04 03:00", "LAB//bun", 99.0),  # in the first stay, so never carried into the second
        (2, "2023-12-31 20:00", "LAB//bun", 31.0),
        (1, None, "GENDER//F", None),
    ]
    events = pd.DataFrame(rows, columns=["subject_id", "time", "code", "numeric_value"])
    (tmp_path / "meds/data/train").mkdir(parents=True)
    events.astype({"time": "datetime64[us]", "numeric_value": "float32"}).to_parquet(
        tmp_path / "meds/data/train/0.parquet"
    )

    data = {"table": "stays.csv", "patient": "subject", "admitted": "admitted", "discharged": "left"}
    features = {"bun": {"from": "LAB//bun", "saps": "bun"}, "female": {"from": "GENDER//F", "summary": "count"}}
    prepared = prepare(
        tmp_path, data=data | {"events": {"file": "meds", "layout": "meds"}}, target="died", features=features
    )
    assert prepared.cohort.frame[["bun", "female"]].fillna(-1).to_numpy().tolist() == [[20.1, 1], [-1, 1], [31, 0]]


@pytest.mark.parametrize(
    ("variable", "values", "worst"),
    [
        ("heart_rate", [39, 80, 170], 39),  # 11 points against 7
        ("heart_rate", [40, 80, 120], 120),  # 2 against 4
        ("heart_rate", [69, 119], 69),
        ("systolic_bp", [99, 250], 99),  # 5 against 2
        ("systolic_bp", [100, 200], 200),
        ("wbc", [0.9, 45], 0.9),  # 12 against 3
        ("wbc", [1, 20], 20),
        ("potassium", [3, 5], 5),
        ("potassium", [2.9, 4.9], 2.9),
        ("sodium", [124, 170], 124),  # 5 against 1
        ("sodium", [125, 145], 145),
        ("temperature", [33, 38], 38),
        ("temperature", [37, 98.6], 37),  # Fahrenheit is implausible, and goes before the worst is taken
        ("bun", [10, 60], 60),
        ("bilirubin", [0.4, 5], 5),
        ("gcs", [15, 6], 6),
        ("bicarbonate", [14, 35], 14),
        ("urine_output", [200, 200, 150], 550),
    ],
)
def test_the_worst_value_is_the_one_with_most_saps_points(tmp_path, variable, values, worst):
    assert one_stay(tmp_path, {"saps": variable}, *enumerate(values)) == worst


def test_pao2_is_paired_with_the_fio2_in_force(tmp_path):
    readings = [(1, "f", 50), (2, "x", 100), (3, "f", 1.0), (4, "f", 0.4), (5, "x", 60), (20, "x", 30)]
    assert one_stay(tmp_path, {"saps": "pao2_fio2", "fio2": "f"}, *readings) == 150


def test_a_value_is_carried_forward_only_within_its_maximum_age(tmp_path):
    readings = [(-30, 5), (-8, 7), (24, 9)]
    assert one_stay(tmp_path, {"summary": "max"}, *readings) == 7
    assert np.isnan(one_stay(tmp_path, {"summary": "max"}, *readings, locf_max_age_hours=6))


def test_a_misspelt_variable_is_refused(tmp_path, rng):
    with pytest.raises(InputError, match="no variable 'fi02'. Did you mean 'fio2'"):
        features_of(tmp_path, random_readings(rng), {"x": {"from": "fi02", "summary": "max"}})


def test_events_with_no_rows_stop_a_study_but_only_warn_when_scoring(tmp_path, rng):
    with pytest.raises(InputError, match="no variable 'hr'"):
        features_of(tmp_path, random_readings(rng)[:0])
    inputs = Inputs(target="died", features=load_study(tmp_path / "study.yaml").features)
    assert "no events at all" in inputs.read(tmp_path / "study.yaml", ["max"]).findings[0].cause


def test_overlapping_windows_each_get_the_readings_up_to_their_prediction(tmp_path, rng):
    readings = random_readings(rng, 300, hours=(-10, 40)).query("variable == 'hr'").drop_duplicates(["stay", "hours"])
    predictions = pd.DataFrame({"stay": np.repeat(range(12), 8), "hours": np.tile(3 * np.arange(8), 12)})
    predictions = predictions.sample(frac=1, random_state=0).assign(died=[0, 1] * 48)
    with_times(predictions).to_csv(tmp_path / "stays.csv", index=False)
    with_times(readings).to_csv(tmp_path / "events.csv", index=False)
    data = {"table": "stays.csv", "stay": "stay", "events": {"file": "events.csv"}}
    features, window = {"hr": {"summary": "count"}}, {"window_hours": 10}
    found = prepare(tmp_path, data=data, target="died", time="time", features=features, cohort=window)
    expected = [
        ((readings["stay"] == stay) & readings["hours"].between(hour - 10, hour)).sum()
        for stay, hour in zip(predictions["stay"], predictions["hours"], strict=True)
    ]
    assert list(found.frame["hr"]) == expected


def test_a_birth_gives_an_age_to_each_of_the_patients_stays(tmp_path):
    (tmp_path / "stays.csv").write_text("subject,admitted,died\n1,2020-01-01 09:00,0\n1,2024-01-01 09:00,1\n")
    birth = {"subject_id": [1], "time": [pd.Timestamp("1960-01-01")], "code": ["MEDS_BIRTH"]}
    pd.DataFrame(birth).to_parquet(tmp_path / "0.parquet")
    data = {"table": "stays.csv", "patient": "subject", "admitted": "admitted"}
    data["events"] = {"file": "0.parquet", "layout": "meds"}
    found = prepare(tmp_path, data=data, target="died", features={"age": {"from": "MEDS_BIRTH", "summary": "last"}})
    np.testing.assert_allclose(found.frame["age"], [60, 64], atol=0.01)


def test_later_readings_do_not_choose_the_unit(tmp_path):
    early = pd.DataFrame({"stay": range(12), "hours": 1, "variable": "weight", "value": 80, "unit": "kg"})
    later = pd.concat([early.assign(hours=hours, value=176, unit="lb") for hours in (30, 40)])
    assert set(features_of(tmp_path, pd.concat([early, later]), {"weight": {"summary": "last"}})["weight"]) == {80}
