"""One run of a schedule, in a process of its own: `python -m ispec_flows.operations.scheduled_run FLOW_RUN_ID`."""

import signal
import sys
from uuid import UUID

from prefect import get_client
from prefect.flow_engine import run_flow

from ispec_flows.cli import exit_code_of
from ispec_flows.commands.launching import outliving_prefect
from ispec_flows.retrain import retrain
from ispec_tasks.common import show_progress


def _run() -> None:
    with outliving_prefect():
        with get_client(sync_client=True) as client:
            flow_run = client.read_flow_run(UUID(sys.argv[1]))
        run_flow(retrain, flow_run=flow_run, parameters=flow_run.parameters)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    show_progress()
    try:
        sys.exit(exit_code_of(_run))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # only Prefect's last messages are left to send
