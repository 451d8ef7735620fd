"""What discovery says in the terminal and in a notebook."""

from __future__ import annotations

from collections.abc import Iterator

from ispec_tasks.common import listed
from ispec_tasks.report.results import Results

_HABITS_SHOWN = 8  # the report has the rest


def remarks_on_habits(found: Results) -> Iterator[tuple[str, str]]:
    """Each is a heading and its text."""
    for threat in found.likely_habits[:_HABITS_SHOWN]:
        affects = f" It seems to affect {listed(threat.affects)}." if threat.affects else ""
        yield "Likely habit", f"'{threat.variable}': {threat.evidence}.{affects}"
    if more := [threat.variable for threat in found.likely_habits[_HABITS_SHOWN:]]:
        yield "More likely habits", f"{listed(more, most=3)}. The study has them all."
    if unsettled := [threat.variable for threat in found.threats if threat.is_for_the_user]:
        yield "For you to settle", f"{listed(unsettled)} may be a habit, or disease. The study says why."
    if not any(threat.differs for threat in found.threats):
        yield "Between the sites", found.without_habits
    if found.switched_off:
        yield "Switched off in the study", f"{listed(found.switched_off, most=30)}. It says why beside each."
    if patient := found.audit.patient_column:
        yield "The patient", f"the study names '{patient}', since it repeats."
