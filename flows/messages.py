"""What the terminal says about a cohort and a graph while a command runs."""

from __future__ import annotations

import textwrap

from ispec_tasks.cohort.building import Prepared
from ispec_tasks.common.notes import brief_of
from ispec_tasks.common.progress import log
from ispec_tasks.graph.pag import PAG
from ispec_tasks.study.schema import Study

__all__ = ["log_audit", "log_graph", "log_reading"]

_MAX_WARNINGS = 12
_LONG_NOTE = 200


def log_reading(study: Study) -> None:
    log.info("Reading and validating the data%s", " (simulated)" if study.simulated else "")


def log_audit(prepared: Prepared) -> None:
    cohort, audit = prepared.cohort, prepared.audit
    counts = [count for _, count in audit.steps]
    steps = [f"{count:,} {rule}" for i, (rule, count) in enumerate(audit.steps) if i == 0 or count < counts[i - 1]]
    log.info("  %s", " → ".join(steps))
    grouped = f" of {len(cohort.nodes)} variables" if cohort.families else ""
    log.info("  %d features%s, %d site(s)", len(cohort.features), grouped, len(cohort.site_names))
    if n_implausible := sum(count for by_site in audit.implausible.values() for count in by_site.values()):
        log.info("  %s implausible values were treated as missing", f"{n_implausible:,}")
    for warning in audit.warnings[:_MAX_WARNINGS]:
        log.warning("  Warning: %s", warning)
    if len(audit.warnings) > _MAX_WARNINGS:
        log.warning("  There are %d more warnings; a report lists them all.", len(audit.warnings) - _MAX_WARNINGS)


def log_graph(pag: PAG) -> None:
    log.info("  %d edges between %d variables", len(pag.edges()), len(pag.nodes))
    for note in pag.notes:
        log.info("  %s", textwrap.shorten(brief_of(note), _LONG_NOTE, placeholder=" …"))
