"""What a check of the data found."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any

from ispec_tasks.common.errors import amount

_COUNT = re.compile(r"\{count(?::([a-z ]+))?\}")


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


class Finding(str):
    """It is its own sentence, remedy included, so whatever shows warnings can show it.

    It never holds a value that only a few patients have.
    """

    cause: str
    kind: Kind
    harm: Harm
    column: str | None
    site: str | None
    n_affected: int | None  # rows, or readings
    remedy: str  # a line for the study file, if one would mend it
    sites: tuple[str, ...]  # if the fault is that of these sites' values, and of no others
    is_set_aside: bool = False  # it was harmful, and so the values were not used

    def __new__(
        cls,
        cause: str,
        kind: Kind = Kind.READING,
        harm: Harm = Harm.MEDIUM,
        *,
        column: str | None = None,
        site: str | None = None,
        count: int | None = None,
        remedy: str = "",
        sites: Iterable[str] = (),
    ) -> Finding:
        finding = super().__new__(cls, f"{cause} Paste into the study: {remedy}" if remedy else cause)
        finding.cause, finding.kind, finding.harm, finding.remedy = cause, kind, harm, remedy
        finding.column, finding.site, finding.n_affected = column, site, None if count is None else int(count)
        finding.sites = tuple(sites)
        return finding

    def counted(self, count: int) -> Finding:
        """With the count in place of `{count}`, or the count and its noun in place of `{count:stay}`."""
        if not _COUNT.search(self.cause):
            return self
        cause = _COUNT.sub(lambda slot: amount(count, slot[1]) if slot[1] else f"{count:,}", self.cause)
        return self._changed(cause, count=count)

    def with_harm(self, harm: Harm) -> Finding:
        return self._changed(self.cause, harm=harm)

    def set_aside(self, fate: str = "") -> Finding:
        """No longer harmful, since the values are not used. `fate` says what became of them."""
        finding = self._changed(f"{self.cause} {fate}".rstrip(), harm=Harm.MEDIUM)
        finding.is_set_aside = True
        return finding

    def at_sites(self, sites: Iterable[str]) -> Finding:
        return self._changed(self.cause, sites=sites)

    def at(self, place: str, *, is_site: bool) -> Finding:
        """For what was found in one site's or period's rows. A remedy for the whole column would spoil the rest."""
        cause = f"{'At' if is_site else 'In'} '{place}' only: {self.cause}"
        return self._changed(cause, site=place if is_site else None, remedy="")

    def during(self, when: str) -> Finding:
        """For what only some periods' rows have. A remedy for a unit or a coding would spoil the others."""
        return self._changed(f"{when}: {self.cause}", remedy=self.remedy if self.kind is Kind.CODE else "")

    def _changed(self, cause: str, **changes: Any) -> Finding:
        own = {"kind": self.kind, "harm": self.harm, "column": self.column, "site": self.site, "remedy": self.remedy}
        changed = Finding(cause, **(own | {"count": self.n_affected, "sites": self.sites} | changes))  # type: ignore[arg-type]
        changed.is_set_aside = self.is_set_aside
        return changed

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Finding:
        details = {key: stored[key] for key in ("column", "site", "count", "remedy")}
        return cls(stored["message"], Kind(stored["kind"]), Harm(stored["harm"]), **details)

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": str(self.kind),
            "column": self.column,
            "site": self.site,
            "count": self.n_affected,
            "harm": str(self.harm),
            "message": self.cause,
            "remedy": self.remedy,
        }


def as_finding(warning: str) -> Finding:
    return warning if isinstance(warning, Finding) else Finding(warning)


def worst_first(warnings: Iterable[str]) -> list[Finding]:
    findings = map(as_finding, dict.fromkeys(warnings))
    return sorted(findings, key=lambda finding: list(Harm).index(finding.harm))


def harmful(warnings: Iterable[str]) -> list[Finding]:
    """The worst first, and without the notes on how something was read."""
    return [finding for finding in worst_first(warnings) if finding.harm is not Harm.NONE]


def findings_as_json(warnings: Iterable[str]) -> str:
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


def warn_of(findings: Iterable[str], *, stacklevel: int) -> None:
    """For a caller in Python. A note on how something was read is no warning."""
    for finding in map(as_finding, findings):
        if finding.harm is not Harm.NONE:
            warnings.warn(DataQualityWarning(finding.cause), stacklevel=stacklevel + 1)
