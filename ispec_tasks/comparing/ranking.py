from ispec_tasks.evaluation import Ranking  # noqa: F401
