"""Collect everything that is wrong with the data, to report it at once. No message holds a cell's value."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import SupportsInt

import numpy as np

from ispec_tasks.common import Finding, Harm, InputError, Kind, amount
from ispec_tasks.stats import Integers

_COUNT = re.compile(r"\{count(?::([a-z ]+))?\}")
_ROWS_SHOWN = 5  # enough to find the pattern
_ERRORS_SHOWN = 40  # about a screen


class Problems:
    """Errors stop the run. Findings do not, and are shown to the user and in the report."""

    def __init__(self) -> None:
        self._errors: list[str] = []
        self._rows: dict[tuple[str, str], tuple[list[int], int]] = {}  # the first rows, and the count of all
        self._findings: Counter[Finding] = Counter()

    def add(self, message: str) -> None:
        self._errors.append(message)

    def add_rows(self, file: str, column: str | None, rows: Sequence[int] | Integers, complaint: str) -> None:
        """An error in some rows of a file. The rows with one complaint add up over calls."""
        if len(rows):
            numbers = np.unique(rows)
            place = file if column is None else f"{file}, column '{column}'"
            first, count = self._rows.get((place, complaint), ([], 0))
            first = first + numbers[: _ROWS_SHOWN - len(first)].tolist()
            self._rows[place, complaint] = first, count + len(numbers)

    def warn(
        self,
        message: str,
        count: SupportsInt = 1,
        *,
        kind: Kind = Kind.READING,
        harm: Harm = Harm.MEDIUM,
        column: str | None = None,
        remedy: str = "",
    ) -> None:
        """A finding, unless the count is 0. One message's counts add up, and fill in `{count}` or `{count:row}`."""
        if int(count):
            self._findings[Finding(message, kind, harm, column=column, remedy=remedy)] += int(count)

    def note(self, *findings: Finding) -> None:
        self._findings.update(findings)

    @property
    def warnings(self) -> list[Finding]:
        return [_with_count(finding, count) for finding, count in self._findings.items()]

    def raise_if_any(self) -> None:
        lines = list(dict.fromkeys(self._errors))
        for (place, complaint), (first, count) in self._rows.items():
            noun = "rows" if count > 1 else "row"
            more = f" and {count - len(first):,} more" if count > len(first) else ""
            lines.append(f"{place}, {noun} {', '.join(map(str, first))}{more}: {complaint}")
        if len(lines) > _ERRORS_SHOWN:
            lines[_ERRORS_SHOWN:] = [f"There are {len(lines) - _ERRORS_SHOWN:,} more problems."]
        if lines:
            raise InputError("\n".join(lines))


def _with_count(finding: Finding, count: int) -> Finding:
    cause = _COUNT.sub(lambda slot: amount(count, slot[1]) if slot[1] else f"{count:,}", finding.cause)
    return finding if cause == finding.cause else replace(finding, cause=cause, count=count)
