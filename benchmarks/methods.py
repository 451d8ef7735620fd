"""Which way of learning the graph gives the better model under shift?"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import networkx as nx
import numpy as np
import pandas as pd

from benchmarks.measuring import table
from ispec_tasks import ISpecRegressor, NoStableDistribution
from tests.support.graphs import Truth, random_truth
from tests.support.trials import pag_of

_PROBLEMS = 100
_NOTABLY_WORSE = 1.1


@dataclass(frozen=True)
class Problem:
    truth: Truth
    target: str
    mutable: str
    training: pd.DataFrame
    shifted: list[pd.DataFrame]

    def worst_error(self, **settings: object) -> float:
        """NaN if no model is offered."""
        model = ISpecRegressor(**{"mutable": [self.mutable], "site": "E", "procedure": "paper"} | settings)
        try:
            with warnings.catch_warnings(action="ignore"):
                model.fit(self.training.drop(columns=self.target), self.training[self.target])
        except NoStableDistribution:
            return np.nan
        return max(np.mean((model.predict(test) - test[self.target]) ** 2) for test in self.shifted)


def make_problem(seed: int) -> Problem:
    """Sites scale the mutable variable's coefficients and move its mean: a little in training, far in the tests."""
    rng = np.random.default_rng(seed)
    base = random_truth(rng, 12, degree=3, n_hidden=3)
    pairs = base.directed + base.bidirected
    target, mutable = rng.permutation(pairs[rng.integers(len(pairs))]).tolist()
    weights = {edge: rng.choice([-1, 1]) * rng.uniform(0.3, 0.9) for edge in sorted(base.dag.edges, key=str)}

    def sample(scale: float, n_rows: int) -> pd.DataFrame:
        columns = {}
        for node in nx.lexicographical_topological_sort(base.dag, key=str):
            pull = sum(weights[parent, node] * columns[parent] for parent in base.dag.predecessors(node))
            columns[node] = rng.normal(size=n_rows) + (scale * (pull + 0.5) if node == mutable else pull)
        return pd.DataFrame({node: columns[node] for node in base.nodes})

    training = pd.concat([sample(scale, 3000).assign(E=str(scale)) for scale in (0.5, 1, 1.5)], ignore_index=True)
    truth = Truth(["E", *base.nodes], [*base.directed, ("E", mutable)], base.bidirected, "E")
    return Problem(truth, target, mutable, training, [sample(scale, 5000) for scale in (-3, 4)])


def loss_under_shift() -> Iterator[str]:
    yield "## FCI or the score search"
    yield (
        "This is the paper's procedure, which trusts the graph, and not the default. "
        f"{_PROBLEMS} random linear systems (12 variables, three hidden causes, three sites of 3,000 rows) in which a "
        "neighbour of the target is mutable and the true graph allows a stable model. Each model's MSE is taken at "
        "the worse of two far shifts, and divided by that of the model from the true graph."
    )
    references = ((p, p.worst_error(pag=pag_of(p.truth))) for p in map(make_problem, count()))
    problems = list(islice(((p, error) for p, error in references if not np.isnan(error)), _PROBLEMS))
    rows = []
    for name, settings in {"FCI": {}, "Score": {"method": "score"}, "All features": {"mutable": []}}.items():
        ratios = np.array([problem.worst_error(**settings) / reference for problem, reference in problems])
        figures = np.nanmedian(ratios), np.nanmean(ratios), np.nanmax(ratios)
        rows.append([name, *(f"{x:.2f}" for x in figures), (ratios > _NOTABLY_WORSE).sum(), np.isnan(ratios).sum()])
    yield table(["Model", "Median", "Mean", "Worst", "Over 10% worse", "No model offered"], rows)
