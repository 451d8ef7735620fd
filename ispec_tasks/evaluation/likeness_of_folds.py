from ispec_tasks.evaluation.protocols import compare_with_folds  # noqa: F401
