"""What a column's name says of it. Data alone cannot tell a habit from disease, but people name them differently.

>>> [str(read_name(name)) for name in ("MechVent", "unitadmitsource", "age_months", "pneumonia", "temp_method", "x1")]
['treatment', 'route', 'person', 'disease', 'recording', 'unknown']
"""

from __future__ import annotations

import re
from enum import StrEnum


class Meaning(StrEnum):
    PERSON = "person"  # what no habit can be
    RECORDING = "recording"
    TREATMENT = "treatment"
    ROUTE = "route"
    DISEASE = "disease"
    UNKNOWN = "unknown"

    @property
    def is_habit(self) -> bool:
        return self in (Meaning.RECORDING, Meaning.TREATMENT, Meaning.ROUTE)


def _pattern(words: str = "", stems: str = "") -> re.Pattern[str]:
    """A word must stand alone. A stem may be anywhere, since many exports run their words together."""
    return re.compile("|".join([*(rf"\b{word}\b" for word in words.split()), *stems.split()]))


# The first that matches decides. So "lactate_done" is a habit, but "icu_heart_rate" and "drug_abuse" are not.
_RULES = (
    (
        Meaning.PERSON,
        _pattern(
            r"age(?!nt|nc)\w* (patient|pt|admission)age sex\w* male female man woman race hisp\w* black asian yob dob",
            "gender ethnic birth",
        ),
    ),
    (
        Meaning.RECORDING,
        _pattern(
            "done measured ordered tested taken drawn sent performed checked missing method device tat orders?",
            r"orderset turnaround lab.?time",
        ),
    ),
    (
        Meaning.TREATMENT,
        _pattern(
            "vent(?!.rate) vented imv niv cpap bipap peep hfnc ecmo rrt crrt rbc.units prbc tx rx trt abx dnr",
            "ventilat mechvent intubat tracheost fio2 transfus dialys pressor inotrop epinephrin adrenalin dopamin "
            "dobutamin vasopressin sedat propofol midazolam fentanyl antibiot steroid dexameth heparin aspirin "
            "statin diuretic furosemid thromboly anticoag warfarin infusion bolus catheter prescri",
        ),
    ),
    (
        Meaning.ROUTE,
        _pattern(
            stems=r"admi(t|ssion).?(source|type|route|location|from) (source|route).?of.?admi transferred referr "
            r"unit.?type care.?unit patient.?class drive.?thru"
        ),
    ),
    (
        Meaning.DISEASE,
        _pattern(
            r"hr rr bp sbp dbp map gcs bun wbc hb hgb hct plt ph na k crp inr alt ast alp bmi sofa saps\w* dx hx htn "
            r"chf ckd copd aids hiv mi pmi chol eyes? prev\w* prior fits tob",
            "height weight heart pulse resp temp pressure systol diastol sys.?a?bp dias.?a?bp meanbp nimap sao2 spo2 "
            "pao2 pco2 paco2 hco3 saturation coma motor verbal conscious urine creatinin urea lactate glucose sodium "
            "potassium bicarb bilirubin albumin platelet globin hematocrit troponin cholest excess parasit spleen "
            "apache severity killip diagnos disease histor comorbid pneumon diabet asthma cancer malignan tumo "
            "hypertens hypotens cardio kidney renal liver cirrho stroke sepsis shock infect immuno obes smok abuse "
            "pregnan failure pain fever cough vomit breath seizure symptom tobacco alcohol addict drug.add",
        ),
    ),
    (Meaning.TREATMENT, _pattern("drugs? meds? doses? given oxygen o2 fluids?", "medicat dosage therap treat insulin")),
    (Meaning.ROUTE, _pattern("icu ward admitted transfer weekend inpatient outpatient", "hospitali[sz]ed")),
)
_LATE = _pattern(
    "los died dead death expired outcome survival",
    r"discharge length.?of.?stay follow.?up ^(fu|surv|s)?time$ time.to.event",
)
_FORESEEN = _pattern(r"prev\w* prior family hx", "histor predict prob risk score expected")


def _words(name: str) -> list[str]:
    """With and without a break at each capital, which would split FiO2."""
    return [re.sub(r"[\W_]+", " ", own).lower() for own in (name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))]


def read_name(name: str) -> Meaning:
    matching = (meaning for meaning, pattern in _RULES if any(map(pattern.search, _words(name))))
    return next(matching, Meaning.UNKNOWN)


def sounds_late(name: str) -> bool:
    """Whether it is named like something that is known only when a stay is over.

    >>> list(map(sounds_late, ["futime", "time", "lab_time", "hospital_los", "predicted_los"]))
    [True, True, False, True, False]
    """
    return any(map(_LATE.search, _words(name))) and not any(map(_FORESEEN.search, _words(name)))
