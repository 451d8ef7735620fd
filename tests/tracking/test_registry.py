"""The registry through deletions, moves, odd names and interruptions, on real stores."""

import json
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import mlflow
import pytest
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import PERMISSION_DENIED

from ispec_flows.servers.embedded import free_port
from ispec_tasks import InputError, ISpecClassifier, load_model
from ispec_tasks.common import TrackingUnavailable
from ispec_tasks.model import Status, Verdict
from ispec_tasks.storage.model_folder import write_model
from ispec_tasks.study import Study, folder_name, model_name, study_key
from ispec_tasks.tracking import prune
from ispec_tasks.tracking.addresses import store_uri
from ispec_tasks.tracking.pyfunc.logged_model import fetch_model, log_model
from ispec_tasks.tracking.registry import open_registry
from ispec_tasks.tracking.runs import start_run
from ispec_tasks.tracking.store import connect
from tests.support.tables import CLINIC_STUDY, clinic, write_study

pytestmark = pytest.mark.usefixtures("own_home")


def study(name):
    return Study.model_validate(CLINIC_STUDY | {"name": name})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    table, folder = clinic(300), tmp_path_factory.mktemp("model")
    estimator = ISpecClassifier(mutable=[]).fit(table[["age"]], table["died"])
    estimator.save(folder)
    return estimator.model_, folder


@pytest.fixture
def add(saved):
    logged = {}

    def add_version(name="s", *, promote=True, confirm=True, own_files=False):
        """Versions in one store share the files of one logged model, since logging takes the most time."""
        run, registry = start_run("training", {}, study=name), open_registry(study(name))
        if own_files or store_uri() not in logged:
            logged[store_uri()] = log_model(run, *saved)
        number = registry.enter(run, logged[store_uri()], {"fingerprint": "same"}, "", promote=promote)
        if confirm:
            registry.confirm(number)
        return number

    return add_version


def champion_of(model):
    champion = open_registry(model).standing_champion()
    return champion and champion.number


def logged_folder():
    with connect() as client:
        return Path(mlflow.artifacts.download_artifacts(client.get_model_version_download_uri("s", "1")))


def delete(version):
    with connect() as client:
        client.delete_model_version("s", version)


def test_a_deleted_champion_gives_way_to_the_one_before(add, tmp_path):
    add(), add(), add(promote=False), add()
    delete("4")
    assert (champion_of("s"), open_registry("s").is_unchanged("other")) == ("2", False)
    assert open_registry("s").recover(tmp_path / "out") == {"2": "the last was deleted"}
    fetch_model("models:/s@champion")
    delete("2"), delete("3")
    assert not open_registry("s").is_unchanged("same")
    assert open_registry("s").roll_back() == (None, "1")


def test_a_rollback_passes_over_a_deleted_version(add):
    add(), add(), add()
    delete("2")
    assert open_registry("s").roll_back() == ("3", "1")
    open_registry("s").promote("3")
    delete("1")
    with pytest.raises(InputError, match="was deleted, and no earlier one is left"):
        open_registry("s").roll_back()


def test_a_deleted_experiment_stays_deleted(add):
    add()
    with connect() as client:
        client.delete_experiment(first := client.get_experiment_by_name("s").experiment_id)
        assert add() == "2"
        assert client.search_runs([first]) == []
    assert open_registry("s").roll_back() == ("2", "1")


@pytest.mark.slow
@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
@pytest.mark.parametrize("place", ["elsewhere", "50% of Zoë's #2?"])
def test_a_store_that_was_moved_or_restored_keeps_its_models(add, own_home, monkeypatch, carry, place):
    add(), add()
    monkeypatch.setenv("ISPEC_HOME", str(carry(own_home, own_home.with_name(place))))
    assert open_registry("s").roll_back() == ("2", "1")
    assert add() == "3"
    shutil.rmtree(own_home, ignore_errors=True)
    assert open_registry("s").champion().fetch() and champion_of("s") == "3"
    assert (logged_folder() / "MLmodel").is_file()
    assert [path.name for path in own_home.parent.iterdir()] == [place]


