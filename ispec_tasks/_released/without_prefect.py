"""The pipeline's first stages under their released names."""

from ispec_tasks.cohort.building import Prepared
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.results import Results
from ispec_tasks.study.schema import Study


def prepare_without_prefect(study: Study) -> Prepared:
    return Pipeline(study).prepare()


def discover_without_prefect(study: Study) -> Results:
    return Pipeline(study).discover()
