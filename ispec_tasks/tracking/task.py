"""Logging and registering as Prefect tasks."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.tracking import registry, runs

log_results = task(runs.log_results, name="log to MLflow", cache_policy=NO_CACHE)
register = task(registry.register, name="register the model", cache_policy=NO_CACHE)
