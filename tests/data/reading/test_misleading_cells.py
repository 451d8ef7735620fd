"""Cells, ids and times that parse, but do not mean what they seem to."""

import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from ispec_tasks import InputError
from ispec_tasks.common import Kind
from ispec_tasks.data.reading import Problems, Zones, open_source, read_table
from ispec_tasks.data.reading.units import analyte_of, convert
from ispec_tasks.study import FileForm
from tests.support.tables import prepare

STAYS = "stay,site,admitted,died\n1,A,2024-03-01 08:00,0\n2,A,2024-03-02 08:00,1\n3,B,2024-03-03 08:00,0\n"
EVENTS = "stay,time,variable,value\n1,2024-03-01 09:00,x,1\n2,2024-03-02 09:00,x,2\n3,2024-03-03 09:00,x,3\n"


def column_of(tmp_path, cells, **feature):
    rows = "".join(f'"{cell}",{number % 2}\n' for number, cell in enumerate(cells))
    (tmp_path / "t.csv").write_text(f"x,died\n{rows}", encoding="utf-8")
    prepared = prepare(tmp_path, data={"table": "t.csv"}, target="died", columns={"x": feature})
    return list(prepared.cohort.frame["x"]), prepared.audit.findings


def with_events(tmp_path, stays=STAYS, events=EVENTS, name="x", data=(), **settings):
    (tmp_path / "stays.csv").write_text(stays)
    (tmp_path / "events.csv").write_text(events, encoding="utf-8")
    files = {"table": "stays.csv", "stay": "stay", "admitted": "admitted", "events": {"file": "events.csv"}}
    features = {name: {"summary": "max"}}
    prepared = prepare(tmp_path, data=files | dict(data), target="died", site="site", features=features, **settings)
    return list(prepared.cohort.frame[name]), " ".join(map(str, prepared.audit.findings))


@pytest.mark.parametrize(
    ("value", "unit", "target", "name", "expected"),
    [
        (88.4, "µmol/L", "mg/dL", "creatinine", 1.0),
        (5.55, "mmol/l", "MG/DL", "blood glucose", 100.0),
        (17.1, "umol/L", "mg/dL", "bilirubin_total", 1.0),
        (10, "mmol/L", "mg/dL", "BUN", 28.0),
        (5, "mEq/L", "mmol/L", "calcium", 2.5),
        (98.6, "°F", "degC", "temperature", 37),
        (220.46, "lbs", "kg", "weight", 100),
        (13.33, "kPa", "mmHg", "PaO2", 100),
        (9000, "/mm3", "10^9/L", "wbc", 9),
        (9, "K/uL", "x10^9/L", "wbc", 9),
        (0.4, "fraction", "%", "fio2", 40),
        (120, "g/L", "g/dL", "hb", 12),
    ],
)
def test_conversions_give_the_published_factors(value, unit, target, name, expected):
    assert convert(np.array([value], dtype=float), unit, target, analyte_of(name)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("cells", "feature", "expected"),
    [
        (["3.9 mmol/L", "4.4 mmol/L", "5.6 H", "4.0"], {}, [3.9, 4.4, 5.6, 4.0]),
        (["93%", "97 %", "95", "<80%"], {}, [93, 97, 95, 80]),
        (["70 kg", "80kg", "220.46 lb", "60 kg"], {}, [70, 80, 100, 60]),
        (["1.1 mg/dL", "88.4 umol/L"], {"unit": "mg/dL", "analyte": "creatinine"}, [1.1, 1.0]),
        (["120/80", "160/60", "90/50"], {"part": 2}, [80, 60, 50]),
        (["3.9", "lysed", "lysed", "TNP", "4.4"], {}, [3.9, np.nan, np.nan, np.nan, 4.4]),
        (["0.4", "negative", "2.5"], {"recode": {"negative": 0}}, [0.4, 0, 2.5]),
    ],
)
def test_numbers_with_text_are_read_as_numbers(tmp_path, cells, feature, expected):
    values, findings = column_of(tmp_path, cells, **feature)
    assert values == pytest.approx(expected, rel=1e-3, nan_ok=True)
    assert findings or feature


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["120/80", "160/60", "90/50"], Kind.TEXT),
        (["3.9 (est)", "4.4 (est)", "5.1"], Kind.TEXT),
        (["0389", "389", "42"], Kind.CODING),
    ],
)
def test_what_is_not_certain_is_named_with_a_remedy(tmp_path, cells, kind):
    (finding,) = column_of(tmp_path, cells)[1]
    assert (finding.kind, finding.column) == (kind, "x")
    assert finding.remedy.startswith("columns.x.") or "give it 'type: category'" in finding.cause


