"""The names that each command may write in its folder."""

from typing import TypeAlias

Layout: TypeAlias = tuple[str, ...]  # patterns, as `Path.glob` takes them


def _inside(folders: tuple[str, ...], layout: Layout) -> Layout:
    return tuple(f"{folder}/{pattern}" for folder in folders for pattern in layout)


_GRAPH: Layout = ("pag.txt", "pag.dot", "pag.png", "shifts.csv", "edges.csv", "quality.json", "report.html")
_RUN_TABLES = ("metrics.csv", "subgroups.csv", "characteristics.csv", "coefficients.csv")
RUN_FILES: Layout = (*_GRAPH, *_RUN_TABLES, "learned_pag.txt", "summary.json", "headline.json")

_FACTORS = tuple(f"factor-[0-9]*.{kind}" for kind in ("json", "npz", "skops"))
MODEL: Layout = ("model.json", "model_card.md", "projection.npz", *_FACTORS)
_ONE_RUN = (*RUN_FILES, "version.json", *_inside(("model", "recommended"), MODEL))
REQUEST: Layout = ("request.json", "quality.json")
RUN: Layout = (*_ONE_RUN, "request.json", *_inside(("nothing-stable", "held-back"), _ONE_RUN))
DISCOVERY: Layout = (*_GRAPH, "study.yaml")
POOLED: Layout = ("metrics.csv", "subgroups.csv", "diagnosis.csv", "causes.csv", "report.html")
EVALUATION: Layout = (*POOLED, "quality.json", "evaluation.json")
COMPARISON: Layout = ("metrics.csv", "settings.csv", "comparison.json", "forest.png", "report.html")
CHECK: Layout = ("check.json", "report.html")
EXPORT: Layout = ("model.sql", "formula.csv", "test_cases.csv", *_inside(("model",), MODEL))
SIMULATION: Layout = ("pag.txt", "simulation.csv", "simulation.png")
EXTRACTS: Layout = ("SIMULATED.txt", "stays.csv", "measurements.csv")
