"""Every way of saving a table gives the table that a clean file gives."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from ispec_tasks import InputError
from tests.support.tables import prepare

CLEAN = """\
id,site,admitted,left,age,lactate,ward,died
001,Zürich,2024-03-04 08:00,2024-03-25 09:30,89,1.5,medical,1
01,Zürich,2024-04-03 13:00,2024-04-04 12:00,54,0.1,surgical,0
003,Zürich,2024-04-03 13:00,2024-04-04 14:00,61,,medical,0
004,Genève,2024-05-06 00:30,2024-05-09 00:30,47,2.25,medical,0
005,Genève,2024-06-07 10:00,2024-06-09 10:00,72,1200.5,surgical,1
006,Genève,2024-07-08 10:00,2024-07-10 10:00,35,3,,0
"""
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str}, parse_dates=["admitted", "left"])
DATA = {"stay": "id", "admitted": "admitted", "discharged": "left"}


def read(folder, content, name="stays.csv", target="died", **data):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    settings = {"target": target, "site": "site", "features": ["age", "lactate", "ward"]}
    return prepare(folder, data=DATA | {"table": name} | data, cohort={"min_stay_hours": 24}, **settings)


def table_of(prepared):
    return pd.concat([prepared.identifiers, prepared.cohort.frame], axis=1)


def with_dates(pattern):
    return FRAME.to_csv(index=False, date_format=pattern)


def with_outcomes(no, yes):
    return FRAME.assign(died=FRAME["died"].map({0: no, 1: yes})).to_csv(index=False)


def zipped(*texts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"table{number}.csv", text)
    return buffer.getvalue()


def workbook(title_rows=0, sheets=("stays",)):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for sheet in sheets:
            FRAME.to_excel(writer, sheet_name=sheet, index=False, startrow=title_rows)
            if title_rows:
                writer.sheets[sheet]["A1"] = "ICU export"
    return buffer.getvalue()


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands marks": CLEAN.replace("1200.5", '"1,200.5"'),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
    "parquet": FRAME.to_parquet(),
    "parquet with categories and singles": FRAME.astype({"ward": "category", "lactate": "float32"}).to_parquet(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows code page": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "a title": "ICU export, March 2024\n\n" + CLEAN,
    "a padded title": "ICU export,,,,,,,\n" + CLEAN,
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,,\n"),
    "a delimiter at each end": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "letter case in the header": CLEAN[:44].upper() + CLEAN[44:],
    "letter case in a category": CLEAN.replace("medical", "Medical ", 1),
    "yes and no": with_outcomes("No", "YES"),
    "true and false": with_outcomes(False, True),
    "1.0 and 0.0": with_outcomes(0.0, 1.0),
    **{f"missing as {word}": FRAME.to_csv(index=False, na_rep=word) for word in ("NA", "n/a", "NULL", "NaN", ".", "?")},
    "day first": with_dates("%d/%m/%Y %H:%M"),
    "month first": with_dates("%m/%d/%Y %I:%M %p"),
    "dotted dates": with_dates("%d.%m.%y %H:%M:%S"),
    "named months": with_dates("%d-%b-%Y %H:%M"),
    "sas dates": with_dates("%d%b%Y:%H:%M:%S"),
    "oracle dates": with_dates("%d-%b-%y %I.%M.%S %p"),
    "hl7 dates": with_dates("%Y%m%d%H%M%S"),
    "compact iso": with_dates("%Y%m%dT%H%M"),
    "parquet with bytes": FRAME.assign(version=b"\xff\x01", id=FRAME["id"].str.encode("ascii")).to_parquet(),
    "iso with a zone": with_dates("%Y-%m-%dT%H:%M:%SZ"),
    "censored values": CLEAN.replace(",89,", ",> 89,").replace(",0.1,", ",<0.1,"),
    "ids guarded for excel": CLEAN.replace("\n001,", '\n"=""001""",'),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return table_of(read(tmp_path_factory.mktemp("clean"), CLEAN))