def test_stages_stay_categories(tmp_path):
    assert column_of(tmp_path, ["1A", "2C", "3", "2C"]) == (["1A", "2C", "3", "2C"], [])


@pytest.mark.parametrize(("name", "expected"), [("creatinine", 1.5), ("x", 1.1)])
def test_a_unit_column_is_obeyed(tmp_path, name, expected):
    lines = ["1,2024-03-01 09:00,{},1.1,mg/dL", "1,2024-03-01 12:00,{},132.6,umol/L", "2,2024-03-02 09:00,{},2,mg/dl"]
    events = "\n".join(["stay,time,variable,value,valueuom", *(line.format(name) for line in lines)])
    values, findings = with_events(tmp_path, events=events, name=name)
    assert values[:2] == pytest.approx([expected, 2], rel=1e-3)
    assert ("was converted" if name == "creatinine" else "has two units") in findings


def test_one_site_s_events_are_converted_before_their_range_is_checked(tmp_path):
    settings = {"unit": "degC", "recorded_in": {"B": "degF"}, "range": [0, 45]}
    assert with_events(tmp_path, events=EVENTS.replace("x,3", "x,98.6"), columns={"x": settings})[0] == [1, 2, 37]


def test_rounded_ids_are_refused_and_those_of_r_are_read(tmp_path):
    rounded = "stay,patient,site,admitted,died\n" + "".join(
        f"{n},4.51237E+11,A,2024-03-0{n},{n % 2}\n" for n in (1, 2, 3)
    )
    with pytest.raises(InputError, match="3 ids in 'patient' have lost digits"):
        with_events(tmp_path, rounded, data={"patient": "patient"})
    assert with_events(tmp_path, STAYS.replace("\n2,", "\n200000,"), EVENTS.replace("\n2,", "\n2e+05,"))[0] == [1, 2, 3]


@pytest.mark.parametrize("spelling", ["s2", "S-2", "2"])
def test_an_id_that_another_file_spells_otherwise_is_named(tmp_path, spelling):
    stays, events = (text.replace("\n1,", "\nS1,").replace("\n3,", "\nS3,") for text in (STAYS, EVENTS))
    _, findings = with_events(tmp_path, stays.replace("\n2,", "\nS2,"), events.replace("\n2,", f"\n{spelling},"))
    assert "1 event in events.csv would match a stay" in findings


def test_a_tie_in_the_first_stay_goes_to_the_lower_number(tmp_path):
    (tmp_path / "t.csv").write_text(
        "stay,patient,at,x,died\n10,p,2020-01-01,1,1\n9,p,2020-01-01,2,0\n11,q,2020-01-02,3,1\n"
    )
    data = {"table": "t.csv", "stay": "stay", "patient": "patient", "admitted": "at"}
    prepared = prepare(tmp_path, data=data, target="died", cohort={"first_stay": True})
    assert list(prepared.identifiers["stay"]) == ["9", "11"]
    assert "first stay cannot be told" in prepared.audit.warnings[0].cause


@pytest.mark.parametrize(
    ("old", "new", "expected", "message"),
    [
        ("2024-03-02 09", "1900-01-01 09", [1, np.nan, 3], "1 event had 1900-01-01 or the like"),
        ("2024-03-02 09", "2023-03-02 09", [1, np.nan, 3], "1 event came over 168 hours before the window"),
        ("2024-03-02 09", "2024-03-09 09", [1, np.nan, 3], "1 event came after the window"),
        ("2024-03-0", "2025-03-0", [np.nan] * 3, "No reading of 'x' lies in any stay's window"),
    ],
)
def test_events_at_odd_times_are_counted(tmp_path, old, new, expected, message):
    values, findings = with_events(tmp_path, events=EVENTS.replace(old, new))
    assert values == pytest.approx(expected, nan_ok=True)
    assert message in findings


def test_placeholder_discharges_and_events_after_discharge_are_named(tmp_path):
    ends = ["out", "9999-12-31 00:00", "2024-03-02 08:30", "2024-03-05 08:00"]
    stays = "".join(f"{line},{end}\n" for line, end in zip(STAYS.splitlines(), ends, strict=True))
    _, findings = with_events(tmp_path, stays, data={"discharged": "out"})
    assert "'out' is 9999-12-31 in 1 row, which stands for no date and was read as missing" in findings
    assert "1 event in the window came after discharge" in findings


