"""What must hold between an output folder, the MLflow runs and the registry. It asks MLflow itself."""

import json
import tempfile
from pathlib import Path

import mlflow

from ispec_tasks import load_model
from ispec_tasks.tracking.addresses import store_uri
from ispec_tasks.tracking.store import connect


def disagreements(name, out):
    with connect() as client, tempfile.TemporaryDirectory() as scratch:
        champion = client.get_model_version_by_alias(name, "champion")
        versions = client.search_model_versions(f"name = '{name}'")
        runs = client.search_runs([client.get_experiment_by_name(name).experiment_id], max_results=50_000)
        source = client.get_model_version_download_uri(name, champion.version) + "/artifacts/model"
        registered = Path(mlflow.artifacts.download_artifacts(source, dst_path=scratch, tracking_uri=store_uri()))
        load_model(registered)
        is_same_model = (registered / "model.json").read_bytes() == (out / "model/model.json").read_bytes()
    said_by_runs = {run.info.run_id: run.data.tags["gate"] for run in runs if "gate" in run.data.tags}
    said_by_versions = {own.run_id: own.tags["gate"] for own in versions if own.tags["gate"] != "abandoned"}
    must_hold = {
        "the champion passed the gate": champion.tags["gate"] == "promoted" and "Failed" not in champion.description,
        "the folder holds the champion": is_same_model,
        "the folder names it": json.loads((out / "version.json").read_text())["version"] == str(champion.version),
        "runs and versions say the same": said_by_runs == said_by_versions,
        "a run with a version has finished": all(
            run.info.status == "FINISHED" for run in runs if "gate" in run.data.tags
        ),
    }
    return [claim for claim, holds in must_hold.items() if not holds]
