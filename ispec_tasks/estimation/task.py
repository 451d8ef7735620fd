"""Learning the graph from a recipe (step 3) and fitting the chosen estimand, as Prefect tasks."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ispec_tasks.estimation import training

learn_graph = task(training.learn_graph, name="learn the graph", cache_policy=NO_CACHE)
fit_model = task(training.fit_model, name="fit the model", cache_policy=NO_CACHE)
