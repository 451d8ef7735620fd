"""Serve the retraining flow as a Prefect deployment, until interrupted."""

from __future__ import annotations

from typing import Any

from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.schedules import CronSchedule
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from ispec_flows.retrain import retrain
from ispec_tasks.common.errors import InputError
from ispec_tasks.study.schema import Study
from ispec_tasks.tracking.registry import model_name

__all__ = ["serve_schedule"]


def serve_schedule(study: Study, parameters: dict[str, Any], cron: str, timezone: str | None, address: str) -> None:
    try:
        schedule = Cron(cron, timezone=timezone)
        CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f"--cron '{cron}' with --timezone {timezone or 'UTC'} is not a schedule. Give five fields, such as "
            "'0 2 * * *' for 02:00 every night, and a zone such as Europe/London."
        ) from None
    name = model_name(study)
    print(f"Retraining '{name}' on the schedule '{cron}' ({timezone or 'UTC'}). Ctrl-C stops it.")
    print(f"Nothing runs until the first time comes. Results will be in {parameters['out']}")
    print(f"Prefect shows the runs at {address.removesuffix('/api')}", flush=True)
    retrain.serve(
        name=name,
        schedule=schedule,
        parameters=parameters,
        # A run that falls due while another is going is dropped, so that none pile up.
        global_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
        entrypoint_type=EntrypointType.MODULE_PATH,
        print_starting_message=False,
    )
