"""Learning the graph from a recipe (step 3), and fitting and explaining the chosen estimand, as Prefect tasks."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.estimation import explanation, training

learn_graph = task(name="learn the graph", cache_policy=NO_CACHE, persist_result=False)(training.learn_graph)
fit_model = task(name="fit the model", cache_policy=NO_CACHE, persist_result=False)(training.fit_model)
explain_model = task(name="explain the model", cache_policy=NO_CACHE, persist_result=False)(explanation.explain_model)
