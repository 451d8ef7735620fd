"""What a file means is what is read, and whatever becomes a missing value is counted."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from ispec_tasks import DataQualityWarning, InputError, ISpecClassifier, evaluate, load_model, run
from ispec_tasks.common import Harm
from ispec_tasks.data.reading.units import analyte_of, convert
from ispec_tasks.model import score_rows
from tests.support.tables import clinic, prepare

ROWS = clinic(120).drop(columns=["patient", "lab_time"]).sort_values("hospital", ignore_index=True)
ROLES = {"target": "died", "site": "hospital"}


def read(folder, file="t.csv", **settings):
    return prepare(folder, data={"table": file} | settings.pop("data", {}), **ROLES | settings)


def said(prepared):
    return " ".join(map(str, prepared.audit.findings))


def test_each_spelling_of_a_gap_is_counted_and_can_be_kept(tmp_path):
    pain = np.resize(["0", "3", ".A", ".R", ".A", "5"], 120)
    ROWS.assign(pain=pain, dose=np.resize(["none", "1.5", "2"], 120), country=np.resize(["NA", "ZA"], 120)).to_csv(
        tmp_path / "t.csv", index=False
    )
    prepared = read(tmp_path)
    assert (prepared.frame["pain"].dtype, prepared.frame["pain"].isna().sum()) == (float, 60)
    assert "'.A' was read as missing in 40 cells of 'pain'" in said(prepared)
    assert "'NA' was read as missing in 60 cells of 'country'" in said(prepared)
    assert "'none' was read as missing in 40 cells of 'dose'" in " ".join(map(str, prepared.audit.warnings))
    kept = read(tmp_path, columns={"dose": {"recode": {"none": 0}}, "country": {"recode": {"NA": "Namibia"}}})
    assert (kept.frame["dose"].mean(), set(kept.frame["country"])) == (pytest.approx(3.5 / 3), {"Namibia", "ZA"})


@pytest.mark.parametrize("tick", ["COPD", "x", "Y", "1"])
def test_a_ticked_or_blank_column_is_a_flag(tmp_path, tick):
    ROWS.assign(copd=np.resize([tick, "", ""], 120)).to_csv(tmp_path / "t.csv", index=False)
    assert list(read(tmp_path).frame["copd"]) == [1, 0, 0] * 40
    assert list(read(tmp_path, columns={"copd": {"recode": {tick: "1", "": "0"}}}).frame["copd"]) == [1, 0, 0] * 40


def test_a_row_with_no_value_gets_no_risk(tmp_path):
    model = ISpecClassifier(mutable=[], site="hospital").fit(ROWS.drop(columns="died"), ROWS["died"])
    (tmp_path / "t.csv").write_text("hospital,age,lactate,admission\nNorth,70,,\nNorth,,NA,\n,,,\n")
    scored = score_rows(model.model_, tmp_path / "t.csv")
    assert list(scored.table["prediction"].isna()) == [False, True, True]
    with pytest.warns(DataQualityWarning, match="2 rows had no value at all"):
        assert np.isnan(model.predict_proba(pd.read_csv(tmp_path / "t.csv"))[:, 1]).sum() == 2


@pytest.mark.parametrize("delimiter", ["\t", " "])
def test_rs_row_names_are_passed_over(tmp_path, delimiter):
    text = ROWS.rename(index=lambda row: str(3 * row + 1)).to_csv(
        sep=delimiter, quoting=2, index_label=False, na_rep="NA"
    )
    (tmp_path / "t.csv").write_text(text)
    assert list(read(tmp_path).frame["age"]) == list(ROWS["age"])


@pytest.mark.parametrize(
    "second", [",years,mmol/L,,", ",(y),[mmol/l],,0/1", "Site,Age then,First lactate,Way in,Died there"]
)
def test_a_row_of_units_or_labels_is_no_patient(tmp_path, second):
    header, _, rows = ROWS.to_csv(index=False).partition("\n")
    (tmp_path / "t.csv").write_text(f"Export of 1 March\n\n{header}\n{second}\n{rows}")
    prepared = read(tmp_path)
    assert (list(prepared.frame["age"]), prepared.audit.warnings) == (list(ROWS["age"]), ())


def test_a_header_that_lacks_its_last_name_is_not_shifted(tmp_path):
    (tmp_path / "t.csv").write_text(ROWS.assign(more=1).to_csv(index_label="id").replace(",more", ""))
    with pytest.raises(InputError, match="one cell more than the header"):
        read(tmp_path)


def test_merged_cells_and_durations_are_read_as_the_sheet_shows_them(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["hospital", "Day 1", None, "Day 2", None, "waited", "died"])
    sheet.append([None, "age", "hr", "hr", "sat", None, None])
    for row in ROWS.itertuples():
        sheet.append(
            [
                row.hospital,
                row.age,
                row.age + 9,
                row.age + 20,
                row.age / 100,
                datetime.timedelta(hours=row.age / 2),
                row.died,
            ]
        )
    for span in ("A1:A2", "B1:C1", "D1:E1", "F1:F2", "G1:G2"):
        sheet.merge_cells(span)
    for _, rows in ROWS.groupby("hospital"):
        sheet.merge_cells(f"A{rows.index[0] + 3}:A{rows.index[-1] + 3}")
    book.save(tmp_path / "t.xlsx")
    prepared = read(tmp_path, "t.xlsx", columns={"sat": {"unit": "%", "range": [0, 100]}})
    assert list(prepared.frame) == ["age", "Day 1 hr", "Day 2 hr", "sat", "waited", "died", "hospital"]
    assert list(prepared.frame["hospital"]) == list(ROWS["hospital"])
    np.testing.assert_allclose(prepared.frame["waited"], ROWS["age"] / 2)
    assert "keeps 93% as 0.93" in said(prepared)


def test_one_unlabelled_code_changes_no_other_rows_risk(tmp_path):
    labels, table = {1: "elective", 2: "emergency", 3: "transfer"}, clinic().drop(columns=["patient", "lab_time"])
    model = ISpecClassifier(mutable=[], site="hospital").fit(table.drop(columns="died"), table["died"])
    coded = ROWS.assign(admission=ROWS["admission"].map({name: code for code, name in labels.items()}))
    for rows in (coded, coded[:3]):
        stray = rows.assign(admission=rows["admission"].mask(rows.index == 0, 7))
        pyreadstat.write_dta(stray, tmp_path / "t.dta", variable_value_labels={"admission": labels})
        risks = score_rows(model.model_, tmp_path / "t.dta").table["prediction"]
        np.testing.assert_allclose(risks[1:], model.predict_proba(ROWS[1 : len(rows)])[:, 1])


def test_a_packages_missing_codes_are_counted_and_its_single_precision_is_undone(tmp_path):
    pyreadstat.write_sav(
        ROWS.assign(pain=np.resize([1, 2, 77], 120)), tmp_path / "t.sav", missing_ranges={"pain": [77]}
    )
    assert "40 values of 'pain' have a code that the file declares to be missing ('77')" in said(
        read(tmp_path, "t.sav")
    )
    ROWS.assign(temp=np.resize([36.6, 38.1, 99.9], 120).astype(np.float32)).to_stata(
        tmp_path / "t.dta", write_index=False
    )
    assert set(read(tmp_path, "t.dta", columns={"temp": {"missing": 99.9}}).frame["temp"].dropna()) == {36.6, 38.1}


@pytest.mark.parametrize(
    ("file", "display", "day"),
    [
        ("t.dta", "%tcCCYY-NN-DD_HH:MM:SS", 86_400_000),
        ("t.dta", "%tdDD/NN/CCYY", 1),
        ("t.xpt", "NLDATM20.", 86_400),
        ("t.xpt", "DTDATE9.", 86_400),
    ],
)
def test_a_date_is_known_by_its_formats_family(tmp_path, file, display, day):
    table = ROWS.assign(came=22_000.0 * day, left=(22_001.0 + np.arange(120) % 2) * day).rename(
        columns={"admission": "way"}
    )
    write = pyreadstat.write_dta if file.endswith("dta") else pyreadstat.write_xport
    write(table, tmp_path / file, variable_format={"came": display, "left": display})
    times = {"admitted": "came", "discharged": "left"}
    assert read(tmp_path, file, data=times, cohort={"min_stay_hours": 36}).cohort.n_rows == 60


def test_thirty_hours_are_not_six(tmp_path):
    table = ROWS[["hospital", "died"]].assign(waited=np.resize([30.0, 2.5, 7.0], 120) * 3600)
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_format={"waited": "TIME8"})
    assert set(read(tmp_path, "t.sav").frame["waited"]) == {30, 2.5, 7}


def with_events(folder, events, layout=None, **settings):
    stays = ROWS[["hospital", "died"]].assign(stay=range(120), admitted="2024-03-01T09:30:00+10:00")
    stays.to_csv(folder / "t.csv", index=False)
    events.to_csv(folder / "events.csv", index=False)
    data = {"stay": "stay", "admitted": "admitted", "events": {"file": "events.csv", "layout": layout or "long"}}
    return read(folder, data=data, **settings)


def readings(time="2024-03-01T11:00:00+10:00", **columns):
    return pd.DataFrame(
        {"stay": range(120), "time": time, **{name: np.resize(own, 120) for name, own in columns.items()}}
    )


@pytest.mark.parametrize(
    ("time", "is_named"), [("2024-03-02T00:00:00+10:00", True), ("2024-03-01T10:00:00+10:00", False)]
)
def test_midnight_is_judged_by_the_stated_zone(tmp_path, time, is_named):
    prepared = with_events(
        tmp_path, readings(time, variable=["crp"], value=range(40)), features={"crp": {"summary": "last"}}
    )
    assert ("had no time of day" in said(prepared)) == is_named


@pytest.mark.parametrize(
    "columns",
    [
        {"variable": [601, 602], "valueuom": ["kg", "lb"]},
        {"variable": [601, 601, 601, 602], "unit_concept_id": [9529, 8739], "unit_source_value": [""]},
        {"variable": [601, 602], "unit_concept_id": [0], "unit_source_value": ["kg", "[lb_av]"]},
    ],
    ids=["two items", "OMOP's ids", "OMOP's words"],
)
def test_a_features_items_come_into_one_unit(tmp_path, columns):
    weight = {"from": [601, 602], "summary": "last"}
    prepared = with_events(tmp_path, readings(value=[80, 176.37], **columns), features={"weight": weight})
    np.testing.assert_allclose(prepared.frame["weight"], 80, atol=0.01)


def test_two_units_that_are_not_known_are_named(tmp_path):
    events = readings(variable=["x"], value=range(7), unit_concept_id=[1234, 1234, 5678])
    assert "'x' has two units: 40 values" in said(with_events(tmp_path, events, features={"x": {"summary": "last"}}))


@pytest.mark.parametrize(
    ("name", "value", "unit", "target", "expected"),
    [
        ("hba1c", 53, "mmol/mol", "%", 7.0),
        ("hba1c", 6.5, "%", "mmol/mol", 47.5),
        ("urea_n", 10, "mmol/L", "mg/dL", 28.0),
        ("vitamin_k", 1, "mg/L", "mmol/L", None),
        ("lactate_dehydrogenase", 1, "mg/dL", "mmol/L", None),
        ("glucose", 5, "mM", "mg/dL", 90.08),
        ("wbc", 7, "G/L", "K/uL", 7),
        ("albumin", 35, "G/L", "g/dL", 3.5),
        ("wbc", 7, "g/L", "K/uL", None),
        ("rbc", 4.5, "M/uL", "T/L", 4.5),
        ("penicillin", 2, "MU", "IU", 2e6),
        ("temperature", 310.15, "K", "degC", 37),
    ],
)
def test_units_follow_their_real_rules(name, value, unit, target, expected):
    found = convert(np.array([float(value)]), unit, target, analyte_of(name))
    assert found is None if expected is None else found == pytest.approx(expected, rel=2e-3)


def test_meds_gives_an_age_needs_no_values_and_keeps_death_out(tmp_path):
    born = pd.Timestamp("2024-03-01", tz="UTC") - pd.to_timedelta(365.25 * ROWS["age"], "D")
    times = {"MEDS_BIRTH": born, "DX//I10": born + pd.Timedelta(days=999)}
    times |= dict.fromkeys(["MEDS_DEATH//IN_HOSPITAL", "DRUG//heparin"], pd.Timestamp("2024-03-01T03:00Z"))
    parts = [pd.DataFrame({"subject_id": range(120), "time": own, "code": code}) for code, own in times.items()]
    events = pd.concat([parts[0], *(part[::2] for part in parts[1:])])
    prepared = with_events(tmp_path, events, "meds", features_from_events=True)
    assert set(prepared.cohort.features) == {"age", "DRUG//heparin_count"}
    np.testing.assert_allclose(prepared.frame["age"], ROWS["age"], atol=0.01)
    assert "60 events came over 168 hours before the window" in said(prepared)
    whole = with_events(tmp_path, events, "meds", features_from_events=True, cohort={"locf_max_age_hours": 10**6})
    assert "common only before the window, and gave no feature: 'DX//I10'" in said(whole)
    recent = with_events(tmp_path, events, "meds", features_from_events=True, cohort={"locf_max_age_hours": 24})
    assert not recent.frame["age"].hasnans


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"SQLite format 3\0" + bytes(999), "SQLite database"),
        (ROWS.to_csv().replace("\n5,", "\n5\0,").encode(), "NUL character in line 7"),
    ],
    ids=["SQLite", "NUL"],
)
def test_what_is_no_table_is_called_what_it_is(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_an_id_is_found_as_people_type_it_and_one_stay_is_one_stay(tmp_path):
    ROWS.assign(**{"Stay Id": range(120)}, died=ROWS["died"].mask(ROWS.index == 0)).to_csv(
        tmp_path / "t.csv", index=False
    )
    prepared = read(tmp_path, data={"stay": "stay_id"})
    assert list(prepared.identifiers["stay_id"][:2]) == ["1", "2"]
    assert [str(own) for own in prepared.audit.findings if own.harm is not Harm.NONE] == [
        "1 stay has no outcome, and was left out."
    ]


def test_reused_rows_are_known_by_what_they_hold_and_not_by_their_number(ispec):
    table, march, april = clinic(), clinic(200, seed=1), clinic(200, seed=2)
    ISpecClassifier(mutable=[]).fit(table[["age", "lactate"]], table["died"]).save("model")
    march.to_csv("march.csv", index=False)
    ispec("recalibrate", "model", "march.csv", "--out", "local")
    is_named = [
        "recalibrated" in " ".join(map(str, evaluate(load_model("local"), rows).warnings))
        for rows in (march[1:], april)
    ]
    assert is_named == [True, False]


@pytest.mark.parametrize(
    ("stated", "values"),
    [
        ({}, {0, 1}),
        ({"type": "number"}, {1, 2}),
        ({"type": "number", "recode": {"Yes": 10}}, {10, 2}),
        ({"recode": {1: 5, 2: 0}}, {5, 0}),
    ],
)
def test_a_labelled_flag_is_scored_as_it_was_trained(tmp_path, stated, values):
    table = clinic().drop(columns=["patient", "lab_time"])
    table["smokes"] = np.where(np.arange(len(table)) % 3 < 1 + table["died"], 1, 2)
    pyreadstat.write_dta(table, tmp_path / "t.dta", variable_value_labels={"smokes": {1: "Yes", 2: "No"}})
    frame = read(tmp_path, "t.dta", columns={"smokes": stated}).frame
    assert set(frame["smokes"]) == values
    quick = {"evaluation": {"repeats": 1, "max_folds": 0}, "compute": {"workers": 1}}
    model = run(tmp_path / "t.dta", mutable=[], columns={"smokes": stated}, **ROLES, **quick).model.model_
    np.testing.assert_allclose(score_rows(model, tmp_path / "t.dta").table["prediction"], model.predict(frame))


def test_the_least_age_and_the_subgroups_follow_what_is_said_of_their_columns(tmp_path):
    months = np.resize(["24", "480", "999", "> 1068"], 120)
    ROWS.assign(age=months, side=np.resize(["L", "left", "R"], 120)).to_csv(tmp_path / "t.csv", index=False)
    columns = {"age": {"times": 1 / 12, "missing": 999}, "side": {"recode": {"left": "L"}, "use": False}}
    cohort = read(tmp_path, columns=columns, cohort={"min_age": 18, "age": "age"}, subgroups=["side"]).cohort
    assert set(cohort.frame["age"].round()) == {40, 89}
    assert set(cohort.subgroups["side"]) == {"L", "R"}


def test_an_empty_merged_range_beyond_the_table_is_passed_over(tmp_path):
    ROWS.to_excel(tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.active.merge_cells("A200:B200"), book.active.merge_cells("X1:Y1")
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path, "t.xlsx").cohort.n_rows == len(ROWS)
