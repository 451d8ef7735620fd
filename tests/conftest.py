"""Fixtures that every folder uses: outside test material, and a home that is never the user's."""

import os
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest

# Before anything imports Prefect or MLflow.
_HOME = tempfile.TemporaryDirectory(prefix="ispec-tests-", ignore_cleanup_errors=True)
for _name in [name for name in os.environ if name.startswith(("PREFECT_", "MLFLOW_"))]:
    del os.environ[_name]
os.environ["ISPEC_HOME"] = _HOME.name
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # the test processes already fill the cores; a study can still ask for workers
os.environ["PREFECT_HOME"] = str(Path(_HOME.name, "prefect"))  # and so none of the user's profiles

from threadpoolctl import threadpool_limits  # noqa: E402

import ispec_flows  # noqa: E402, F401

threadpool_limits(1)  # the test processes already fill the cores
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C, and so would its children

pytest_plugins = ["tests.support.services"]


def _material(name):
    root = os.environ.get("ISPEC_TEST_MATERIAL")
    if not root or not (Path(root) / name).is_dir():
        pytest.skip(f"set ISPEC_TEST_MATERIAL to a folder that holds {name}/ (see docs/contributing.md)")
    return Path(root).resolve() / name


@pytest.fixture(scope="session")
def vectors():
    return _material("vectors")


@pytest.fixture(scope="session")
def public_data():
    return _material("data")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("ISPEC_FAIL_ON_SKIP"):
        report.outcome = "failed"
    return report
