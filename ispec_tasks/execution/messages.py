"""What the terminal says about a cohort and a graph while a command runs."""

import textwrap
from collections.abc import Sequence

from ispec_tasks.common import Finding, Harm, amount, log
from ispec_tasks.data.loading import Prepared
from ispec_tasks.graph import PAG
from ispec_tasks.study import Study

_MAX_WARNINGS = 8  # with more, none is read
_LONG_NOTE = 200  # characters; the report has it whole


def log_reading(study: Study) -> None:
    log.info("Reading and validating the data%s", " (simulated)" if study.simulated else "")


def log_counts(prepared: Prepared) -> None:
    cohort, audit = prepared.cohort, prepared.audit
    counts = [count for _, count in audit.steps]
    steps = [f"{count:,} {rule}" for i, (rule, count) in enumerate(audit.steps) if i == 0 or count != counts[i - 1]]
    log.info("  %s", " → ".join(steps))
    grouped = f" of {len(cohort.nodes)} variables" if cohort.families else ""
    log.info("  %d features%s, %s", len(cohort.features), grouped, amount(len(cohort.site_names), "site"))
    if n_implausible := sum(count for by_site in audit.implausible.values() for count in by_site.values()):
        log.info("  %s implausible values were treated as missing", f"{n_implausible:,}")


def log_findings(findings: Sequence[Finding]) -> None:
    """The worst few. A remedy gets a line of its own, to be copied."""
    for finding in findings[:_MAX_WARNINGS]:
        is_note = finding.harm is Harm.NONE
        (log.info if is_note else log.warning)("  %s: %s", "Note" if is_note else "Warning", finding.cause)
        if finding.remedy:
            log.warning("      %s", finding.remedy)
    if len(findings) > _MAX_WARNINGS:
        log.warning("  quality.json lists these findings and %d more.", len(findings) - _MAX_WARNINGS)
    if any(finding.remedy for finding in findings[:_MAX_WARNINGS]):
        log.warning("  Paste such a line into the study file, or give it as --set 'KEY=VALUE'.")


def log_graph(pag: PAG) -> None:
    log.info("  %d edges between %d variables", len(pag.edges()), len(pag.nodes))
    for note in pag.notes:
        log.info("  %s", textwrap.shorten(note, _LONG_NOTE, placeholder=" …"))
