"""Collect every problem in the data, to report them at once. No message holds a cell's value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from ispec_tasks.common import Finding, Harm, InputError, Kind, as_finding

_ROWS_SHOWN = 5  # enough to find the pattern
_PROBLEMS_SHOWN = 40  # about a screen


@dataclass(frozen=True)
class _Place:
    file: str
    column: str | None
    complaint: str


@dataclass
class Problems:
    """Problems stop the run. Warnings do not, and are shown to the user and in the report."""

    _general: list[str] = field(default_factory=list)
    _first_rows: dict[_Place, list[int]] = field(default_factory=dict)
    _counts: Counter[_Place] = field(default_factory=Counter)
    _warnings: Counter[Finding] = field(default_factory=Counter)

    def add(self, message: str) -> None:
        self._general.append(message)

    def add_rows(self, file: str, column: str | None, rows: Iterable[int], complaint: str) -> None:
        if numbers := sorted(set(rows)):
            place = _Place(file, column, complaint)
            self._first_rows[place] = (self._first_rows.get(place, []) + numbers)[:_ROWS_SHOWN]
            self._counts[place] += len(numbers)

    def warn(
        self,
        message: str,
        count: int = 1,
        *,
        kind: Kind = Kind.READING,
        harm: Harm = Harm.MEDIUM,
        column: str | None = None,
        remedy: str = "",
    ) -> None:
        """Counts of one message add up, and take the place of `{count}` in it."""
        if count:
            is_whole = isinstance(message, Finding)
            self._warnings[
                as_finding(message) if is_whole else Finding(message, kind, harm, column=column, remedy=remedy)
            ] += count

    @property
    def warnings(self) -> list[Finding]:
        return [finding.counted(count) for finding, count in self._warnings.items()]

    def raise_if_any(self) -> None:
        lines = [*dict.fromkeys(self._general), *map(self._describe, self._first_rows)]
        if len(lines) > _PROBLEMS_SHOWN:
            lines[_PROBLEMS_SHOWN:] = [f"There are {len(lines) - _PROBLEMS_SHOWN:,} more problems."]
        if lines:
            raise InputError("\n".join(lines))

    def _describe(self, place: _Place) -> str:
        shown, total = self._first_rows[place], self._counts[place]
        rows = f"row{'s' if total > 1 else ''} {', '.join(map(str, shown))}"
        more = f" and {total - len(shown):,} more" if total > len(shown) else ""
        column = "" if place.column is None else f", column '{place.column}'"
        return f"{place.file}{column}, {rows}{more}: {place.complaint}"
