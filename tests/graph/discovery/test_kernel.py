"""The compiled kernel and its NumPy twins give the same graphs."""

import numpy as np
import pytest

from ispec_tasks import learn_pag
from ispec_tasks.graph.discovery import boss, gaussian_tests
from tests.support.graphs import discretise, random_truth, sample_linear


@pytest.mark.parametrize("method", ["fci", "score"])
@pytest.mark.parametrize(("seed", "n_variables", "degree"), [(0, 10, 3), (1, 12, 3), (2, 14, 2), (3, 66, 0.5)])
def test_both_give_the_same_graph(monkeypatch, method, seed, n_variables, degree):
    if boss.kernel is None:
        pytest.skip("ispec was installed without a C++ compiler")
    rng = np.random.default_rng(seed)
    frame = sample_linear(rng, random_truth(rng, n_variables, degree=degree, with_site=True), 1500)
    numbers = [name for name in frame if name != "E"]
    frame = discretise(frame, numbers[:3], 3).assign(twice=2 * frame[numbers[-1]], near=frame[numbers[-2]].round(1))
    fast = learn_pag(frame, "E", method)
    for module in (boss, gaussian_tests):
        monkeypatch.setattr(module, "kernel", None)
    assert learn_pag(frame, "E", method).edges() == fast.edges() != []