def test_a_store_without_its_files_says_so(add, own_home):
    add()
    shutil.rmtree(own_home / "mlflow/artifacts")
    with pytest.raises(InputError, match="its files are not at"):
        fetch_model("models:/s@champion")


NAMES = [
    "死亡率",
    "再入院",
    "मृत्यु",
    "मृत्य",
    "a b",
    "a/b",
    "a_b",
    "A_B",
    "❤",
    "☠",
    "..",
    "Default",
    "it's 5% @ICU",
    "é" * 300,
]


@pytest.mark.slow
def test_every_study_has_a_champion_of_its_own(add, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [add(name) for name in NAMES] == ["1"] * len(NAMES)
    for name in NAMES:
        fetch_model(f"models:/{open_registry(study(name)).name}@champion")
        assert Path("outputs", folder_name(study(name))).resolve().parent == tmp_path / "outputs"
    assert len({study_key(study(name)) for name in NAMES}) == len(NAMES)
    assert [model_name(study(name)) for name in ("a b", "死亡率")] == ["a_b", "死亡率"]
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


@pytest.mark.parametrize(
    ("promote", "outcome", "status"), [(True, "promoted", "FINISHED"), (False, "abandoned", "KILLED")]
)
def test_a_registration_that_was_cut_off_is_finished_or_abandoned(add, tmp_path, promote, outcome, status):
    add()
    add(promote=promote, confirm=False)
    assert list(open_registry("s").recover(tmp_path / "out")) == (["2"] if promote else [])
    with connect() as client:
        version = client.get_model_version("s", "2")
        run = client.get_run(version.run_id)
    assert (version.tags["gate"], run.info.status) == (outcome, status)
    assert run.data.tags.get("gate") == (outcome if promote else None)
    assert json.loads((tmp_path / "out/version.json").read_text())["version"] == champion_of("s")


@pytest.mark.slow
def test_the_claim_of_another_machine_is_waited_for_unless_it_has_run_out(add):
    add(), add()
    with connect() as client:
        client.set_registered_model_tag("s", "lock.dead.1", str(time.time() - 3600))
        client.set_registered_model_tag("s", "lock.alive.1", str(time.time()))
        rollback = threading.Thread(target=open_registry("s").roll_back)
        rollback.start()
        rollback.join(2)
        assert champion_of("s") == "2"
        client.delete_registered_model_tag("s", "lock.alive.1")
        rollback.join()
        assert champion_of("s") == "1"
        assert not [tag for tag in client.get_registered_model("s").tags if tag.startswith("lock")]


def test_the_claim_of_a_process_that_was_killed_is_void_at_once(add):
    add(), add()
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        claim = f"lock.1 {socket.gethostname()} {gone.pid}"
    with connect() as client:
        client.set_registered_model_tag("s", claim, str(time.time() + 3600))  # so that it cannot run out
    assert open_registry("s").roll_back() == ("2", "1")


def test_every_address_of_a_model_opens_it(add):
    add()
    with connect() as client:
        run = client.get_run(client.get_model_version("s", "1").run_id)
    by_id = f"models:/{run.outputs.model_outputs[0].model_id}"
    for uri in ("models:/s@champion", "models:/s/1", "models:/s/latest", by_id, f"runs:/{run.info.run_id}/model"):
        assert list(fetch_model(uri).input_names) == ["age"]


def test_a_claim_that_was_taken_away_moves_no_alias(add):
    add(), add(promote=False)
    registry = open_registry("s")
    with registry.locked():
        with connect() as client:
            (claim,) = client.get_registered_model("s").tags
            client.delete_registered_model_tag("s", claim)
        with pytest.raises(TrackingUnavailable, match="lock ran out"):
            registry.promote("2")
    assert champion_of("s") == "1"


def test_pruning_keeps_what_the_gate_and_a_rollback_need(add, own_home):
    for promote in (True, True, False, True, False, True, False):
        add(promote=promote, own_files=True)
    with connect() as client:
        client.set_registered_model_alias("s", "audited", "3")
    assert prune(open_registry("s"), "s", days=1, champions=1, apply=True).versions == []
    assert prune(open_registry("s"), "s", days=0, champions=1, apply=False).versions == ["5", "2", "1"]
    assert len(list(own_home.rglob("MLmodel"))) == 7

    pruned = prune(open_registry("s"), "s", days=0, champions=1, apply=True)
    assert (pruned.kept_versions, len(pruned.runs), len(list(own_home.rglob("MLmodel")))) == (
        ["7", "6", "4", "3"],
        3,
        4,
    )
    assert open_registry("s").is_unchanged("same")
    assert open_registry("s").roll_back() == ("6", "4")


def test_pruning_lists_and_removes_only_what_ispec_made(add, ispec, tmp_path):
    add(promote=False), add(own_files=True)
    with connect() as client:
        experiment = client.get_experiment_by_name("s").experiment_id
        theirs = client.create_run(experiment, tags={"study_hash": "logged inside their run"}).info.run_id
        client.log_text(theirs, "mine", "notes.txt")
        client.set_terminated(theirs)
        version = client.create_model_version("s", f"runs:/{theirs}/notes.txt").version
        ours = client.get_model_version("s", "1").run_id
    write_study(tmp_path, CLINIC_STUDY | {"name": "s"})

    listed = ispec("prune", "study.yaml", "--older-than", 0)
    assert (ours in listed, theirs in listed) == (True, False)
    ispec("prune", "study.yaml", "--older-than", 0, "--yes")
    with connect() as client:
        assert [client.get_run(run).info.lifecycle_stage for run in (ours, theirs)] == ["deleted", "active"]
        assert [file.path for file in client.list_artifacts(theirs)] == ["notes.txt"]
        assert client.get_model_version("s", version)


def test_the_variables_of_other_programs_change_nothing(add, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", f"sqlite:///{tmp_path}/other.db")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "theirs")
    monkeypatch.setenv("MLFLOW_RUN_ID", "0" * 32)
    add()
    fetch_model("models:/s@champion")
    assert not (tmp_path / "other.db").exists()


def test_a_named_store_and_a_named_registry_are_both_used(add, own_home, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("TRACKING", "REGISTRY"):
        shutil.copy(own_home / "mlflow/mlflow.db", f"{name}.db")
        monkeypatch.setenv(f"MLFLOW_{name}_URI", f"sqlite:///{name}.db")
    add(), add(own_files=True)
    assert open_registry("s").roll_back() == ("2", "1")
    assert store_uri() == f"sqlite:///{tmp_path}/TRACKING.db"
    assert len(mlflow.MlflowClient(store_uri(), f"sqlite:///{tmp_path}/REGISTRY.db").search_model_versions()) == 2
    assert len(list(tmp_path.glob("ispec-artifacts/**/MLmodel"))) == 2  # beside the database, and in no one's home


def test_no_ones_models_go_to_another_users_home(add, own_home, tmp_path, monkeypatch):
    shutil.copy(own_home / "mlflow/mlflow.db", tmp_path / "team.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/team.db")
    (theirs := tmp_path / "colleague/mlflow/artifacts").mkdir(parents=True)
    with connect() as client:
        client.create_experiment("s", theirs.as_uri())
    add()
    assert not list(theirs.iterdir())


def test_a_missing_driver_is_named(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "mysql+pymysql://me:hidden@127.0.0.1:1/mlflow")
    with pytest.raises(TrackingUnavailable, match="pip install pymysql") as raised, connect():
        pass
    assert "hidden" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "postgresql+psycopg2"])
def test_a_store_that_hangs_is_given_up_on(monkeypatch, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{scheme}://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(TrackingUnavailable, match="does not answer|timeout"), connect(patience=1):
            pass


def test_pruning_keeps_a_champion_that_was_trained_inside_the_users_run(add):
    add()
    with connect() as client:
        theirs = client.create_run(client.get_experiment_by_name("s").experiment_id).info.run_id
        client.set_tag(client.get_model_version("s", "1").run_id, "mlflow.parentRunId", theirs)
    assert prune(open_registry("s"), "s", days=0, champions=0, apply=True).runs == []
    assert champion_of("s") == "1"


@pytest.mark.parametrize(
    "address",
    [
        "postgresql+psycopg2://me:hun/ter2@127.0.0.1:{port}/absent",
        "postgresql+psycopg2://me@srv:hun?ter2@127.0.0.1:{port}/absent",
        "postgresql+psycopg2://127.0.0.1:{port}/absent?user=me&password=hun@ter2",
        "postgresql+psycopg2://me:hunter2/absent",
        "postgres://me:hun ter2@127.0.0.1:{port}/absent",
        "http://me:hunter2@127.0.0.1:{port}",
    ],
)
def test_no_message_repeats_the_stores_password(monkeypatch, address):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", address.format(port=free_port()))
    with pytest.raises(TrackingUnavailable) as refusal, connect(patience=0):
        pass
    assert not re.search("hun|ter2", str(refusal.value))


@pytest.mark.parametrize("address", ["databricks", "databricks://profile", "azureml://workspace", "arn:aws:sagemaker"])
def test_a_managed_service_is_refused_plainly(monkeypatch, address):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
    with pytest.raises(TrackingUnavailable, match="does not support"), connect():
        pass


def test_a_model_that_nobody_has_a_right_to_yet_is_absent(add, monkeypatch):
    def deny(*arguments):
        raise MlflowException("Permission denied", PERMISSION_DENIED)

    add("taken")
    for question in "get_model_version_by_alias", "get_registered_model":  # as a server with logins answers
        monkeypatch.setattr(mlflow.MlflowClient, question, deny)
    assert champion_of(study("new")) is None
    with pytest.raises(TrackingUnavailable, match="Permission denied"):
        champion_of("taken")


def test_opening_a_registered_model_leaves_the_default_store(add):
    add()
    before = mlflow.get_tracking_uri()
    fetch_model("models:/s@champion")
    assert mlflow.get_tracking_uri() == before != store_uri()


def test_a_logged_model_is_a_few_files_and_leaves_the_installed_ispec_in_charge(add):
    add()
    folder = logged_folder()
    assert len([path for path in folder.rglob("*") if path.is_file()]) < 15
    before = list(sys.path)
    assert mlflow.pyfunc.load_model(str(folder)).predict(clinic(20)[["age"]]).shape == (20,)
    assert sys.path == before


def test_a_withheld_model_is_not_registered(saved, tmp_path):
    write_model(saved[0].with_record(verdict=Verdict(Status.WITHHELD, "It leaks.")), tmp_path / "model")
    with pytest.raises(InputError, match="withheld"):
        open_registry("s").register_folder(tmp_path / "model")


def test_a_rollback_that_the_folder_cannot_follow_is_an_error_with_a_remedy_that_works(add, tmp_path):
    add(), add()
    open_registry("s").recover(out := tmp_path / "out")
    (out / "model").chmod(0o555)
    with pytest.raises(InputError, match=r"still holds the one before.*write-protected.*ispec promote s 1"):
        open_registry("s").roll_back()
    assert champion_of("s") == "1"
    (out / "model").chmod(0o755)
    open_registry("s").promote("1")
    assert json.loads((out / "version.json").read_text())["version"] == "1"


WITHOUT_ISPEC = """
import importlib.util, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
assert importlib.util.find_spec("ispec_tasks") is None
import mlflow, pandas
print(mlflow.pyfunc.load_model(sys.argv[1]).predict(pandas.DataFrame({"age": [70]}))[0])
"""


@pytest.mark.slow
def test_a_logged_model_runs_on_its_own_code_where_ispec_cannot_be_imported(add, saved, terminal):
    add()
    folder = logged_folder()
    printed = terminal.with_settings(PYTHONPATH="").run("python", "-c", WITHOUT_ISPEC, folder).stdout
    assert float(printed) == pytest.approx(load_model(saved[1]).predict_proba(clinic(1).assign(age=70))[0, 1])
