"""The undocumented names of other libraries that we lean on, and that an upgrade could move without any error.

Those whose loss raises are covered where they are used: MLflow's scoring server in tracking/test_serving.py, its
tables in tracking/test_registry.py, and scikit-learn's trees in estimation/test_portable.py.
"""

import importlib
import inspect
import subprocess
from pathlib import Path

import pytest
from prefect.server.api import server
from prefect.settings import Settings
from sklearn.decomposition import KernelPCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from ispec_flows.commands import launching
from ispec_flows.servers import embedded
from ispec_tasks import InputError
from ispec_tasks.execution.dvc_pins import pinned_hash
from ispec_tasks.fitting import holds_rows
from ispec_tasks.fitting.files import skops_file
from ispec_tasks.tracking.pyfunc.logged_model import fetch_model
from ispec_tasks.tracking.runs import start_run

OF_PREFECT = embedded._PREFECT_SETTINGS | embedded._FOR_ONE_RUN | embedded._FOR_A_SCHEDULE | launching._CLIENT_SETTINGS


@pytest.mark.parametrize("name", OF_PREFECT)
def test_prefect_still_reads_each_variable_that_we_set(name, monkeypatch):
    if name.startswith("PREFECT__"):
        assert f'"{name}"' in inspect.getsource(server.create_app)
    elif name.startswith("PREFECT_LOGGING_HANDLERS"):
        from prefect.logging.configuration import DEFAULT_LOGGING_SETTINGS_PATH, load_logging_config

        monkeypatch.setenv(name, "DEBUG")
        assert load_logging_config(DEFAULT_LOGGING_SETTINGS_PATH)["handlers"]["console"]["level"] == "DEBUG"
    else:
        monkeypatch.delenv(name, raising=False)
        before = Settings().model_dump()
        monkeypatch.setenv(name, OF_PREFECT[name])
        assert Settings().model_dump() != before


def test_prefects_history_can_still_be_waited_for():
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    assert all("timeout" in inspect.signature(own.drain_all).parameters for own in (EventsWorker, APILogWorker))


def test_mlflows_pages_still_know_our_tags_and_links():
    import mlflow

    scripts = (Path(mlflow.__file__).parent / "server/js/build/static/js").glob("*.js")
    wanted = {b"mlflow.experimentKind", b"custom_model_development", b"mlflow.note.content", b"/runs/:runUuid"}
    found = {name for text in map(Path.read_bytes, scripts) for name in wanted if name in text}
    assert found == wanted


@pytest.mark.parametrize("uri", ["models:/a/b/c", "models:/a/latest", "runs:/RUN/nothing", "runs:/0123/model"])
def test_mlflows_ways_to_say_that_a_model_is_absent_are_still_known(own_home, uri):
    run = start_run("empty", {}, study="s").run_id
    with pytest.raises(InputError, match="MLflow has no model|files are not at"):
        fetch_model(uri.replace("RUN", run))


def test_our_hash_of_the_data_is_the_one_that_dvc_pins(tmp_path):
    files = [tmp_path / "data/stays.csv", tmp_path / "data/events.csv"]
    files[0].parent.mkdir()
    for file in files:
        file.write_text(file.name)
    for command in (["init", "--no-scm"], ["config", "core.analytics", "false"], ["add", "data"]):
        subprocess.run(["dvc", *command, "-q"], cwd=tmp_path, check=True)
    assert f"md5: {pinned_hash(files)}" in (tmp_path / "data.dvc").read_text()
    assert pinned_hash([*files, tmp_path / "untracked.csv"]) is None
    files[1].write_text("edited")
    assert pinned_hash(files) is None


@pytest.mark.parametrize("name", sorted(skops_file._TRUSTED))
def test_each_trusted_type_is_still_where_it_was(name):
    module, _, kind = name.rpartition(".")
    assert isinstance(getattr(importlib.import_module(module), kind), type)


@pytest.mark.parametrize(
    "steps",
    [
        [KNeighborsRegressor()],
        [SVR()],
        [GaussianProcessRegressor()],
        [KernelRidge()],
        [KernelPCA(3), Ridge()],
        [Nystroem(n_components=20), Ridge()],
    ],
    ids=lambda steps: type(steps[0]).__name__,
)
def test_rows_that_were_scaled_first_are_still_found_in_a_learner(rng, steps):
    rows = rng.normal(5, 3, size=(25, 4))  # too few for an array's mere length to tell
    assert holds_rows(make_pipeline(StandardScaler(), *steps).fit(rows, rows[:, 0]), rows)
    assert not holds_rows(make_pipeline(StandardScaler(), Ridge()).fit(rows, rows[:, 0]), rows)
