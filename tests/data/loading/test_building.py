import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError
from tests.support.tables import clinic, prepare

TABLE = clinic(600)


def prepared(folder, table, data=None, **settings):
    table.to_csv(folder / "t.csv", index=False)
    return prepare(folder, data={"table": "t.csv"} | (data or {}), **{"target": "died", "site": "hospital"} | settings)


def test_each_cohort_rule_has_its_count(tmp_path):
    rows = [
        ("a", 15, 0, 50),  # a child
        ("b", 16, 0, 23),  # a short stay
        ("b", 16, 100, 200),  # not the first, though the first is excluded
        ("c", 70, 500, 600),  # not the first, though it comes first in the file
        ("c", 70, 0, 24),
        ("d", 16, 0, 30),
    ]
    table = pd.DataFrame(rows, columns=["patient", "age", "start", "end"]).assign(hospital="H", died=[0, 1] * 3)
    data = {"patient": "patient", "admitted": "start", "discharged": "end", "time_unit": "hours"}
    result = prepared(tmp_path, table, data, cohort={"min_age": 16, "min_stay_hours": 24, "first_stay": True})
    assert [count for _, count in result.audit.steps] == [6, 5, 4, 2, 2, 2]
    assert result.identifiers["patient"].tolist() == ["c", "d"]


def test_every_problem_is_reported_at_once_and_without_values(tmp_path):
    table = TABLE.astype({"age": object, "died": object})
    table.loc[[3, 10], "age"] = "SECRET"
    table.loc[5, "died"] = "SECRET"
    table.loc[20, "patient"] = table.loc[0, "patient"]
    with pytest.raises(InputError) as raised:
        prepared(tmp_path, table, {"stay": "patient"}, features=["age", "lactat"])
    message = str(raised.value)
    assert "t.csv, column 'age', rows 5, 12: not a number" in message
    assert "t.csv, column 'died', row 7: neither yes nor no" in message
    assert "t.csv, column 'patient', row 22: an identifier that an earlier row has too" in message
    assert "no column 'lactat' (named by the features). Did you mean 'lactate'?" in message
    assert "SECRET" not in message
    assert table.loc[0, "patient"] not in message


def test_codes_and_implausible_values_become_missing_and_are_counted_by_site(tmp_path):
    table = TABLE.copy()
    table.loc[:2, ["hospital", "age"]] = [["North", 400], ["West", -3], ["West", 999]]
    result = prepared(tmp_path, table, features={"age": {"range": [0, 120], "missing": 999}})
    assert result.cohort.frame["age"].isna().tolist()[:4] == [True, True, True, False]
    assert result.audit.implausible == {"age": {"North": 1, "West": 1}}


def test_a_sound_table_gets_no_warning(tmp_path):
    assert prepared(tmp_path, TABLE, {"patient": "patient"}).audit.warnings == ()


IS_WEST = TABLE["hospital"] == "West"


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"lactate": TABLE["lactate"].mask(IS_WEST)}, "'lactate' is never recorded at 'West'"),
        ({"lactate": TABLE["lactate"] * np.where(IS_WEST, 9, 1)}, "'lactate' may be in different units"),
        ({"serial": range(600)}, "'serial' looks like an identifier"),
        ({"notes": [f"seen on day {n}" for n in range(600)]}, "'notes' looks like an identifier, a date or free text"),
        ({"day": [f"{n % 28 + 1}.03.2024" for n in range(600)]}, "'day' looks like an identifier, a date"),
        ({"hospital": TABLE["hospital"].mask(TABLE.index < 50, "West.")}, "'West', 'West.' differ only in punctuation"),
        ({"left_to": TABLE["died"].map({0: "home", 1: "morgue"})}, "'left_to' almost determines 'died'"),
        ({"cause": TABLE["age"].where(TABLE["died"] == 1)}, "Whether 'cause' is missing almost determines"),
        ({"died": TABLE["died"].mask(TABLE.index < 7)}, "7 stays have no outcome"),
        ({"hospital": TABLE["hospital"].mask(TABLE.index < 4)}, "4 stays have no site"),
        ({"died": TABLE["died"].mask(IS_WEST, 0)}, "Only one class of 'died' occurs at 'West'"),
    ],
)
def test_a_warning_that_saves_a_study(tmp_path, change, warning):
    assert warning in " ".join(
        map(str, prepared(tmp_path, TABLE.assign(**change), {"patient": "patient"}).audit.warnings)
    )


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (TABLE, {"target": "hospital", "site": None}, "3 classes.*To make it binary"),
        (TABLE, {"target": {"column": "admission", "event": "urgent"}}, "never holds the event 'urgent'"),
        (TABLE.assign(died=0), {}, "same for every stay"),
        (TABLE, {"cohort": {"min_age": 200}}, "Too few stays are left"),
        (TABLE, {"features": {"patient": {"type": "category"}}}, "600 categories; the limit is 200"),
        (clinic(5200), {"site": "patient"}, "5,200 sites; the limit is 5,000"),
        (TABLE.join(pd.DataFrame(np.zeros((600, 501))).add_prefix("v")), {}, "variables; the limit is 500"),
    ],
)
def test_an_unusable_cohort_is_refused(tmp_path, table, settings, message):
    with pytest.raises(InputError, match=message):
        prepared(tmp_path, table, **settings)


def test_a_lookup_table_is_joined_by_key(tmp_path):
    (tmp_path / "regions.csv").write_text("hospital,region\nWest,coast\nNorth,inland\nSouth,inland\n")
    result = prepared(tmp_path, TABLE, {"join": {"file": "regions.csv", "key": "hospital"}}, site="region")
    assert (result.cohort.frame["region"] == "coast").tolist() == IS_WEST.tolist()


def test_among_many_sites_only_an_outlying_one_is_suspected_of_another_unit(tmp_path, rng):
    sites = [f"H{number:02d}" for number in range(60)]
    table = clinic(6000, sites=sites)
    habits = dict(zip(sites, rng.lognormal(0, 0.35, 60), strict=True))
    table["delay"] = table["hospital"].map(habits) * rng.lognormal(2, 0.2, 6000)
    table["weight"] = rng.normal(80, 10, 6000) * np.where(table["hospital"] == "H07", 2.2, 1)
    (warning,) = [line for line in map(str, prepared(tmp_path, table).audit.warnings) if "different units" in line]
    assert "'weight'" in warning
    assert "'H07'" in warning
