"""What a column's name says of it. Data alone cannot tell a habit from disease, but people name them differently.

>>> [str(read_name(name)) for name in ("MechVent", "unitadmitsource", "age_months", "pneumonia", "temp_method", "x1")]
['treatment', 'route', 'person', 'disease', 'recording', 'unknown']
"""

import re
from collections.abc import Iterable
from enum import StrEnum
from functools import lru_cache


class Meaning(StrEnum):
    PERSON = "person"  # what no habit can be
    RECORDING = "recording"
    TREATMENT = "treatment"
    ROUTE = "route"
    DISEASE = "disease"
    DOUBTFUL = "doubtful"  # a treatment, or something else: a question for the user
    UNKNOWN = "unknown"

    @property
    def is_habit(self) -> bool:
        return self in (Meaning.RECORDING, Meaning.TREATMENT, Meaning.ROUTE)

    @property
    def says_little(self) -> bool:
        return self in (Meaning.DOUBTFUL, Meaning.UNKNOWN)


def _pattern(words: str = "", stems: str = "", anywhere: str = "") -> re.Pattern[str]:
    """A word must stand alone, and a stem must begin one. Only what no other word holds may be anywhere."""
    alternatives = [rf"\b(?:{word})\b" for word in words.split()] + [rf"\b(?:{stem})" for stem in stems.split()]
    return re.compile("|".join([*alternatives, *anywhere.split()]))


_EARLIER = r"(prev\w*|prior|past|earlier|former|hx|history|n|num|number|count)"
_VISITS = r"(admissions?|admits|visits|stays|inpatient|outpatient|emergency|hospitali[sz]ations?)"
_DRUGS = (
    "transfus pressor inotrop epinephrin adrenalin dopamin dobutamin vasopressin sedat propofol midazolam fentanyl "
    "antibiot steroid dexameth heparin aspirin statin diuretic furosemid thromboly anticoag warfarin infusion bolus "
    "catheter prescri"
)

