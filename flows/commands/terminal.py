"""Results as the terminal shows them. Progress goes to standard error, and these to standard output."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from ispec_tasks.common import MOST_WARNINGS, amount, harmful
from ispec_tasks.evaluation import ALL, EXTERNAL, MetricRow, MetricTable
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.report.advice import advise
from ispec_tasks.report.remarks import remarks_on_habits
from ispec_tasks.report.results import MODEL_FOLDER, Results
from ispec_tasks.report.site_findings import headline_of_an_evaluation
from ispec_tasks.report.verdict import explain_gaps
from ispec_tasks.stats import kind_of

_SHIFTS_SHOWN = 8  # the report has the rest
_WIDTH = 110  # of a common terminal


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    for line in lines:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _figure(row: MetricRow) -> str:
    return f"{row.value:z.3f}" if row.is_defined else "undefined"


def print_results(results: Results, folder: Path, run_id: str) -> None:
    """About ten lines. The report has the rest."""
    assert results.evaluation is not None and results.lineup is not None
    advice, warnings = advise(results), harmful(results.audit.findings)
    place = f" It is in {folder / advice.folder}" if advice.folder else ""
    print(f"\n{results.study.name}{' (simulated data)' * results.study.simulated}: {advice.answer}{place}")
    print_lines((heading, text) for heading, text in advice.findings() if heading != "Price")
    print_lines([("Leans on", advice.leans_on)] if advice.leans_on else [])
    print_lines([("What would change this", " ".join(advice.would_change[: 1 if advice.model else None]))])
    cautions = [*advice.cautions, explain_gaps(results, results.evaluation)]
    print_lines(("Caution", caution) for caution in cautions if caution)
    brief = [("Warning", warning.cause) for warning in warnings[:MOST_WARNINGS]]
    for heading, text in [*brief, *(("Since the champion", change) for change in results.changes)]:
        print(f"  {heading}: {textwrap.shorten(text, _WIDTH - len(heading) - 4, placeholder=' …')}")
    if remedies := results.lineup[ISPEC].advice:
        print(f"\n{remedies}\n")
    if advice.folder != MODEL_FOLDER:
        verdict = results.fitted(results.saved_name).verdict
        standing = "withheld, so it gives no risks" if verdict and verdict.is_withheld else "not recommended"
        print(f"Model:  {folder / MODEL_FOLDER} ('{results.saved_name}'; it is {standing})")
    more = f", with {amount(len(warnings) - MOST_WARNINGS, 'more warning')}" * (len(warnings) > MOST_WARNINGS)
    print(f"Report: {folder / 'report.html'}{more}\nMLflow: run {run_id} (see it with 'ispec ui')")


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
    print_lines(remarks_on_habits(results))


def print_external(metrics: MetricTable, *, is_binary: bool) -> None:
    kind = kind_of(is_binary)
    rows = [metrics.get(EXTERNAL, ISPEC, ALL, name) for name in kind.metrics]
    if len(metrics.sites(EXTERNAL)) > 1:
        print(f"{headline_of_an_evaluation(metrics, kind.headline)} With all their rows together:")
    print_table(
        ["metric", "value", "95% confidence interval"],
        ([row.metric, _figure(row), row.note or f"{row.lower:.3f} to {row.upper:.3f}"] for row in rows),
    )