@pytest.mark.parametrize("is_alone", [False, True])
@pytest.mark.parametrize(
    "placeholder",
    ["9999-12-31", "9999-12-31 00:00", "9999-12-31 23:59:59-05:00", "9999-12-31 00:00+01:00", "1900-01-01 00:00:00"],
)
def test_a_placeholder_among_times_with_zones_is_no_date(tmp_path, placeholder, is_alone):
    ends = ["out", placeholder, *(["", ""] if is_alone else ["2024-03-04 08:00+01:00", "2024-03-05 08:00+01:00"])]
    stays, events = (text.replace(":00,", ":00+01:00,") for text in (STAYS, EVENTS))
    stays = "".join(f"{line},{end}\n" for line, end in zip(stays.splitlines(), ends, strict=True))
    values, findings = with_events(tmp_path, stays, f"{events}2,{placeholder},x,7\n", data={"discharged": "out"})
    assert values == [1, 2, 3]
    assert is_alone or f"'out' is {placeholder[:10]} in 1 row, which stands for no date" in findings
    with pytest.raises(InputError, match="zone"):
        with_events(tmp_path, stays, f"{events}2,2024-03-02 10:00,x,7\n", data={"discharged": "out"})


def test_a_site_whose_events_have_no_time_of_day_is_named(tmp_path):
    stays = "stay,site,admitted,died\n" + "".join(f"{n},{'AB'[n % 2]},2024-03-01 08:00,{n // 12}\n" for n in range(24))
    events = "stay,time,variable,value\n" + "".join(f"{n},2024-03-02{' 05:30' * (n % 2)},x,{n}\n" for n in range(24))
    assert "12 events had no time of day" in with_events(tmp_path, stays, events)[1]


def test_day_first_mixed_with_month_first_is_refused_as_such(tmp_path):
    stays = STAYS.replace("2024-03-01", "25/03/2024").replace("2024-03-02", "03/25/2024")
    with pytest.raises(InputError, match="mixes day-first and month-first"):
        with_events(tmp_path, stays)


def test_zone_abbreviations_are_read_unless_they_are_ambiguous(tmp_path):
    stays, events = STAYS.replace("08:00", "08:00 CST"), EVENTS.replace("09:00", "09:00 CST")
    # 08:30 in summer time is half an hour before 08:00 in winter time, and 08:30 the next day just inside the window.
    assert with_events(tmp_path, stays, f"{events}1,2024-03-02 08:30 CDT,x,7\n")[0] == [7, 2, 3]
    with pytest.raises(InputError, match="abbreviation CST, which means other zones"):
        with_events(tmp_path, stays, EVENTS.replace("09:00", "15:00Z"))
    with pytest.raises(InputError, match="abbreviation that is not known"):
        with_events(tmp_path, stays.replace("CST", "XYZT"), events)


def test_meds_labels_see_nothing_after_their_prediction_time(tmp_path):
    noon, hour = pd.Timestamp("2020-01-05 12:00"), pd.Timedelta(hours=1)
    rows = [
        (noon - 2 * hour, "HR", 70, None), (noon, "HR", 75, None), (noon + hour, "HR", 150, None),
        (noon - hour, "TROP", None, "0.4"), (noon - hour, "WBC//K/uL", 10, None), (noon, "WBC//k/ul", 9000, None),
    ]  # fmt: skip
    events = pd.DataFrame(rows, columns=["time", "code", "numeric_value", "text_value"]).assign(subject_id=1)
    events.to_parquet(tmp_path / "events.parquet")
    labels = {"subject_id": 1, "prediction_time": [noon, noon + 3 * hour], "boolean_value": [False, True]}
    pd.DataFrame(labels).to_parquet(tmp_path / "labels.parquet")
    data = {"table": "labels.parquet", "patient": "subject_id", "admitted": "prediction_time"}
    sources = {"hr": "hr", "trop": "TROP", "wbc": "WBC//K/uL", "cells": "WBC//k/ul"}
    features = {name: {"from": code, "summary": "max"} for name, code in sources.items()}
    data["events"] = {"file": "events.parquet", "layout": "meds"}
    frame = prepare(tmp_path, data=data, target="boolean_value", features=features).cohort.frame
    assert frame[list(sources)].to_numpy().tolist() == [[75, 0.4, 10, 9000], [150, 0.4, 10, 9000]]


