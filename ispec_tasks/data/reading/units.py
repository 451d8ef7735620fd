"""Clinical units: their spellings, what a column's name says it measures, and conversions, which Pint does.

>>> round(convert(np.array([88.4]), "µmol/L", "mg/dl", analyte_of("Creatinine"))[0].item(), 2)
1.0
>>> analyte_of("serum_k") is ANALYTES["potassium"], analyte_of("vitamin_k")
(True, None)
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np

from ispec_tasks.data.reading.labels import MISSING_VALUES, label_key
from ispec_tasks.stats import Floats

# Each part of a unit as Pint names it, with its spellings in lower case.
_SPELLINGS = {
    "kg": "kg kgs kilograms",
    "g": "g gm grams",
    "mg": "mg",
    "ug": "ug mcg",
    "ng": "ng",
    "pg": "pg",
    "lb": "lb lbs pounds",
    "oz": "oz",
    "stone": "st stone stones",
    "m": "m",
    "cm": "cm",
    "mm": "mm",
    "inch": "in inch inches",
    "ft": "ft",
    "m**2": "m2 m^2",
    "L": "l liters litres",
    "dL": "dl",
    "mL": "ml cc",
    "uL": "ul mm3 cumm mcl",
    "nL": "nl",
    "fL": "fl",
    "mol": "mol",
    "mmol": "mmol",
    "umol": "umol",
    "nmol": "nmol",
    "pmol": "pmol",
    "meq": "meq",
    "IU": "u iu units",
    "mIU": "mu miu",
    "uIU": "uu uiu",
    "mmHg": "mmhg torr",
    "kPa": "kpa",
    "cmH2O": "cmh2o",
    "degC": "c °c degc celsius cel",
    "degF": "f °f degf fahrenheit",
    "kelvin": "kelvin",
    "percent": "% percent pct",
    "dimensionless": "fraction ratio 1 cells beats breaths insp",
    "thousand": "k 10^3 103 10*3 10e3 thou",
    "million": "10^6 106 10*6 10e6 mil",
    "billion": "10^9 109 10*9 10e9",
    "trillion": "10^12 1012 10*12 10e12",
    "1/min": "bpm",
    "s": "s sec seconds",
    "min": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "day": "d day days",
    "week": "wk week weeks",
    "month": "mo month months",
    "year": "y yr yrs year years",
}
_PARTS = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_DEFINITIONS = (
    "IU = [activity_in_units]",
    "mIU = 1e-3 IU",
    "uIU = 1e-6 IU",
    "MIU = 1e6 IU",
    "meq = [charge_in_equivalents]",
    "thousand = 1e3",
    "million = 1e6",
    "billion = 1e9",
    "trillion = 1e12",
)
# Letter case tells these from a length, a mass or a thousandth.
_BY_CASE = {
    **{f"{prefix}M": f"{prefix}mol/L" for prefix in "munp"},
    **dict.fromkeys(["T/L", "T/l"], "trillion/L"),
    **dict.fromkeys(["M/uL", "M/ul", "M/UL", "M/mcL", "M/mm3"], "million/uL"),
    **dict.fromkeys(["MU", "MIU"], "MIU"),
}
# Each may be meant either way, and only the other unit of a conversion tells which.
_SECOND_READINGS = {"G/L": "billion/L", "G/l": "billion/L", "K": "kelvin"}
_DECORATION = re.compile(r"[\s.\[\]×]|^x(?=\s*10)|(?<=deg)rees?|_(av|i|us)(?=\])")
_OMOP_IDS = """
9529=kg 8504=g 8576=mg 9655=ug 8564=pg 8739=lb 9373=oz 9546=m 8582=cm 8588=mm 9327=in 9330=in 9306=ft 8617=m2
9531=kg/m2 8519=L 8587=mL 8583=fL 586323=degC 9289=degF 9523=K 8876=mmHg 44777602=kPa 44777590=cmH2O 8554=% 8728=%
8737=% 8523=ratio 44777604=L/L 8541=/min 8483=/min 8555=s 8550=min 8505=h 8512=d 8511=wk 9580=mo 9448=yr 8698=L/min
8795=mL/min 8713=g/dL 8636=g/L 8840=mg/dL 8751=mg/L 8861=mg/mL 8837=ug/dL 8748=ug/L 8859=ug/mL 8817=ng/dL 8725=ng/L
8842=ng/mL 8845=pg/mL 8753=mmol/L 8749=umol/L 8736=nmol/L 8729=pmol/L 9557=mEq/L 9579=mmol/mol 8645=U/L 8923=U/L
8985=IU/mL 8763=IU/mL 9040=mIU/L 9550=mIU/mL 9093=uIU/mL 8860=uIU/mL 44777583=uIU/L 8647=/uL 8784=/uL 8785=/uL
8848=10^3/uL 8961=10^3/uL 8815=10^6/uL 8931=10^6/uL 9436=10^3/mL 8816=10^6/mL 9442=10^6/L 9444=10^9/L 8734=10^12/L
8752=mm/h
"""
_OF_OMOP_ID = dict(pair.split("=") for pair in _OMOP_IDS.split())
_HBA1C_SLOPE, _HBA1C_INTERCEPT = 0.09148, 2.152  # the master equation, from IFCC's mmol/mol to NGSP's %


@dataclass(frozen=True)
class Analyte:
    molar_mass: float  # grams for each mole
    words: str  # that a column's name may hold
    abbreviations: str = ""  # which could be anything, so they count only in a name that says little else
    valence: int = 0
    factors: tuple[float, ...] = ()  # between the units in which laboratories report it


ANALYTES = {
    "creatinine": Analyte(113.12, "creatinine creat crea", "cr scr", factors=(88.4,)),
    "glucose": Analyte(180.16, "glucose gluc", "glu", factors=(18.016,)),
    "bilirubin": Analyte(584.66, "bilirubin bili tbil", factors=(17.1,)),
    "bun": Analyte(28.014, "bun", "nitrogen", factors=(2.801,)),  # as the two nitrogen atoms of urea
    "urea": Analyte(60.06, "urea", factors=(6.006,)),
    "lactate": Analyte(90.08, "lactate lactic", "lac", 1, (9.008,)),
    "calcium": Analyte(40.08, "calcium", "ca", 2, (4.008,)),
    "magnesium": Analyte(24.305, "magnesium", "", 2, (2.431,)),
    "phosphate": Analyte(30.97, "phosphate phos phosphorus", factors=(3.097,)),  # as phosphorus
    "sodium": Analyte(22.99, "sodium", "na", 1),
    "potassium": Analyte(39.10, "potassium", "k", 1),
    "chloride": Analyte(35.45, "chloride", "cl", 1),
    "bicarbonate": Analyte(61.02, "bicarbonate bicarb hco3", "", 1),
    "cholesterol": Analyte(386.65, "cholesterol chol ldl hdl", factors=(38.67,)),
    "triglycerides": Analyte(885.7, "triglycerides triglyceride trig", factors=(88.57,)),
    "uric_acid": Analyte(168.11, "uric urate", factors=(59.48,)),
    # For each of its four chains.
    "haemoglobin": Analyte(16_114.5, "haemoglobin hemoglobin hgb", "hb", factors=(10, 1.611)),
}
_ANOTHER_THING = re.compile(
    r".*ase|clearance|ratio|a1c|glyc.*|vitamin|blocker|dose|intake|infusion|gluconate|alk(aline)?"
)
_SAYS_LITTLE = re.compile(
    r"serum|plasma|blood|lab|s|p|b|total|ionized|ionised|level|value|result|conc|first|last|min|max|mean|median|worst|"
    r"baseline|adm|admission|initial|day|d?\d\d?h?|[mu]mol|meq|mg|g|dl|l"
)
_OTHER_FACTORS = {
    r"weight|\bwt\b": (2.2046, 6.3503, 1000),
    r"height|\bht\b": (2.54, 30.48, 100),
    r"\b(p[av]?|et)c?o2\b": (7.5006,),
    r"fio2|s[ap]o2|o2sat|saturation|ha?ematocrit|\bhct\b": (100,),
    r"\bage\b": (12, 365.25),
    r"albumin|\bcrp\b": (10,),
    r"troponin|platelet|\bwbc\b|\bplt\b": (1000,),
}


def spell_unit(cell: str) -> str | None:
    """A unit column's cell, with OMOP's concept ids spelt out. None if it states no unit.

    OMOP's 0 says that there was a unit which was not mapped, so it is one that we do not know.
    """
    key = label_key(cell)
    return None if key in MISSING_VALUES else _OF_OMOP_ID.get(key, cell)


@cache
def standard_unit(spelling: str) -> str | None:
    """None for what is not a unit that we know."""
    text = unicodedata.normalize("NFKC", spelling.replace("º", "°")).replace("μ", "u").strip()
    if text in _BY_CASE:
        return _BY_CASE[text]
    text = _DECORATION.sub("", text.casefold()).replace("per", "/").replace("/cent", "percent")
    parts = [_PARTS.get(part) for part in re.sub("^/", "1/", text).split("/")]
    if None in parts:
        return None
    return "/".join(f"({part})" if "/" in part else part for part in map(str, parts))


def convert(values: Floats, unit: str, target: str, analyte: Analyte | None = None) -> Floats | None:
    """None if the one cannot be turned into the other."""
    if standard_unit(unit) is None or standard_unit(target) is None:
        return values if unit.casefold() == target.casefold() else None
    pairs = product(_readings(unit), _readings(target))
    attempts = (_convert(values, given, wanted, analyte) for given, wanted in pairs)
    return next((converted for converted in attempts if converted is not None), None)


def _readings(spelling: str) -> list[str]:
    second = _SECOND_READINGS.get(spelling.strip())
    return list(filter(None, [standard_unit(spelling), second]))


def _convert(values: Floats, given: str, wanted: str, analyte: Analyte | None) -> Floats | None:
    if given == wanted:
        return values
    # Pint takes both for plain ratios, but HbA1c is the only thing that is told in either.
    if given == "mmol/mol" and wanted in ("percent", "dimensionless"):
        return _convert(_HBA1C_SLOPE * values + _HBA1C_INTERCEPT, "percent", wanted, None)
    if wanted == "mmol/mol" and given in ("percent", "dimensionless"):
        return np.asarray((values * (1 if given == "percent" else 100) - _HBA1C_INTERCEPT) / _HBA1C_SLOPE)
    units = _registry()
    bridges = []  # between mass, moles and equivalents
    if analyte and given not in ("degC", "degF"):
        bridges.append(units.Quantity(analyte.molar_mass, "g/mol"))
        if analyte.valence:
            charge = units.Quantity(analyte.valence, "meq/mmol")
            bridges += [charge, bridges[0] / charge]
    quantity = units.Quantity(values, given)
    for candidate in (quantity, *(quantity * bridge**power for bridge in bridges for power in (1, -1))):
        if candidate.is_compatible_with(wanted):
            return np.asarray(np.round(candidate.to(wanted).magnitude, 10))  # or 98.6 °F would differ from 37 °C
    return None


@cache
def _registry() -> Any:
    """Loaded late, since most tables need no conversion."""
    import pint

    units: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        units.define(definition)
    return units


@lru_cache(maxsize=4_096)  # it is asked for every column of every request
def analyte_of(name: str) -> Analyte | None:
    """None unless the name points to just one."""
    words = set(_words(name))
    if name in ANALYTES or any(map(_ANOTHER_THING.fullmatch, words)):
        return ANALYTES.get(name)
    if "urea" in words and words & {"n", "nitrogen", "bun"}:
        return ANALYTES["bun"]
    telling = {word for word in words if not _SAYS_LITTLE.fullmatch(word)}
    named = []
    for analyte in ANALYTES.values():
        is_abbreviated = telling and telling <= set(analyte.abbreviations.split())
        if is_abbreviated or words & set(analyte.words.split()):
            named.append(analyte)
    return named[0] if len(named) == 1 else None


def is_a_rate(name: str) -> bool:
    """Of the heart or of breathing, which has one unit. Its worst value of a day has two humps, one at each end."""
    return any(re.fullmatch(r"(hrt?|rr|resp\w*|pulse|heart\w*)\d*", word) for word in _words(name))


def factors_of(name: str) -> list[float]:
    """By which a quantity of this name differs between its usual units, in either direction."""
    analyte, text = analyte_of(name), " ".join(_words(name))
    others = (factors for pattern, factors in _OTHER_FACTORS.items() if re.search(pattern, text))
    factors = analyte.factors if analyte else next(others, ())
    return [either for factor in factors for either in (factor, 1 / factor)]


def _words(name: str) -> list[str]:
    return [word for word in re.split(r"[\W_]+", name.casefold()) if word]
