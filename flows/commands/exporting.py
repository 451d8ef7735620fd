"""The command that writes a model as SQL."""

from pathlib import Path
from typing import Annotated

from ispec_flows.commands.models import Location, open_ours
from ispec_flows.commands.options import OutFolder, Trust, option


def export(
    model: Location,
    dialect: Annotated[str, option(help="sqlite, postgresql, duckdb or sqlserver.", metavar="NAME")],
    out: OutFolder = None,
    trust: Trust = None,
) -> None:
    """Write a model as one SELECT, for a hospital that runs no Python. It needs no data."""
    from ispec_tasks import exporting

    out = out or Path("outputs/exported")
    print(exporting.export(open_ours(model, trust), dialect, out).describe())
    print(f"SQL: {out / 'model.sql'}")
