"""Results as the terminal shows them. Progress goes to standard error, and these to standard output."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from ispec_tasks.common.errors import listed
from ispec_tasks.evaluation.lineup import (
    AUTO_PROTECTION,
    CONSERVATIVE,
    DROP_MUTABLE,
    FULL_PROTECTION,
    ISPEC,
    PAPER,
    STABLE_CONDITIONAL,
    UNSTABLE,
)
from ispec_tasks.evaluation.metric_table import (
    ALL,
    EXTERNAL,
    HELD_OUT_SITE,
    HOLDOUT,
    MEAN,
    WORST,
    MetricRow,
    MetricTable,
)
from ispec_tasks.model.assurance import Assurance
from ispec_tasks.outcomes import kind_of
from ispec_tasks.report.advice import Advice, advise
from ispec_tasks.report.results import Results
from ispec_tasks.report.verdict import explain_gaps, give_verdict

__all__ = ["print_external", "print_lines", "print_results", "print_shifts", "print_table"]

_SHIFTS_SHOWN = 8  # the report has the rest
_LONG_FORMULA = 160  # characters; past two lines nobody reads it
_WIDTH = 110  # of a common terminal
_MODELS = {
    UNSTABLE: "the ordinary model, with all features",
    CONSERVATIVE: "stable to all that the site may change",
    ISPEC: "the study's model",
    FULL_PROTECTION: "stable to any change in the habits",
    AUTO_PROTECTION: "protected as far as the sites give reason",
    PAPER: "the paper's procedure: one graph, trusted",
    STABLE_CONDITIONAL: "a plain regression on stable features",
    DROP_MUTABLE: "all features but the mutable ones",
}


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    for line in lines:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _figure(row: MetricRow) -> str:
    return f"{row.value:z.3f}" if row.is_defined else "undefined"


def print_results(results: Results, folder: Path, run_id: str) -> None:
    assert results.model is not None and results.evaluation is not None and results.lineup is not None
    estimand, metrics = results.model.estimand, results.evaluation.metrics
    metric, lineup = results.model.kind.headline, results.lineup
    print(f"\n{results.study.name}{' (simulated data)' if results.study.simulated else ''}")
    print_advice(advise(results), folder)
    extent = "partly protected" if results.model.is_partly_protected else "protected"
    print(f"\nThe study's model is {extent} against shifts in: {listed(results.model.mutable) or 'nothing'}")
    print_assurance(results.model.assurance)
    if reaching := results.undeclared_shifts:
        print(f"Not protected against those in: {listed((shift.variable for shift in reaching), most=4)}")
    summary = f"{estimand.kind}, with {len(estimand.inputs)} of {len(results.cohort.features)} features"
    print(f"Estimand: {estimand if len(str(estimand)) <= _LONG_FORMULA else summary}\n")

    columns = [("training sites", HOLDOUT, MEAN)]
    if metrics.has(HELD_OUT_SITE):
        columns += [("a new site", HELD_OUT_SITE, MEAN), ("worst new site", HELD_OUT_SITE, WORST)]

    def describe(model: str) -> str:
        return lineup.reasons.get(model) or _MODELS.get(model, "")

    def cell(model: str, protocol: str, site: str) -> str:
        row = metrics.get(protocol, model, site, metric)
        return (
            "some sites only"
            if row.is_defined and not metrics.covers_every_site(protocol, model, metric)
            else _figure(row)
        )

    print_table(
        [f"{metric.label} at", *(title for title, _, _ in columns), ""],
        (
            [model, *(cell(model, protocol, site) for _, protocol, site in columns), describe(model)]
            for model in results.lineup.estimands
        ),
    )
    print(f"\n{give_verdict(results, results.model, results.evaluation).headline}")
    if gaps := explain_gaps(results, results.evaluation):
        print(gaps)
    for note in results.notes[len(results.pag.notes) :]:
        print(f"Note: {note}")
    if advice := results.lineup.choices[ISPEC].advice:
        print(f"\n{advice}\n")
    for change in results.changes:
        print(f"Since the champion: {change if len(change) < 2 * _LONG_FORMULA else change[:_LONG_FORMULA] + '…'}")
    print(
        f"Report: {folder / 'report.html'}\nModel:  {folder / 'model'} ({results.saved_name})\n"
        f"MLflow: run {run_id} (see it with 'ispec ui')"
    )


def print_advice(advice: Advice, folder: Path) -> None:
    print(f"{advice.answer}{f' It is in {folder / advice.folder}' if advice.folder else ''}")
    print_lines(advice.lines())


def print_lines(lines: Iterable[tuple[str, str]]) -> None:
    for heading, text in lines:
        print(textwrap.fill(f"{heading}: {text}", _WIDTH, initial_indent="  ", subsequent_indent="    "))


def print_shifts(results: Results) -> None:
    if any(shift.effect for shift in results.shifts):
        print(
            f"\nShifts between sites, the most harmful first{' (simulated data)' if results.study.simulated else ''}:"
        )
        rows = [
            [shift.variable, f"{threat.harm:.1%}", f"{shift.effect:.2f}", shift.kind, shift.site]
            for shift, threat in results.shifts_by_harm[:_SHIFTS_SHOWN]
        ]
        print_table(["variable", "harm", "effect", "kind", "differs most at"], rows)
    print()
    for threat in results.likely_habits[:_SHIFTS_SHOWN]:
        affects = f" It seems to affect {listed(threat.affects)}." if threat.affects else ""
        print(f"Likely habit: '{threat.variable}': {threat.evidence}.{affects}")
    if more := [threat.variable for threat in results.likely_habits[_SHIFTS_SHOWN:]]:
        print(f"So are {listed(more, most=3)}. The study file has them all.")
    if unsettled := [threat.variable for threat in results.threats if threat.is_for_the_user]:
        print(f"For you to settle: the sites differ in {listed(unsettled)} too, which may be disease and no habit.")
    if not any(threat.differs for threat in results.threats):
        print(results.without_habits)
    if leaks := results.audit.leaks:
        print(f"Switched off in the study, as likely leaks: {listed(leaks, most=30)}.")
    if results.audit.patient_column:
        print(f"The study names '{results.audit.patient_column}' as the patient, since it repeats.")


def print_assurance(assurance: Assurance) -> None:
    print(assurance)
    for line in assurance.evidence:
        print(f"  - {line}")
    for line in assurance.to_raise:
        print(f"  To raise it: {line}")


def print_external(metrics: MetricTable, *, is_binary: bool) -> None:
    rows = [metrics.get(EXTERNAL, ISPEC, ALL, name) for name in kind_of(is_binary).metrics]
    print_table(
        ["metric", "value", "95% confidence interval"],
        ([row.metric, _figure(row), row.note or f"{row.lower:.3f} to {row.upper:.3f}"] for row in rows),
    )