# The first that matches decides. So "lactate_done" is a habit, but "icu_heart_rate" and "drug_abuse" are not.
_RULES = (
    (
        Meaning.PERSON,
        _pattern(
            r"age(?!nt|nc)\w* (patient|pt|admission)age sex\w* male female man woman race hisp\w* black asian yob dob "
            rf"{_EARLIER}\W?(\w+\W)?{_VISITS} {_VISITS}\W(\w+\W)?({_EARLIER}|year|12m) readmissions",
            anywhere="gender ethnic birth language",
        ),
    ),
    (
        Meaning.RECORDING,
        _pattern(
            "done measured ordered tested taken drawn sent performed checked missing method device tat orders?",
            anywhere=r"orderset turnaround lab.?time",
        ),
    ),
    (
        Meaning.TREATMENT,
        _pattern(
            r"vent(?!.rate) vented imv niv cpap bipap peep hfnc ecmo rrt crrt rbc.units prbc tx rx trt abx dnr "
            r"(bp|chol|htn|lipid|dm|diabetes)\W(meds|medications?|med(?=\W\w)) on\W(\w+\W)?(insulin|meds?) "
            r"insulin\W(dose|use|given|therapy|units)",
            _DRUGS,
            "(?<!hyper)(?<!hypo)ventilat mechvent intubat tracheost fio2 dialys vasopress norepinephrin noradrenalin "
            "vastatin corticosteroid",
        ),
    ),
    (
        Meaning.ROUTE,
        _pattern(
            stems="transferred referr",
            anywhere=r"admi(t|ssion).?(source|type|route|location|from) (source|route).?of.?admi unit.?type care.?unit "
            r"patient.?class drive.?thru",
        ),
    ),
    (
        Meaning.DISEASE,
        _pattern(
            r"hr rr bp sbp dbp map gcs bun wbc hb hgb hct plt ph na k crp inr alt ast alp bmi sofa saps\w* dx hx htn "
            r"chf ckd copd aids hiv mi pmi chol eyes? prev\w* prior fits tob",
            anywhere="height weight heart pulse resp temp pressure systol diastol sys.?a?bp dias.?a?bp "
            "meanbp nimap sao2 spo2 "
            "pao2 pco2 paco2 hco3 saturation coma motor verbal conscious urine creatinin urea lactate glucose sodium "
            "potassium bicarb bilirubin albumin platelet globin hematocrit troponin cholest excess parasit spleen "
            "apache severity killip diagnos disease histor comorbid pneumon diabet asthma cancer malignan tumo "
            "hypertens hypotens cardio kidney renal liver cirrho stroke sepsis shock infect immuno obes smok abuse "
            "pregnan failure pain fever cough vomit breath seizure symptom tobacco alcohol addict drug.add cystatin "
            "(fasting|serum|plasma).?insulin insulin.?(level|resist)",
        ),
    ),
    (Meaning.TREATMENT, _pattern("drugs? meds? doses? given oxygen o2 fluids?", "medicat dosage treat", "therap")),
    (Meaning.ROUTE, _pattern("icu ward admitted transfer weekend inpatient outpatient", "hospitali[sz]ed")),
    (Meaning.DOUBTFUL, _pattern(anywhere=f"{_DRUGS} insulin medicat treat")),
)
_OUTCOME = _pattern(
    r"died dead(?!\Wspace) death deceased expired outcome survival survived mortality dod autopsy "
    r"fu\W(days|months|years) mrs\W?(at\W)?(90|180|[36]\W?m)\w*",
    anywhere=r"follow.?up ^(fu|surv|s)?.?time$ time.to.(event|death) free.?days",
)
_END_OF_A_STAY = _pattern(
    r"los (icu|hosp|hospital)los dispo disposition disch (icu|hosp|hospital|bed)\W?days "
    r"stay\W(days|hours|length) total\W(charges?|costs?) at\Wexit (^|hosp\W?|icu\W?)nights$ "
    r"(hosp|hospital|icu|stay)\Wduration readmitted readmit\w*\W\d+\w* readmission\W\d+\w*",
    anywhere=r"discharge len(gth)?.?of.?(\w+.)?stay (time|days).in.(hospital|icu) duration.?of.?stay",
)
_FORESEEN = _pattern(
    r"prev\w* prior family hx pre before since last\W(year|stay|admission|discharge) vaginal nasal purulent",
    anywhere="histor predict prob risk score expected",
)
_OF_GROWTH = _pattern(r"age(?!nt|nc)\w* wt ht bsa", anywhere="weight height")
_AFTER_THE_STAY = _pattern(anywhere="readmi re.admi rehospitali")


def _is_named(name: str, pattern: re.Pattern[str]) -> bool:
    """It is read with and without a break at each capital, which would split FiO2."""
    spellings = (name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return any(pattern.search(re.sub(r"[\W_]+", " ", spelling).lower()) for spelling in spellings)


@lru_cache(maxsize=2_048)  # each site and period asks again
def read_name(name: str) -> Meaning:
    return next((meaning for meaning, pattern in _RULES if _is_named(name, pattern)), Meaning.UNKNOWN)


def counts_another(name: str, names: Iterable[str]) -> bool:
    """Whether it is named as the number of readings of another column.

    >>> counts_another("hr_count", ["hr_max"]), counts_another("platelet_count", ["hr_max"])
    (True, False)
    """
    stem = name.casefold().removesuffix("_count").removeprefix("n_")
    return stem != name.casefold() and any(other != name and other.casefold().startswith(stem) for other in names)


def grows_with_age(name: str) -> bool:
    return _is_named(name, _OF_GROWTH)


def sounds_late(name: str, target: str = "") -> bool:
    """Whether it is named like something that is not yet known when the `target` is predicted.

    >>> list(map(sounds_late, ["futime", "time", "lab_time", "hospital_los", "predicted_los", "los_before_icu"]))
    [True, True, False, True, False, False]

    A readmission is predicted when the stay is over.

    >>> sounds_late("hospital_los", "readmitted")
    False
    """
    is_at_the_end = _is_named(name, _END_OF_A_STAY) and not _is_named(target, _AFTER_THE_STAY)
    return (is_at_the_end or _is_named(name, _OUTCOME)) and not _is_named(name, _FORESEEN)
