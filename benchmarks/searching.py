"""Search and fit on a known graph, beside the paper's exhaustive search."""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.measuring import in_new_process, table
from ispec_tasks import ISpecClassifier
from tests.support.graphs import Truth, random_truth, sample_linear
from tests.support.trials import pag_of

_LARGEST_EXHAUSTIVE = 13


def _searching(n_features: int, n_rows: int, seed: int, strategy: str) -> Callable[[], object]:
    """The paper's Figure 1 inside a random graph, so that the best estimand is interventional."""
    rng = np.random.default_rng(seed)
    rest = random_truth(rng, n_features - 2, degree=2.5, n_hidden=n_features // 6)
    directed = [*rest.directed, ("E", "X1"), ("X1", "X2"), ("Y", "X2"), *((c, "Y") for c in rest.nodes[:4])]
    truth = Truth([*rest.nodes, "E", "X1", "X2", "Y"], directed, [*rest.bidirected, ("X1", "Y")], "E")
    frame = sample_linear(rng, truth, n_rows)
    outcome = frame.pop("Y")
    model = ISpecClassifier(mutable=["X1"], site="E", pag=pag_of(truth), search=strategy, budget=2**_LARGEST_EXHAUSTIVE)
    return lambda: model.fit(frame, outcome > outcome.quantile(0.9))


def search_and_fit() -> Iterator[str]:
    yield "## Search and fit"
    yield (
        "A binary target, and the paper's Figure 1 set inside a random graph. Each row is the slowest of three graphs. "
        f"The exhaustive search doubles with each feature, so it is run only up to {_LARGEST_EXHAUSTIVE}."
    )
    rows = []
    for n_features, n_rows in [(10, 24_787), (13, 24_787), (18, 24_787), (18, 247_870), (60, 24_787), (180, 24_787)]:
        costs = {seed: in_new_process(_searching, n_features, n_rows, seed, "graph") for seed in range(3)}
        seed = max(costs, key=lambda seed: costs[seed].seconds)
        reference = ""
        if n_features <= _LARGEST_EXHAUSTIVE:
            exhaustive = in_new_process(_searching, n_features, n_rows, seed, "exhaustive")
            reference = f"{exhaustive} ({exhaustive.seconds / costs[seed].seconds:.0f}×)"
        rows.append([n_features, f"{n_rows:,}", costs[seed], reference])
    yield table(["Features", "Rows", "ispec", "Exhaustive"], rows)
