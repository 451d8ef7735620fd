"""Logging and registering as Prefect tasks."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.tracking import registry, runs

log_results = task(name="log to MLflow", cache_policy=NO_CACHE, persist_result=False)(runs.log_results)
register = task(name="register a finished run", cache_policy=NO_CACHE, persist_result=False)(registry.register)
enter_version = task(name="register the model", cache_policy=NO_CACHE, persist_result=False)(registry.enter_version)
