"""What a column measures, by its name, and so which units it can be in.

>>> [analyte_of(name) is ANALYTES["bun"] for name in ("urea_n", "Blood Urea Nitrogen", "urea")]
[True, True, False]
>>> analyte_of("vitamin_k"), analyte_of("lactate_dehydrogenase"), analyte_of("serum_k") is ANALYTES["potassium"]
(None, None, True)
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache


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
        if words & set(analyte.words.split()) or (telling and telling <= set(analyte.abbreviations.split())):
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