def test_the_clean_file_is_read_rightly(clean):
    assert clean["id"].tolist() == ["001", "003", "004", "005", "006"]  # one stay lasted 23 hours
    assert clean["lactate"].fillna(-1).tolist() == [1.5, -1, 2.25, 1200.5, 3]
    assert clean["site"].tolist() == ["Zürich"] * 2 + ["Genève"] * 3
    assert clean["died"].tolist() == [1, 0, 0, 1, 0]


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it(tmp_path, clean, form):
    pd.testing.assert_frame_equal(table_of(read(tmp_path, FORMS[form])), clean)


@pytest.mark.parametrize("title_rows", [0, 2])
def test_a_workbook(tmp_path, clean, title_rows):
    pd.testing.assert_frame_equal(table_of(read(tmp_path, workbook(title_rows), "stays.xlsx")), clean)


def test_one_file_for_each_site(tmp_path, clean):
    for site, rows in FRAME.groupby("site"):
        rows.drop(columns="site").iloc[:, :: 1 if site == "Zürich" else -1].to_csv(
            tmp_path / f"{site}.csv", index=False
        )
    files = {site: f"{site}.csv" for site in ("Zürich", "Genève")}
    pd.testing.assert_frame_equal(table_of(read(tmp_path, "", table=[], site_tables=files)), clean)


@pytest.mark.parametrize(
    ("content", "message", "setting"),
    [
        (with_dates("%d/%m/%Y %H:%M").replace("25/03", "12/03"), "day or the month first", {"dates": "day_first"}),
        (with_dates("%y-%m-%d %H:%M"), "or the year", {"dates": "year_first"}),
        (with_outcomes("alive", "dead"), "Say which is the event", {"target": {"column": "died", "event": "dead"}}),
        (with_outcomes(1, 2), "Say which is the event", {"target": {"column": "died", "event": 2}}),
        (CLEAN.partition("\n")[2], "'data.header'", {"header": list(FRAME.columns)}),
        (CLEAN.replace("61,,", "61,clotted,"), "'data.unreadable: missing'", {"unreadable": "missing"}),
    ],
)
def test_what_is_ambiguous_is_refused_until_a_setting_settles_it(tmp_path, clean, content, message, setting):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    pd.testing.assert_frame_equal(table_of(read(tmp_path, content, **setting)), clean)


def test_a_mark_that_may_be_for_thousands_is_refused(tmp_path):
    content = FRAME.assign(lactate="1,250").to_csv(index=False, sep=";")
    with pytest.raises(InputError, match="Set 'decimal'"):
        read(tmp_path, content)
    assert [read(tmp_path, content, decimal=mark).cohort.frame["lactate"][0] for mark in ",."] == [1.25, 1250]


def test_a_workbook_with_two_tables_needs_its_sheet(tmp_path, clean):
    content = workbook(sheets=["2023", "2024"])
    with pytest.raises(InputError, match="Name one under 'sheet'"):
        read(tmp_path, content, "stays.xlsx")
    pd.testing.assert_frame_equal(table_of(read(tmp_path, content, "stays.xlsx", sheet="2024")), clean)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.partition("\n")[0], "a header but no rows"),
        (CLEAN.replace("47,", "47,,"), "row 5: not 8 cells"),
        (CLEAN.replace("54,0.1,", '54,0.1,"'), "quote that is never closed"),
        (CLEAN.replace("ward", "age"), "2 columns called 'age'"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged, cut short"),
        (FRAME.to_parquet()[:-20], "not a whole Parquet file"),
        (zipped(CLEAN, CLEAN), "holds 2 files"),
        (CLEAN.encode().replace(b"surgical", b"surgic\xe1l"), "partly UTF-8"),
        (bytes(range(256)) * 4, "is not text"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_file_that_expands_without_end_is_refused_and_never_unpacked(tmp_path):
    with pytest.raises(InputError, match="expands to more than"):
        read(tmp_path, pa.compress(b"0" * 2**24, "zstd", asbytes=True) * 20)
    assert {path.name for path in tmp_path.iterdir()} == {"stays.csv", "study.yaml"}
