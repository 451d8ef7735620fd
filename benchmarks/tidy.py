"""Turn five publishers' files into one tidy `table.parquet` each, with the outcome `y` and the `site`.

    python -m benchmarks.tidy downloads

docs/results.md says where to get the files. SMAC has no code book, so its codes are read by their look.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def _read_r(path: Path) -> pd.DataFrame:
    import pyreadr

    return next(iter(pyreadr.read_r(str(path)).values()))


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce").astype(float)


def _yes_or_no(column: pd.Series) -> pd.Series:
    return _numbers(column).map({1: 1.0, 2: 0.0})


def smac_malaria(folder: Path) -> pd.DataFrame:
    raw = _read_r(folder / "SMAC_data.RData")
    raw = raw[raw["OUTCOME"].notna()]
    measured = {
        "age_months": "AGE", "weight": "WEIGHT", "temp": "TEMP", "resp_rate": "RESPRATE", "coma_motor": "BMS",
        "coma_verbal": "BVS", "coma_eye": "BES", "spleen_cm": "SPLEEN", "hb": "HB", "glucose": "GLUCOSE",
        "lactate": "LACTATE", "ph": "PH", "pco2": "PCO2", "base_excess": "BE", "pigment_mono": "MONOL200",
        "pigment_neut": "POLYL200",
    }  # fmt: skip
    flags = {
        "male": "SEX", "fits": "ANYFITS", "vomit": "VOMIT", "deep_breathing": "DEEPBR", "indrawing": "INDRAW",
        "irregular_breathing": "IRREGBR", "can_suck": "SUCK", "can_sit": "SIT", "can_stand": "STAND",
        "can_walk": "WALK", "transfused": "TRANSFUSED",
    }  # fmt: skip
    table = pd.DataFrame({"y": raw["OUTCOME"].astype(int), "site": raw["country_names"].astype(str)})
    table = table.assign(**{name: _numbers(raw[own]) for name, own in measured.items()})
    table = table.assign(**{name: _yes_or_no(raw[own]) for name, own in flags.items()})
    unknown_from = {"coma_motor": 8, "coma_verbal": 8, "coma_eye": 8, "spleen_cm": 99, "weight": 99, "glucose": 99}
    return table.assign(
        **{name: table[name].where(table[name] < code) for name, code in unknown_from.items()},
        log_parasites=np.log10(1 + _numbers(raw["PARASIT"])),
        temp_method=_numbers(raw["TEMPSITE"]).map({1: "m1", 2: "m2", 3: "m3"}),
        gas_done=table["ph"].notna().astype(float),
        lactate_done=table["lactate"].notna().astype(float),
    )


def mexico_covid(folder: Path) -> pd.DataFrame:
    raw = pd.read_csv(folder / "datos_abiertos_covid19.zip", encoding="latin1")
    systems = {4: "IMSS", 6: "ISSSTE", 11: "Navy", 8: "PEMEX", 9: "Private", 12: "SSA", 3: "State"}
    raw = raw[(raw["RESULTADO"] == 1) & (raw["FECHA_INGRESO"] <= "2020-05-05") & raw["SECTOR"].isin(systems)]
    flags = {
        "female": "SEXO", "pneumonia": "NEUMONIA", "diabetes": "DIABETES", "copd": "EPOC", "asthma": "ASMA",
        "immunosuppressed": "INMUSUPR", "hypertension": "HIPERTENSION", "other_disease": "OTRA_COM",
        "cardiovascular": "CARDIOVASCULAR", "obesity": "OBESIDAD", "kidney": "RENAL_CRONICA", "smoker": "TABAQUISMO",
        "sentinel_unit": "ORIGEN",
    }  # fmt: skip
    columns = {
        "y": (raw["FECHA_DEF"] != "9999-99-99").astype(int),
        "site": raw["SECTOR"].map(systems),
        "age": raw["EDAD"],
        "days_ill": (pd.to_datetime(raw["FECHA_INGRESO"]) - pd.to_datetime(raw["FECHA_SINTOMAS"])).dt.days,
        **{name: _yes_or_no(raw[own]) for name, own in flags.items()},
        "admitted": (raw["TIPO_PACIENTE"] == 2).astype(float),
        "intubated": (raw["INTUBADO"] == 1).astype(float),
        "icu": (raw["UCI"] == 1).astype(float),
        "contact": raw["OTRO_CASO"].map({1: "yes", 2: "no", 99: "not_asked"}),
    }
    return pd.DataFrame(columns)


def gusto(folder: Path) -> pd.DataFrame:
    """The published figures are of a random 40,000 of these 40,830."""
    raw = _read_r(folder / "gusto.rda")
    table = raw.drop(columns=["day30", "ant", "regl", "grpl", "grps", "tpa"])
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), str))
    return table.assign(y=raw["day30"].astype(int), site=raw["regl"].map("region{:02d}".format))


def chop_covid(folder: Path) -> pd.DataFrame:
    raw = _read_r(folder / "covid_testing.rda")
    raw = raw[raw["result"] != "invalid"]
    largest = raw["clinic_name"].where(raw["result"] == "positive").value_counts().index[:7]
    unused = ["subject_id", "fake_first_name", "fake_last_name", "test_id", "clinic_name", "result", "ct_result"]
    site = raw["clinic_name"].where(raw["clinic_name"].isin(largest), "other clinics")
    return raw.drop(columns=unused).assign(y=(raw["result"] == "positive").astype(int), site=site)


def orchestra_icu(folder: Path) -> pd.DataFrame:
    """`time` is the days until death (`event` 1) or discharge (2), and `y_ordinal` is 2 for a death in the unit."""
    raw = _read_r(folder / "icu.RData")
    measured = {
        "age": "Age", "charlson": "CharlsonComorbidityIndex", "saps3": "Saps3Points", "sofa": "SofaScore",
        "days_before_icu": "LengthHospitalStayPriorUnitAdmission", "vasopressors": "Vasopressors_D1",
        "ventilated": "IsMechanicalVentilation1h",
    }  # fmt: skip
    numbers = {name: _numbers(raw[column]) for name, column in measured.items()}
    died = raw["HospitalDischargeName"].astype(int)
    admitted = pd.to_datetime(raw["UnitAdmissionDateTime"], dayfirst=True)
    left = pd.to_datetime(raw["HospitalDischargeDate"], dayfirst=True)
    columns = {
        "y": died,
        "site": raw["Unit"].astype(str),
        "admitted": admitted,
        "age": numbers["age"],
        "admission_type": raw["AdmissionTypeName_pri"].map({1: "medical", 2: "elective", 3: "urgent"}),
        "reason": raw["AdmissionReasonName_pri"].astype(str),
        **{name: numbers[name] for name in ("charlson", "saps3", "sofa")},
        "source": raw["AdmissionSourceName"].astype(str),
        **{name: numbers[name] for name in ("days_before_icu", "vasopressors", "ventilated")},
        "saps3_risk": raw["Saps3DeathProbabilityStandardEquation"] / 100,
        "time": (left - admitted.dt.normalize()).dt.days.astype(float),
        "event": 2 - died,
        "y_ordinal": died + raw["UnitDischargeName"].astype(int),
    }
    return pd.DataFrame(columns)


def tidy_table(data: Path, name: str) -> pd.DataFrame:
    """It is made once."""
    path = data / name / "table.parquet"
    if not path.exists():
        TIDIERS[name](data / name).reset_index(drop=True).to_parquet(path)
    return pd.read_parquet(path)


TIDIERS = {tidy.__name__: tidy for tidy in (smac_malaria, mexico_covid, gusto, chop_covid, orchestra_icu)}

if __name__ == "__main__":
    for folder in (own for own in Path(sys.argv[1]).iterdir() if own.name in TIDIERS):
        print(f"{folder / 'table.parquet'}: {len(tidy_table(folder.parent, folder.name)):,} rows")
