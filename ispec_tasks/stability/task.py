"""The ranking of likely habits as a Prefect task."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.stability import threats

rank_threats = task(name="rank the likely habits", cache_policy=NO_CACHE, persist_result=False)(threats.rank_threats)
