"""MLflow: runs, the logged model and the registry. No other folder imports it."""

from ispec_tasks.common.home import keep_libraries_quiet

keep_libraries_quiet()
