from ispec_tasks.evaluation import Ground, recommend  # noqa: F401
