"""Clinical units: their many spellings, and conversions between them. Pint does the arithmetic.

>>> round(convert(np.array([88.4]), "µmol/L", "mg/dl", analyte_of("Creatinine"))[0].item(), 2)
1.0
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ispec_tasks.statistics.regression import Floats

__all__ = ["ANALYTES", "Analyte", "analyte_of", "convert", "standard_unit", "usual_factors"]

# Each part of a unit as Pint names it, with its spellings in lower case.
_SPELLINGS = {
    "kg": "kg kgs kilograms", "g": "g gm grams", "mg": "mg", "ug": "ug mcg", "ng": "ng", "pg": "pg",
    "lb": "lb lbs pounds", "oz": "oz", "m": "m", "cm": "cm", "mm": "mm", "inch": "in inch inches", "ft": "ft",
    "m**2": "m2 m^2", "L": "l liters litres", "dL": "dl", "mL": "ml cc", "uL": "ul mm3 cumm mcl", "nL": "nl",
    "fL": "fl",
    "mol": "mol", "mmol": "mmol", "umol": "umol", "nmol": "nmol", "pmol": "pmol", "meq": "meq",
    "IU": "u iu units", "mIU": "mu miu", "uIU": "uu uiu",
    "mmHg": "mmhg torr", "kPa": "kpa", "cmH2O": "cmh2o",
    "degC": "c °c degc celsius cel", "degF": "f °f degf fahrenheit",
    "percent": "% percent pct", "dimensionless": "fraction ratio 1 cells beats breaths insp",
    "thousand": "k 10^3 103 10*3 10e3 thou", "million": "10^6 106 10*6 10e6 mil", "billion": "10^9 109 10*9 10e9",
    "trillion": "10^12 1012 10*12 10e12", "1/min": "bpm",
    "s": "s sec seconds", "min": "min mins minute minutes", "hour": "h hr hrs hour hours", "day": "d day days",
    "week": "wk week weeks", "month": "mo month months", "year": "y yr yrs year years",
}  # fmt: skip
_PARTS = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_DEFINITIONS = (
    "IU = [activity_in_units]", "mIU = 1e-3 IU", "uIU = 1e-6 IU", "meq = [charge_in_equivalents]",
    "thousand = 1e3", "million = 1e6", "billion = 1e9", "trillion = 1e12",
)  # fmt: skip
# Decimal prefixes, pounds, inches, kPa, and months, hours and minutes.
_EVERYDAY_FACTORS = (10, 100, 1000, 2.2046, 2.54, 7.5006, 12, 24, 60)


@dataclass(frozen=True)
class Analyte:
    molar_mass: float  # grams for each mole
    words: str  # that a column's name may hold
    valence: int = 0


ANALYTES = {
    "creatinine": Analyte(113.12, "creatinine creat crea cr scr"),
    "glucose": Analyte(180.16, "glucose gluc glu"),
    "bilirubin": Analyte(584.66, "bilirubin bili tbil"),
    "bun": Analyte(28.014, "bun nitrogen"),  # as the two nitrogen atoms of urea
    "urea": Analyte(60.06, "urea"),
    "lactate": Analyte(90.08, "lactate lac lactic", 1),
    "calcium": Analyte(40.08, "calcium ca", 2),
    "magnesium": Analyte(24.305, "magnesium", 2),
    "phosphate": Analyte(30.97, "phosphate phos phosphorus"),  # as phosphorus
    "sodium": Analyte(22.99, "sodium na", 1),
    "potassium": Analyte(39.10, "potassium k", 1),
    "chloride": Analyte(35.45, "chloride cl", 1),
    "bicarbonate": Analyte(61.02, "bicarbonate bicarb hco3", 1),
    "cholesterol": Analyte(386.65, "cholesterol chol ldl hdl"),
    "triglycerides": Analyte(885.7, "triglycerides triglyceride trig"),
    "uric_acid": Analyte(168.11, "uric urate"),
    "haemoglobin": Analyte(16_114.5, "haemoglobin hemoglobin hgb hb"),  # for each of its four chains
}


@lru_cache(maxsize=4_096)  # it is asked for every column of every request
def analyte_of(name: str) -> Analyte | None:
    """By the words of a column's name."""
    words = set(re.split(r"[\W_]+", name.casefold()))
    return ANALYTES.get(name) or next((own for own in ANALYTES.values() if words & set(own.words.split())), None)


@cache
def standard_unit(spelling: str) -> str | None:
    """None for what is not a unit that we know."""
    text = unicodedata.normalize("NFKC", spelling.replace("º", "°")).casefold().replace("μ", "u")
    first, *rest = (
        re.sub(r"[\s.\[\]×]|^x(?=\s*10)|(?<=deg)rees?", "", text)
        .replace("per", "/")
        .replace("/cent", "percent")
        .split("/")
    )
    parts = [_PARTS.get(part) for part in (first or ("1" if rest else ""), *rest)]
    return None if None in parts else "/".join(f"({part})" if "/" in str(part) else str(part) for part in parts)


def convert(values: Floats, unit: str, target: str, analyte: Analyte | None = None) -> Floats | None:
    """None if the one cannot be turned into the other."""
    own, wanted = standard_unit(unit), standard_unit(target)
    if own is None or wanted is None:
        return values if unit.casefold() == target.casefold() else None
    if own == wanted:
        return values
    units = _registry()
    bridges = [units.Quantity(1.0)]
    if analyte is not None:
        mass, charge = (
            units.Quantity(analyte.molar_mass, "g/mol"),
            units.Quantity(analyte.valence or np.nan, "meq/mmol"),
        )
        bridges += [mass, charge, mass / charge][: 3 if analyte.valence else 1]
    quantity = units.Quantity(values, own)
    if quantity.is_compatible_with(wanted):
        return _magnitude(quantity, wanted)
    for bridge in (bridge**power for bridge in bridges[1:] for power in (1, -1) if own not in ("degC", "degF")):
        if (quantity * bridge).is_compatible_with(wanted):
            return _magnitude(quantity * bridge, wanted)
    return None


def _magnitude(quantity: Any, unit: str) -> Floats:
    """Without the rounding noise that would make 98.6 °F differ from 37 °C."""
    return np.asarray(np.round(quantity.to(unit).magnitude, 10))


def usual_factors(name: str) -> list[float]:
    """By which a column of this name is often off, in either direction."""
    analyte = analyte_of(name)
    factors = [10**power / analyte.molar_mass for power in (1, 4)] + [10, 1000] if analyte else list(_EVERYDAY_FACTORS)
    return [own for factor in factors for own in (factor, 1 / factor)]


@cache
def _registry() -> Any:
    """Loaded late, since most tables need no conversion."""
    import pint

    units: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        units.define(definition)
    return units
