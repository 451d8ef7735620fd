"""For each model of a study, the parameters of the estimator that would train it again from a table."""

from typing import Any

from ispec_tasks.data.cohort import members_of
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, CONSERVATIVE, FULL_PROTECTION, PAPER, spec_model
from ispec_tasks.stability import Choice, Trainer, habits_of
from ispec_tasks.study import Study


def parameters_of(name: str, choice: Choice, trainer: Trainer) -> dict[str, Any]:
    """A table has no events, so a family goes by its members there."""
    study, cohort = trainer.study, trainer.cohort
    discovery, search, estimand = study.discovery, study.search, choice.estimand
    mutable = {spec_model(spec): names for spec, names in study.specs.items()}.get(name, habits_of(study))
    parameters = {
        "estimator": trainer.learner.estimator,
        "mutable": "shifted" if mutable is None else members_of(mutable, cohort.families),
        "site": cohort.site,
        "pag": study.attached.graph,
        "knowledge": study.knowledge or None,
        "procedure": search.procedure,
        "method": discovery.method,
        "test": discovery.test,
        "alpha": discovery.alpha,
        "search": search.strategy,
        "loss": search.loss,
        "budget": search.budget,
        "children": study.learner.children,
        "random_state": study.seed,
        "patient": study.data.patient,
        "protection": study.protection,
        "settings": _further_settings(study) or None,
    }
    if not choice.candidates and estimand is not None:  # a plain regression on some of the features
        given = list(estimand.spelt_out(cohort.families).inputs)
        return parameters | {"mutable": [], "given": given, "protection": "full"}
    departures: dict[str, dict[str, Any]] = {
        FULL_PROTECTION: {"protection": "full"},
        AUTO_PROTECTION: {"protection": "auto"},
        PAPER: {"protection": "full", "procedure": "paper"},
        CONSERVATIVE: {"protection": "full", "procedure": "paper", "mutable": "shifted"},
    }
    return parameters | departures.get(name, {})


def _further_settings(study: Study) -> dict[str, Any]:
    wanted: dict[str, Any] = {
        "min_patients": True,
        "data": {"missing", "unreadable"},
        "discovery": {"engine", "depth", "penalty"},
        "search": {"validation_share"},
    }
    if not study.has_events:
        wanted |= {"columns": True, "features": True}
    settings = study.model_dump(mode="json", include=wanted, exclude_defaults=True)
    if "features" in settings:
        settings["features"] |= {name: {} for name in study.planted}
    return {key: section for key, section in settings.items() if section}
