"""Files that parse without trouble, and yet could be taken to mean something else."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError
from tests.support.tables import prepare

STAYS = "id,admitted,y\nA,2024-03-05 08:00,1\nB,2024-03-05 20:00,0\n"


def read(folder, stays, data=None, target="y", **settings):
    (folder / "stays.csv").write_text(stays)
    return prepare(folder, data={"table": "stays.csv", "stay": "id"} | (data or {}), target=target, **settings)


def read_events(folder, lines, feature, stays=STAYS, data=None, events=None, header="id,time,variable,value\n"):
    (folder / "events.csv").write_text(header + lines)
    data = {"admitted": "admitted", "events": {"file": "events*"} | (events or {})} | (data or {})
    return read(folder, stays, data, features={"x": feature})


def column(prepared, name):
    return prepared.cohort.frame[name].fillna(-1).tolist()


def warnings_of(prepared):
    return " ".join(map(str, prepared.audit.warnings))


@pytest.mark.parametrize("event", ["no", False, 0, "N"])
@pytest.mark.parametrize("labels", [("1", "0"), ("yes", "no"), ("True", "False")])
def test_an_event_of_no_is_not_inverted_even_by_way_of_a_prepared_table(tmp_path, event, labels):
    target = {"column": "survived", "event": event}
    prepared = read(tmp_path, "id,x,survived\nA,1,{0}\nB,2,{0}\nC,3,{1}\n".format(*labels), target=target)
    assert column(prepared, "survived") == [0, 0, 1]
    again = read(tmp_path, prepared.imputed_table().to_csv(index=False), target=target)
    assert column(again, "survived") == [0, 0, 1]


def test_a_threshold_is_not_applied_twice(tmp_path):
    target = {"column": "days", "above": 7}
    prepared = read(tmp_path, "id,x,days\nA,1,3\nB,2,9\n", target=target)
    again = read(tmp_path, prepared.imputed_table().to_csv(index=False), target=target)
    assert column(again, "days") == [0, 1]
    assert "as `ispec prepare` writes it" in warnings_of(again)


def test_a_third_letter_is_no_yes(tmp_path):
    with pytest.raises(InputError, match="3 classes"):
        read(tmp_path, "id,x,y\nA,1,Y\nB,2,N\nC,3,T\n")


def test_a_bound_lies_on_its_own_side_of_a_threshold(tmp_path):
    cells = [">7", "<7", "<=7", "8+", ">5", ">=7", "<9", "7"]
    stays = "id,x,days\n" + "".join(f"S{i},{i}.5,{cell}\n" for i, cell in enumerate(cells))
    prepared = read(tmp_path, stays, target={"column": "days", "above": 7})
    outcomes = dict(zip(prepared.identifiers["id"], column(prepared, "days"), strict=True))
    assert outcomes == {"S0": 1, "S1": 0, "S2": 0, "S3": 1, "S7": 0}


def test_rules_heed_bounds_and_missing_codes(tmp_path):
    stays = "id,age,days,y\nA,<18,3,1\nB,999,3,1\nC,50,888,1\nD,>=18,3,1\nE,> 89,3,0\n"
    data = {"discharged": "days", "time_unit": "days", "missing": 888}
    rules = {"min_age": 18, "min_stay_hours": 24}
    prepared = read(tmp_path, stays, data, features={"age": {"missing": 999}}, cohort=rules)
    assert prepared.identifiers["id"].tolist() == ["D", "E"]


@pytest.mark.parametrize("cell", ["9999-12-31", "9999-12-31 23:59:59", "None", "0000-00-00 00:00:00", "open"])
def test_a_placeholder_is_no_time(tmp_path, cell):
    stays = f"id,start,end,x,y\nA,2024-01-01,{cell},1,1\nB,2024-01-01,2024-01-09,2,0\nC,2024-01-01,2024-01-09,3,1\n"
    data = {"admitted": "start", "discharged": "end", "missing": ["9999-12-31", "open"]}
    assert read(tmp_path, stays, data, cohort={"min_stay_hours": 24}).identifiers["id"].tolist() == ["B", "C"]


@pytest.mark.parametrize(
    "stays",
    [
        "SECRET1,Jane SECRET,71,North,died\nP2,Bob,60,South,alive\n",
        "SECRET1,Jane SECRET,71,North,died\nP2,Bob,60,South,alive\nP3,Al,60,South,died\n",
        "SECRET1,Jane SECRET,North,died\nP2,Bob,North,alive\nP3,Al,South,died\n",
    ],
)
def test_a_patients_row_is_never_shown_as_a_header(tmp_path, stays):
    with pytest.raises(InputError, match="If the file has no header") as raised:
        read(tmp_path, stays, target="died", site="hospital")
    assert "SECRET" not in str(raised.value)


def test_nor_is_an_events_row(tmp_path):
    with pytest.raises(InputError, match="If the file has no header") as raised:
        read_events(tmp_path, "SECRET,2024-03-05 10:00,x,187\nB,2024-03-05 22:00,z,9\n", {"summary": "max"}, header="")
    assert "SECRET" not in str(raised.value)


def test_identifiers_of_patients_who_repeat_are_no_features(tmp_path, rng):
    patients = np.arange(600) // 10
    table = {
        "id": range(600),
        "patient": patients,
        "who": [f"ZQ{7700 + number}" for number in patients],
        "nhs": rng.integers(4e9, 7e9, 60)[patients],
        "diagnosis": [f"{'IJK'[number % 3]}{2100 + number % 12}" for number in patients],
        "y": patients % 2,
    }
    assert read(tmp_path, pd.DataFrame(table).to_csv(index=False)).cohort.features == ["diagnosis"]


TWO_SITES = "id,patient,site,admitted,y\n{},1,North,2024-01-01 08:00,1\n{},1,South,2024-01-01 10:00,0\n"


@pytest.mark.parametrize("key", ["stay", "patient"])
@pytest.mark.parametrize("has_column", [True, False])
def test_sites_that_number_their_own_patients_stay_apart(tmp_path, key, has_column):
    sections = []
    for site, rate in {"North": 180, "South": 70}.items():
        header = f"who,time,variable,value,{'site' if has_column else 'other'}\n"
        (tmp_path / f"{site}.csv").write_text(f"{header}1,2024-01-01 12:00,x,{rate},{site.upper()}\n")
        sections.append({"file": f"{site}.csv", key: "who"} | ({} if has_column else {"site": site}))
    data = {"patient": "patient", "admitted": "admitted", "ids": "per_site", "events": sections}
    settings = {"site": "site", "features": {"x": {"summary": "max"}}, "cohort": {"first_stay": True}}
    prepared = read(tmp_path, TWO_SITES.format(1, 1), data, **settings)
    assert column(prepared, "x") == [180, 70]
    assert prepared.identifiers.to_numpy().tolist() == [["1", "1"], ["1", "1"]]
    assert len(set(prepared.cohort.patients)) == 2


@pytest.mark.parametrize(
    ("first_stay", "expected"),
    [
        ("2024-03-05 08:00,2024-03-05", [180, -1]),  # a discharge without a time lasts the day
        (",2024-03-07", [-1, -1]),
    ],
)
def test_a_reading_of_a_badly_timed_stay_is_not_carried_into_the_next(tmp_path, first_stay, expected):
    stays = f"id,patient,admitted,left,y\nA,1,{first_stay},1\nB,1,2024-06-05 20:00,2024-06-08,0\n"
    data = {"patient": "patient", "discharged": "left"}
    prepared = read_events(tmp_path, "1,2024-03-05 10:00,x,180\n", {"summary": "max"}, stays, data, {"patient": "id"})
    assert column(prepared, "x") == expected


@pytest.mark.parametrize("step", [1, -1])
def test_of_stays_that_begin_together_the_longest_gets_the_readings(tmp_path, step):
    rows = ["A,1,2024-03-05 08:00,2024-03-09 10:00,1\n", "B,1,2024-03-05 08:00,2024-03-05 08:10,0\n"]
    stays = "id,patient,admitted,left,y\n" + "".join(rows[::step])
    data = {"patient": "patient", "discharged": "left"}
    prepared = read_events(tmp_path, "1,2024-03-05 10:00,x,180\n", {"summary": "max"}, stays, data, {"patient": "id"})
    assert column(prepared, "x") == [180, -1][::step]


def test_dates_without_times_are_pointed_out(tmp_path):
    timed, undated, feature = "A,2024-03-06 01:00,x,1\n", "A,2024-03-06,x,1\n", {"summary": "max"}
    assert "time of day" not in warnings_of(read_events(tmp_path, timed, feature))
    assert "1 event had no time of day" in warnings_of(read_events(tmp_path, undated, feature))
    stays = "id,admitted,y\nA,2024-03-06,1\nB,2024-03-07,0\n"
    assert "admissions have no time of day" in warnings_of(read_events(tmp_path, timed, feature, stays))


def test_equal_readings_of_two_variables_both_count(tmp_path):
    lines = "A,2024-03-05 10:00,left,200\n" * 2 + "A,2024-03-05 10:00,right,200\n"
    assert column(read_events(tmp_path, lines, {"from": ["left", "right"], "summary": "sum"}), "x") == [400, -1]


def test_a_count_takes_text_results(tmp_path):
    lines = "A,2024-03-05 10:00,x,POS\nA,2024-03-05 11:00,x,NEG\nA,2024-03-05 12:00,x,\n"
    assert column(read_events(tmp_path, lines, {"summary": "count"}), "x") == [2, 0]


def test_an_fio2_of_exactly_the_maximum_age_is_paired(tmp_path):
    starts = pd.Timestamp("2024-03-05 08:00") + pd.to_timedelta(range(200), "min")
    stays = "id,admitted,y\n" + "".join(f"S{i},2024-03-05 08:00,{i % 2}\n" for i in range(200))
    lines = "".join(f"S{i},{t},f,50\nS{i},{t + pd.Timedelta(hours=4)},x,100\n" for i, t in enumerate(starts))
    assert column(read_events(tmp_path, lines, {"saps": "pao2_fio2", "fio2": "f"}, stays), "x") == [200] * 200


def test_one_file_of_strangers_is_no_mismatch_but_all_of_them_are(tmp_path):
    (tmp_path / "events-april.csv").write_text("id,time,variable,value\nZ,2024-04-05 10:00,x,80\n")
    assert column(read_events(tmp_path, "A,2024-03-05 10:00,x,7\n", {"summary": "max"}), "x") == [7, -1]
    with pytest.raises(InputError, match="matches the stays table"):
        read_events(tmp_path, "Y,2024-03-05 10:00,x,7\n", {"summary": "max"})


def test_a_decimal_mark_meant_for_another_file_is_not_applied(tmp_path):
    lines, feature = "A,2024-03-05 10:00,x,1.250\nB,2024-03-05 22:00,x,0.015\n", {"summary": "max"}
    with pytest.raises(InputError, match="the mark of this file"):
        read_events(tmp_path, lines, feature, data={"decimal": ","})
    prepared = read_events(tmp_path, lines, feature, data={"decimal": ","}, events={"decimal": "."})
    assert column(prepared, "x") == [1.25, 0.015]


def test_parquets_durations_and_long_decimals(tmp_path):
    ids = [Decimal(10**17 + number) for number in (1, 2)]
    pd.DataFrame({"id": ids, "y": [1, 0]}).to_parquet(tmp_path / "stays.parquet")
    events = {"id": ids, "time": pd.to_timedelta([2, 25], "h"), "variable": "x", "value": [80, 90]}
    pd.DataFrame(events).to_parquet(tmp_path / "events.parquet")
    data = {"table": "stays.parquet", "stay": "id", "events": {"file": "events.parquet", "time_unit": "minutes"}}
    prepared = prepare(tmp_path, data=data, target="y", features={"x": {"summary": "max"}})
    assert column(prepared, "x") == [80, -1]
    assert prepared.identifiers["id"].tolist() == list(map(str, ids))


def test_a_misspelt_source_is_pointed_out(tmp_path):
    stays = "id,weight,weight_kg,y\nA,220,100,1\nB,110,50,0\n"
    assert "Did you mean 'weight_kg'" in warnings_of(read(tmp_path, stays, features={"weight": {"from": "wieght_kg"}}))
