"""The shift table as a Prefect task."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.discovery.shifts import cohort_shifts

rank_shifts = task(name="rank shifts", cache_policy=NO_CACHE, persist_result=False)(cohort_shifts)
