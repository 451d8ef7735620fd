"""Spellings, layouts and units that exports really have give the values that they stand for."""

import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from ispec_tasks import InputError
from ispec_tasks.common import Harm
from ispec_tasks.data.reading import Conversion, Converter, Problems, open_source, read_table, spell_unit
from ispec_tasks.study import FileForm
from tests.support.tables import prepare


def cells_of(path):
    problems = Problems()
    table = read_table([open_source(path, path.parent, FileForm(), ["age"], problems)], problems)
    problems.raise_if_any()
    return {name: table.find(name).text().to_pylist() for name in table.names}


def feature(folder, cells, name="t.csv"):
    if name == "t.csv":
        pd.DataFrame({"x": cells * 30, "died": np.arange(30 * len(cells)) // len(cells) % 2}).to_csv(folder / name)
    frame = prepare(folder, data={"table": name}, target="died", features=["x"]).cohort.frame
    return [None if pd.isna(value) else value for value in frame["x"][: len(cells)]]


@pytest.mark.parametrize("spelling", ["[Not Available]", "[Unknown]", "[Discrepancy]", "(Missing)", "<null>"])
def test_words_in_brackets_are_missing_values(tmp_path, spelling):
    assert feature(tmp_path, ["3.5", spelling, "7.6"]) == [3.5, None, 7.6]
    assert feature(tmp_path, ["never", spelling, "current"]) == ["never", None, "current"]


@pytest.mark.parametrize("levels", [["None", "Norm", ">7", ">8"], ["<40", "40-60", ">60"], ["<30", ">30"]])
def test_bands_are_a_category(tmp_path, levels):
    assert feature(tmp_path, levels) == levels


def test_bounds_among_numbers_are_numbers(tmp_path):
    assert feature(tmp_path, ["<0.1", "0.4", "None", ">0.8"]) == [0.1, 0.4, None, 0.8]


@pytest.mark.parametrize(
    "text",
    [
        "age,ward\n---,----\n70,a\n60,b\n",
        "age,ward\n-,\n70,a\n60,b\n",
        "age,ward\n-,-\n70,a\n60,b\n",
        "age\tward\n===\t====\n70\ta\n60\tb\n",
        "age|ward\n---+----\n70|a\n60|b\n(2 rows)\n",
        "|age|ward|\n|--:|:---|\n|70|a|\n|60|b|\n",
        "+---+----+\n|age|ward|\n+---+----+\n|70|a|\n|60|b|\n+---+----+\n",
    ],
)
def test_a_line_under_the_header_is_no_patient(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    assert cells_of(tmp_path / "t.txt") == {"age": ["70", "60"], "ward": ["a", "b"]}


def test_nor_is_it_in_a_workbook(tmp_path):
    pd.DataFrame({"age": ["---", 70], "ward": ["---", "a"]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert cells_of(tmp_path / "t.xlsx") == {"age": ["70"], "ward": ["a"]}


def test_rows_between_two_stray_quotes_are_not_lost_in_silence(tmp_path):
    (tmp_path / "t.csv").write_text('age,note,died\n70,"tall,1\n60,none,0\n50,6 ft 2",0\n')
    with pytest.raises(InputError, match="whole rows inside a quoted cell"):
        cells_of(tmp_path / "t.csv")
    (tmp_path / "t.csv").write_text('age,note,died\n70,"tall,\nthin",1\n60,none,0\n')
    assert cells_of(tmp_path / "t.csv")["age"] == ["70", "60"]


@pytest.mark.parametrize("n_rows", [1, 2])
def test_an_open_document_is_read_unless_it_merges_rows(tmp_path, n_rows):
    def cell(text, span=""):
        return f'<table:table-cell office:value-type="string" {span}><text:p>{text}</text:p></table:table-cell>'

    rows = [
        cell("age") + cell("ward"),
        cell(70) + cell("a", f'table:number-rows-spanned="{n_rows}"'),
        cell(60) + "<table:covered-table-cell/>",
        cell(50) + "<table:table-cell/>",
    ]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    spaces = (
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
            f'<table:table table:name="stays">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    if n_rows == 1:
        assert cells_of(tmp_path / "t.ods")["ward"] == ["a", None, None]
    else:
        with pytest.raises(InputError, match="merged across rows"):
            cells_of(tmp_path / "t.ods")


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([0, 1], {0: "Male", 1: ""}, ["Male", "1"]),
        ([0, 1], {0: "No", 1: " "}, [0, 1]),
        ([0, 1, 2, 5, 9], {0: "None", 9: "Refused"}, [0, 1, 2, 5, None]),
    ],
)
def test_an_spss_label_loses_no_value(tmp_path, codes, labels, expected):
    table = pd.DataFrame({"x": codes * 30, "died": np.arange(30 * len(codes)) // len(codes) % 2}, dtype=float)
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_value_labels={"x": labels})
    assert feature(tmp_path, codes, "t.sav") == expected


def test_an_spss_date_may_have_labels(tmp_path):
    days = pd.to_datetime(["2020-01-01", "2020-03-01", "2021-01-01"])
    seconds = [(day.date() - pd.Timestamp("1582-10-14").date()).total_seconds() for day in days]
    labels = {"left": {seconds[0]: "Start of the study", 99.0: "Still in"}}
    table = pd.DataFrame({"left": [*seconds, 99.0], "age": 70.0})
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_value_labels=labels, variable_format={"left": "DATE11"})
    assert cells_of(tmp_path / "t.sav")["left"] == ["2020-01-01", "2020-03-01", "2021-01-01", None]


@pytest.mark.parametrize(
    ("display", "count", "day"),
    [("%tm", 722, "2020-03-01"), ("%tq", 241, "2020-04-01"), ("%th", -1, "1959-07-01"), ("%tw", 3121, "2020-01-08")],
)
def test_statas_periods_are_their_first_days(tmp_path, display, count, day):
    table = pd.DataFrame({"when": [count, None], "age": 70}, dtype=float)
    pyreadstat.write_dta(table, tmp_path / "t.dta", variable_format={"when": display})
    assert cells_of(tmp_path / "t.dta")["when"] == [day, None]


def converted(counts, other_unit, factor, n_other):
    """White cells, mostly in OMOP's thousands a microlitre. The harms of the findings come too."""
    problems, is_other = Problems(), np.arange(len(counts)) < n_other
    units = pd.Categorical(np.where(is_other, spell_unit(other_unit), spell_unit("8848")))
    values = Converter("wbc", Conversion(), problems)(np.where(is_other, factor * counts, counts), units, None)
    return values, {finding.harm for finding in problems.warnings}


@pytest.mark.parametrize(("unit", "factor"), [("8785", 1000), ("8961", 1), ("9436", 1000), ("8816", 1), ("0", 1)])
def test_omops_units_come_to_one_scale(rng, unit, factor):
    counts = rng.lognormal(2, 0.4, 300)
    values, harms = converted(counts, unit, factor, 100)
    np.testing.assert_allclose(values, counts)
    assert Harm.HIGH not in harms


@pytest.mark.parametrize(("n_other", "harm"), [(100, Harm.HIGH), (3, Harm.MEDIUM)])
def test_values_on_another_scale_in_an_unknown_unit_are_not_used(rng, n_other, harm):
    counts = rng.lognormal(2, 0.4, 300)
    values, harms = converted(counts, "0", 1000, n_other)
    np.testing.assert_allclose(values, np.where(np.arange(300) < n_other, np.nan, counts))
    assert harms == {harm}
