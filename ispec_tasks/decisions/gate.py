from ispec_tasks.evaluation import Champion, Decision, Rival  # noqa: F401
