"""Build a cohort in this process, for the commands that start no flow."""

from __future__ import annotations

from ispec_flows.messages import log_audit, log_reading
from ispec_tasks.cohort.building import Prepared, build_cohort
from ispec_tasks.cohort.extract import read_extract
from ispec_tasks.study.schema import Study


def prepare_without_prefect(study: Study) -> Prepared:
    log_reading(study)
    prepared = build_cohort(read_extract(study))
    log_audit(prepared)
    return prepared
