"""Steps 1 and 2 as Prefect tasks."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.cohort.building import build_cohort
from ispec_tasks.cohort.extract import read_extract

read_and_validate = task(name="read and validate", cache_policy=NO_CACHE, persist_result=False)(read_extract)
build_features = task(name="build features", cache_policy=NO_CACHE, persist_result=False)(build_cohort)
