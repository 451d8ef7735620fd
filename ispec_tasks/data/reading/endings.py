"""What the labels of an outcome that are not the event say of how follow-up ended."""

import re
from collections.abc import Collection, Sequence
from enum import Enum, auto

from ispec_tasks.data.reading.labels import MISSING_VALUES, flag_of, label_key
from ispec_tasks.study import Target


class Ending(Enum):
    COMPETING = auto()  # the event can no longer happen. Without a horizon, this is simply no event
    CENSORED = auto()  # it had not happened yet
    UNKNOWN = auto()
    UNSETTLED = auto()  # only the study can say


class _Sense(Enum):
    """What a label's words say. The first pattern that matches counts."""

    LEFT = (
        r"\blost\b|\bloss to|\bl?tfu\b|\blfu\b|censor|withdr[ae]w|drop(ped)? ?out|abscond|ongoing|in progress|emigrat"
        r"|moved away|end of (study|follow)|study end|not (yet )?discharged"
        r"|\b(still|remains?|currently) (an? )?(in|on|admitted|hospitali|patient|under)"
    )
    NOT_KNOWN = (
        r"\bnot (yet )?(known|recorded|available|documented|reported|stated|specified|assessed|determined|mapped)"
        r"|\bno (data|information|record|outcome yet|follow ?up)|\bdon ?t know"
    )
    NO_EVENT = r"^(no|not|non|none|never|negative|did not)\b|\bfree\b"
    DEATH = r"\b(died|dead|death|deceased|expired|fatal|mortality)\b"
    ALIVE = r"\b(alive|living|lived|surviv\w*)\b"
    OTHER_END = r"discharg|home|recover|cured|transplant|nursing|\bsnf\b|rehab|hospice|\bward\b|\bfloor\b|against"
    UNKNOWN = (
        r"\b(unknown|unk|pending|awaiting|undetermined|indeterminate|uncertain|unclear|unavailable|unrecorded|missing"
        r"|tb[acd])\b|^u$"
    )
    TRANSFER = r"transfer|referred"
    IN_HOSPITAL = r"^(in ?patient|in hospital|in icu|hospitali[sz]ed|admitted|active)$"
    OTHER = r""


_CODE_FOR_UNKNOWN = re.compile(r"-\d+|9|9+[6-9]|88+|77+")
_WITH_A_HORIZON = {
    _Sense.LEFT: Ending.CENSORED,
    _Sense.NO_EVENT: Ending.CENSORED,
    _Sense.ALIVE: Ending.CENSORED,
    _Sense.DEATH: Ending.COMPETING,
    _Sense.NOT_KNOWN: Ending.UNKNOWN,
    _Sense.UNKNOWN: Ending.UNKNOWN,
}


def _sense_of(label: str) -> _Sense:
    if flag_of(label) == 0:
        return _Sense.NO_EVENT
    if label_key(label) in MISSING_VALUES - {"none", "nil"}:
        return _Sense.UNKNOWN
    words = re.sub(r"[\W_]+", " ", label_key(label)).strip()
    return next(sense for sense in _Sense if re.search(sense.value, words))


def is_among(label: str, listed: Collection[str]) -> bool:
    return label_key(label) in map(label_key, listed)


def plain_ending(label: str, target: Target) -> Ending | None:
    """That of a label which cannot be the event: the study says so, or its words say that the outcome is not known."""
    if is_among(label, target.event):
        return None
    if is_among(label, target.competing):
        return Ending.COMPETING
    if is_among(label, target.censored):
        return Ending.CENSORED
    sense = _sense_of(label)
    if sense in (_Sense.NOT_KNOWN, _Sense.UNKNOWN):
        return Ending.UNKNOWN
    if sense is _Sense.LEFT or (sense is _Sense.IN_HOSPITAL and _is_about_death(target)):
        return Ending.CENSORED
    # A patient who is transferred may yet have the event, elsewhere.
    return Ending.CENSORED if sense is _Sense.TRANSFER and not target.horizon else None


def other_endings(others: Sequence[str], every: Sequence[str], target: Target) -> dict[str, Ending]:
    """Of the labels that are not the event, and have no plain ending. `every` is all that the column holds."""
    senses = {label: _sense_of(label) for label in others}
    if deaths := [label for label in others if is_another_word_for_death(label, target)]:
        rest = [label for label in others if label not in deaths]
        return other_endings(rest, every, target) | dict.fromkeys(deaths, Ending.UNSETTLED)
    if not target.horizon:
        unclear = [label for label in others if _may_mean_unknown(label, senses, every, target)]
        return dict.fromkeys(others, Ending.COMPETING) | dict.fromkeys(unclear, Ending.UNSETTLED)
    endings = {label: _WITH_A_HORIZON.get(sense, Ending.UNSETTLED) for label, sense in senses.items()}
    # Of a flag, however it is spelt, the other value is the end of follow-up.
    is_flag = len(others) == 1 and not target.censored and senses[others[0]] is _Sense.OTHER
    if is_flag and Ending.CENSORED not in (plain_ending(label, target) for label in every):
        return {others[0]: Ending.CENSORED}
    return endings


def is_another_word_for_death(label: str, target: Target) -> bool:
    """Where the event is death of any kind, and not of one cause."""
    is_any_death = any(re.fullmatch(_Sense.DEATH.value, label_key(event)) for event in target.event)
    return is_any_death and _sense_of(label) is _Sense.DEATH


def _may_mean_unknown(label: str, senses: dict[str, _Sense], every: Sequence[str], target: Target) -> bool:
    """A third label beside dead and alive is neither, and a 9 beside 0 and 1 is no further step of a scale."""
    if len(senses) == 1 or senses[label] is not _Sense.OTHER:
        return False
    if _CODE_FOR_UNKNOWN.fullmatch(label):
        return int(label) < 0 or str(int(label) - 1) not in every
    is_yes_or_no = _Sense.NO_EVENT in senses.values() and any(map(flag_of, filter(str.isalpha, target.event)))
    return is_yes_or_no or (_is_about_death(target) and _Sense.ALIVE in senses.values())


def _is_about_death(target: Target) -> bool:
    return any(_sense_of(label) is _Sense.DEATH for label in target.event)
