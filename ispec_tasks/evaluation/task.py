"""Steps 4 to 6 as Prefect tasks. Each hands its parallel work to further tasks, through a ParallelMap."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.evaluation import gate, guarantee, lineup, protocols

search_specs = task(lineup.line_up, name="declare specs and search", cache_policy=NO_CACHE)
bootstrap = task(guarantee.run_bootstrap, name="bootstrap the graph", cache_policy=NO_CACHE)
evaluate = task(protocols.evaluate, name="evaluate at each site", cache_policy=NO_CACHE)
judge = task(gate.decide, name="judge against the champion", cache_policy=NO_CACHE)
