"""Steps 4 to 6 as Prefect tasks. Each hands its parallel work to further tasks, through a ParallelMap."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.evaluation import gate, guarantee, lineup, protocols

search_specs = task(name="declare specs and search", cache_policy=NO_CACHE, persist_result=False)(lineup.line_up)
bootstrap = task(name="bootstrap the graph", cache_policy=NO_CACHE, persist_result=False)(guarantee.run_bootstrap)
evaluate = task(name="evaluate at each site", cache_policy=NO_CACHE, persist_result=False)(protocols.evaluate)
judge = task(name="judge against the champion", cache_policy=NO_CACHE, persist_result=False)(gate.decide)
