"""Python's state is the user's: their variables, settings, imports and MLflow runs stay as they were."""

import json
import os

import matplotlib.style
import pytest

from ispec_tasks.report.style import as_png, drawing
from tests.support.tables import clinic

SESSION = """
import json, logging, os, pathlib, sys, warnings
import matplotlib, mlflow, numpy, pandas, sklearn.linear_model

def state():
    loggers = [logging.getLogger(name) for name in ("", "mlflow", "alembic", "matplotlib", "ispec")]
    return {
        **{f"${name}": value for name, value in os.environ.items()},
        "logging": [(each.level, each.disabled, each.propagate, repr(each.handlers)) for each in loggers],
        "warnings": [repr(rule) for rule in warnings.filters],
        "matplotlib": repr(dict.items(matplotlib.rcParams)),
        "libraries": repr((numpy.geterr(), numpy.get_printoptions(), numpy.random.get_state()[1:3])),
        "scikit-learn": sklearn.get_config(),
        "path": list(sys.path),
        "mlflow": (mlflow.get_tracking_uri(), mlflow.tracking.is_tracking_uri_set(), mlflow.get_registry_uri()),
    }

mlflow.sklearn.autolog()
table = pandas.read_csv("clinic.csv")
keys = dict(target="died", site="hospital", patient="patient", mutable=[], evaluation={"repeats": 1}, progress=False)
with mlflow.start_run() as mine:
    mlflow.log_text("mine", "metrics.csv")
    mlflow.set_tag("seed", "mine")
    before = state()

    import ispec_tasks as ispec
    results = ispec.run(table, "out", learner=sklearn.linear_model.LogisticRegression(), **keys)
    from ispec_tasks.tracking import open_registry
    registry = open_registry("demo")
    registry.promote(registry.register_folder(pathlib.Path("out")))
    ispec.evaluate("models:/demo@champion", table, "evaluated")

    after = state()
    mlflow.log_param("model", "mine")
runs = mlflow.search_runs(output_format="list")
own = mlflow.get_run(mine.info.run_id)
text = mlflow.artifacts.load_text(own.info.artifact_uri + "/metrics.csv")
print(json.dumps({
    "changed": [name for name in before | after if before.get(name) != after.get(name)],
    "entries": [own.data.params, own.data.tags["seed"], text],
    "parent": mlflow.get_parent_run(results.run_id).info.run_id == mine.info.run_id,
    "strays": [run.info.run_name for run in runs if "mlflow.autologging" in run.data.tags],
}))
"""


@pytest.mark.slow
def test_a_session_is_left_as_it_was(terminal, own_home):
    clinic(900).to_csv(terminal.folder / "clinic.csv", index=False)
    bare = [word for name in os.environ if name not in ("PATH", "PYTHONPATH", "ISPEC_HOME") for word in ("-u", name)]
    printed = terminal.run("env", *bare, f"HOME={own_home}", "DO_NOT_TRACK=true", "python", "-c", SESSION).stdout
    found = json.loads(printed.splitlines()[-1])
    assert found == {"changed": [], "entries": [{"model": "mine"}, "mine", "mine"], "parent": True, "strays": []}


def test_a_figure_is_the_same_under_any_settings():
    def draw():
        with drawing(2, 2) as figure:
            figure.subplots().plot([0, 1], label="a_b")
            figure.legend()
        return as_png(figure)

    expected = draw()
    with matplotlib.style.context(["dark_background", {"text.usetex": True, "savefig.bbox": "tight"}]):
        assert draw() == expected
        assert matplotlib.rcParams["text.usetex"]
