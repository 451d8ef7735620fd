"""What a check of the data found."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from enum import StrEnum
from typing import Any


class Kind(StrEnum):
    EXTREME = "extreme value"
    CODE = "code for unknown"
    CONSTANT = "one value"
    UNIT = "unit"
    CODING = "coding"
    UNSEEN_LEVEL = "unseen level"
    TEXT = "numbers with text"
    UNREADABLE = "not a number"
    IMPLAUSIBLE = "outside its range"
    EMPTY = "empty column"
    GAP = "gap"
    ABSENT = "absent column"
    ID = "id"
    TIME = "time"
    LEAK = "leak"
    COPIES = "copied rows"
    SEEN_IN_TRAINING = "seen in training"  # the rows trained the model that they judge
    READING = "reading"  # anything else that was met on the way in


MOST_WARNINGS = 3  # in a summary


class Harm(StrEnum):
    HIGH = "high"  # the risks would be wrong: a model that rests on it is withheld, and a table with it is refused
    MEDIUM = "medium"  # the result is right, but may be worse than it need be
    NONE = "none"  # it was read rightly, and this only says how


class DataQualityWarning(UserWarning):
    """Something in the data looks wrong, and was not used. What cannot be done without raises an `InputError`.

    Examples
    --------
    >>> import warnings
    >>> from ispec_tasks import ISpecRegressor
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> model = ISpecRegressor(mutable=[]).fit(table[["X3"]], table["Y"])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = model.predict(1000 * table[["X3"]][:3])
    >>> caught[0].category is DataQualityWarning
    True
    """


@dataclass(frozen=True)
class Finding:
    """What is amiss in the data, or how they were read. It never holds a value that only a few patients have."""

    cause: str
    kind: Kind = Kind.READING
    harm: Harm = Harm.MEDIUM
    _: KW_ONLY
    column: str | None = None
    site: str | None = None
    count: int | None = None  # of rows, or readings
    remedy: str = ""  # a line for the study file, if one would correct it
    sites: Sequence[str] = ()  # if the fault is that of these sites' values, and of no others
    is_set_aside: bool = False  # it was harmful, and so the values were not used

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", None if self.count is None else int(self.count))  # JSON takes none of NumPy's
        object.__setattr__(self, "sites", tuple(self.sites))

    def __str__(self) -> str:
        return f"{self.cause} Paste into the study: {self.remedy}" if self.remedy else self.cause

    def set_aside(self, fate: str = "") -> Finding:
        """No longer harmful, since the values are not used. `fate` says what became of them."""
        return replace(self, cause=f"{self.cause} {fate}".rstrip(), harm=Harm.MEDIUM, is_set_aside=True)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Finding:
        details = {key: stored[key] for key in ("column", "site", "count", "remedy")}
        return cls(stored["message"], Kind(stored["kind"]), Harm(stored["harm"]), **details)

    def to_dict(self) -> dict[str, Any]:
        """As quality.json and model.json hold it."""
        return {
            "kind": str(self.kind),
            "column": self.column,
            "site": self.site,
            "count": self.count,
            "harm": str(self.harm),
            "message": self.cause,
            "remedy": self.remedy,
        }


def worst_first(warnings: Iterable[Finding]) -> list[Finding]:
    """Of several that say the same, only the first."""
    by_sentence: dict[str, Finding] = {}
    for finding in warnings:
        by_sentence.setdefault(str(finding), finding)
    return sorted(by_sentence.values(), key=lambda finding: list(Harm).index(finding.harm))


def harmful(warnings: Iterable[Finding]) -> list[Finding]:
    """The worst first, and without the notes on how something was read."""
    return [finding for finding in worst_first(warnings) if finding.harm is not Harm.NONE]


def findings_as_json(warnings: Iterable[Finding]) -> str:
    findings = [finding.to_dict() for finding in worst_first(warnings)]
    return json.dumps({"findings": findings}, indent=2, ensure_ascii=False) + "\n"


def setting_line(key: str, value: object) -> str:
    """A line that can stand anywhere at the top level of a study file.

    >>> remedy_for("heart rate", "range", [20, 250])
    'columns.heart rate.range: [20, 250]'
    """
    return f"{as_key(key)}: {json.dumps(value, ensure_ascii=False)}"


def as_key(name: str) -> str:
    """In YAML, where a name such as @h or #x needs quotes."""
    return name if re.fullmatch(r"\w[\w .()/%-]*", name) else json.dumps(name, ensure_ascii=False)


def remedy_for(column: str, setting: str, value: object) -> str:
    return setting_line(f"columns.{column}.{setting}", value)


def warn_of(findings: Iterable[Finding], *, stacklevel: int) -> None:
    """For a caller in Python. A note on how something was read is no warning."""
    for finding in findings:
        if finding.harm is not Harm.NONE:
            warnings.warn(DataQualityWarning(finding.cause), stacklevel=stacklevel + 1)
