"""The servers and clusters that a flow starts or joins."""

from ispec_tasks._released import keep_names

_RELEASED = ("Server", "free_port", "mlflow_server", "prefect_server", "supervised")
keep_names(__name__, **dict.fromkeys(_RELEASED, "ispec_flows.servers.embedded"))
