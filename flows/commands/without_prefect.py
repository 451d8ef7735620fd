"""Preparing, and discovery without a bootstrap, have no parallel work. So they need not wait for Prefect to start."""

from __future__ import annotations

from ispec_flows.messages import log_audit, log_graph, log_reading
from ispec_tasks.cohort.building import Prepared, build_cohort
from ispec_tasks.cohort.extract import read_extract
from ispec_tasks.common.progress import log
from ispec_tasks.discovery.shifts import cohort_shifts
from ispec_tasks.estimation.recipe import recipe_from_study
from ispec_tasks.estimation.training import learn_graph
from ispec_tasks.report.results import Results, summarise_cohort
from ispec_tasks.stability.threats import rank_threats
from ispec_tasks.study.schema import Study


def prepare_without_prefect(study: Study) -> Prepared:
    log_reading(study)
    prepared = build_cohort(read_extract(study))
    log_audit(prepared)
    return prepared


def discover_without_prefect(study: Study) -> Results:
    prepared = prepare_without_prefect(study)
    log.info("Learning the graph")
    cohort = prepared.cohort
    pag = learn_graph(cohort, recipe_from_study(study, cohort)).pag
    log_graph(pag)
    log.info("Ranking the likely habits")
    shifts, threats = cohort_shifts(cohort, pag), rank_threats(cohort, prepared.counts, prepared.leaks)
    return Results(
        study, summarise_cohort(cohort, prepared.columns.from_events), prepared.audit, pag, shifts, threats=threats
    )
