"""Learning the graph from a recipe (step 3) and fitting the chosen estimand, as Prefect tasks."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.estimation import training

learn_graph = task(name="learn the graph", cache_policy=NO_CACHE)(training.learn_graph)
fit_model = task(name="fit the model", cache_policy=NO_CACHE)(training.fit_model)
