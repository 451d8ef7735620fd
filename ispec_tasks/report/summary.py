"""summary.json and headline.json: a run's findings for programs."""

from dataclasses import asdict
from typing import Any

from ispec_tasks.evaluation import ISPEC, MEAN, WORST, Decision, MetricTable
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.report.advice import advise
from ispec_tasks.report.results import Results
from ispec_tasks.stats import Metric

_SUMMARY_FORMAT = 1
_CANDIDATES_KEPT = 10  # the best; a search can try a thousand


def _describe_estimand(estimand: Estimand) -> dict[str, Any]:
    described = {"text": str(estimand), "latex": estimand.to_latex(), "kind": estimand.kind}
    return {**described, "inputs": list(estimand.inputs), **estimand.to_dict()}


def _describe_decision(decision: Decision) -> dict[str, Any]:
    checks = [asdict(check) for check in decision.checks]
    return {"promoted": decision.promote, "reasons": decision.reasons, "answer": decision.answer, "checks": checks}


def headline_figures(metrics: MetricTable) -> dict[str, dict[str, float]]:
    """By model, the means over sites and the worst sites. DVC compares these between commits."""
    figures: dict[str, dict[str, float]] = {}
    for row in metrics:
        is_headline = row.test_site in (MEAN, WORST) and row.metric in (Metric.AUROC, Metric.MSE)
        if is_headline and row.is_defined and not row.period:
            name = f"{row.protocol}_{row.test_site.strip('()')}_{row.metric}"
            figures.setdefault(row.model, {})[name] = round(row.value, 4)
    return figures


def summarise(results: Results) -> dict[str, Any]:
    """The assurance is that of the model in model/. The estimand and its search are of the study's own model."""
    assert results.lineup is not None
    choice, cohort = results.lineup[ISPEC], results.cohort
    basis = results.basis
    summary: dict[str, Any] = {
        "format": _SUMMARY_FORMAT,
        "study": results.study.name,
        "simulated": results.study.simulated,
        "stable": results.model is not None,
        "assurance": None,
        "target": cohort.target,
        "site": cohort.site,
        "stays": cohort.n_rows,
        "stays_by_site": {site.name: site.n_rows for site in cohort.sites},
        "cohort": results.audit.to_dict(),
        "mutable": results.mutable,
        "protection": choice.protection and asdict(choice.protection),
        "knowledge": results.study.knowledge.model_dump(),
        "estimand": choice.estimand and _describe_estimand(choice.estimand.spelt_out(cohort.families)),
        "families": dict(cohort.families),
        "left_out": dict(choice.left_out),
        "candidates": [
            {"estimand": str(found.estimand), "validation_loss": round(found.loss, 8)}
            for found in choice.candidates[:_CANDIDATES_KEPT]
        ],
        "reach": {name: round(chance, 4) for name, chance in sorted(choice.reach.items())},
        "checks": [
            {
                "estimand": str(trial.estimand),
                "proposed_by": trial.source,
                "loss": round(trial.loss, 8),
                "reversed_loss": round(trial.priced_loss, 8),
                "by_sites": verdict,
            }
            for trial, verdict in choice.tests
        ],
        "criterion": basis and basis.criterion,
        "overruled": list(basis.overruled if basis else ()),
        "changed_edges": list(basis.changed_edges if basis else ()),
        "likely_habits": [threat.variable for threat in results.likely_habits],
        "search_stopped_at_budget": choice.stopped_at_budget,
        "advice": choice.advice and str(choice.advice),
        "models": {model: each.estimand and str(each.estimand) for model, each in results.lineup.items()},
        "notes": results.notes,
        "without_rows": list(results.without_rows),
        "changes_since_champion": list(results.changes),
        "gate": results.decision and _describe_decision(results.decision),
        "provenance": dict(results.provenance),
    }
    if results.model is not None and results.evaluation is not None:
        summary |= results.fitted(results.saved_name).record.assurance.to_dict()
        summary["assurance_of"] = summary["saved"] = results.saved_name
        summary["recommendation"] = advice = asdict(advise(results))
        summary["verdict"] = advice.pop("stability")
        stress = results.evaluation.stress
        summary["stress"] = {"shifts": stress.strengths, "skills": stress.skills, "sites": stress.site_shifts}
        if forward := results.evaluation.forward:
            summary["forward"] = {"refits": forward.refits, "stale_after_months": forward.stale_after}
        summary["undeclared_shifts"] = [s.variable for s in results.undeclared_shifts]
        summary["importance"] = results.explanation and results.explanation.importance
        summary["feature_recurrence"] = results.bootstrap and dict(results.bootstrap.features)
        summary["folds"] = [
            {
                "held_out": held_out,
                "estimand": fold.estimand and str(fold.estimand),
                "assurance": fold.estimand and fold.assurance.level,
                "protection": fold.protection_level,
            }
            for held_out, fold in results.evaluation.folds.items()
        ]
    return summary