@pytest.mark.parametrize("footer", ["Total,,6,2", "Grand total,,6,2\nMean,,2,0.67", ",,6,2", "(3 rows affected)"])
def test_totals_under_a_table_are_no_patient(tmp_path, footer):
    (tmp_path / "t.csv").write_text(f"id,site,x,died\na,A,1,0\nb,A,2,1\nc,B,3,1\n{footer}\n")
    assert list(
        prepare(tmp_path, data={"table": "t.csv", "stay": "id"}, target="died", site="site").cohort.frame["x"]
    ) == [1, 2, 3]


def test_an_empty_site_column_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("site,x,died\n,1,0\n,2,1\n")
    with pytest.raises(InputError, match="'site' is empty in every row"):
        prepare(tmp_path, data={"table": "t.csv"}, target="died", site="site")


def test_a_delimiter_need_not_be_ascii(tmp_path):
    (tmp_path / "t.csv").write_text("x¦died\n1.5¦0\n2¦1\n", encoding="utf-8")
    assert list(prepare(tmp_path, data={"table": "t.csv", "delimiter": "¦"}, target="died").cohort.frame["x"]) == [
        1.5,
        2,
    ]


def test_a_challenge_s_record_that_a_spreadsheet_saved_is_refused(tmp_path):
    published = "Time,Parameter,Value\n00:00,Age,54\n00:00,ICUType,4\n00:07,Temp,37.5\n26:30,Temp,41\n"
    lines = [
        '"Time";"Parameter";"Value"',
        "0:00:00;Age;54",
        "0:00:00;ICUType;4",
        "0:07:00;Temp;37,5",
        "26:30:00;Temp;41",
    ]
    resaved = ";\r\n".join(lines)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("set-a/1.txt", published)
        archive.writestr("set-a/2.txt", resaved.encode("utf-16"))
    (tmp_path / "set-a.zip").write_bytes(packed.getvalue())
    (tmp_path / "Outcomes-a.txt").write_text("RecordID,In-hospital_death\n1,0\n2,1\n")
    features = {"Age": {}, "Temp": {"summary": "max"}}
    with pytest.raises(InputError, match="as the challenge published them"):
        prepare(tmp_path, data={"reader": "physionet2012"}, target="In-hospital_death", features=features)


@pytest.mark.parametrize("ending", ["dta", "sav"])
@pytest.mark.parametrize("target", ["status", {"column": "status", "event": "Dead"}])
def test_value_labels_and_missing_codes_are_obeyed(tmp_path, ending, target):
    table = pd.DataFrame({"sex": [1, 2, 1], "age": [50, 998, 70], "status": [0, 1, 0]})
    labels = {"sex": {1: "Male", 2: "Female"}, "age": {998: "Refused"}, "status": {0: "Alive", 1: "Dead"}}
    getattr(pyreadstat, f"write_{ending}")(table, str(tmp_path / f"t.{ending}"), variable_value_labels=labels)
    frame = prepare(tmp_path, data={"table": f"t.{ending}"}, target=target).cohort.frame
    assert (list(frame["sex"]), list(frame["status"])) == (["Male", "Female", "Male"], [0, 1, 0])
    assert list(frame["age"]) == pytest.approx([50, np.nan, 70], nan_ok=True)


def opened(path):
    return read_table([open_source(path, path.parent, FileForm(), [], Problems())], Problems(), keep_blank_rows=True)


@pytest.mark.parametrize(
    "name", ["sample.dta", "sample.sav", "sample.zsav", "sample.sas7bdat", "sample.xpt", "sample_missing.sav"]
)
def test_each_package_s_sample_is_its_csv(public_data, name):
    path = public_data / "statistics_packages" / name
    found, expected = opened(path), opened(path.with_suffix(".csv"))
    for column in ("mynum", "mylabl", "myord"):
        np.testing.assert_allclose(found.find(column).coded().numbers().values, expected.find(column).numbers().values)
    for column in ("mydate", "dtime"):
        np.testing.assert_allclose(*(own.find(column).times((), Zones()).values for own in (found, expected)))


def test_sas_labels_come_from_the_catalogue_and_special_missing_codes_are_gaps(public_data):
    folder = public_data / "statistics_packages"
    assert list(opened(folder / "test_data_linux.sas7bdat").find("SEXA").labels()) == ["Male", "Female", "Male"]
    for ending in ("dta", "sas7bdat"):
        table = opened(folder / f"missing_test.{ending}")
        assert [table.find(f"var{n}").numbers().values[0] for n in range(1, 10)] == pytest.approx(
            [np.nan] * 8 + [1], nan_ok=True
        )
    assert opened(folder / "missing_test.sav").find("var1").numbers().values == pytest.approx([np.nan, 2], nan_ok=True)
