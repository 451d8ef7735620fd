"""Exact discrete causal models, and a formula evaluator that shares no code with the fitted models."""

from itertools import product

import numpy as np

from tests.support.graphs import Truth


class ExactModel:
    """Binary variables with random tables. Every array has one axis for each node, hidden ones last."""

    def __init__(self, truth: Truth, rng):
        self.truth = truth
        self.axes = {node: i for i, node in enumerate([*truth.nodes, *truth.bidirected])}
        self.tables = {node: self.random_table(node, rng) for node in self.axes}
        self.joint = self.distribution(self.tables)

    def random_table(self, node, rng):
        parents = {self.axes[parent] for parent in self.truth.dag.predecessors(node)}
        chance = rng.uniform(0.1, 0.9, [2 if axis in parents else 1 for axis in range(len(self.axes))])
        return np.concatenate([1 - chance, chance], axis=self.axes[node])

    def distribution(self, tables):
        joint = np.ones([2] * len(self.axes))
        for table in tables.values():
            joint = joint * table
        return joint.sum(axis=tuple(range(len(self.truth.nodes), len(self.axes))))

    def conditional(self, variable, given, joint=None):
        joint = self.joint if joint is None else joint
        others = tuple(self.axes[node] for node in self.truth.nodes if node != variable and node not in given)
        marginal = joint.sum(axis=others, keepdims=True)
        return marginal / marginal.sum(axis=self.axes[variable], keepdims=True)

    def interventional(self, target, mutable, given):
        """P(target | do(mutable), given), by deleting the mutable variables' tables."""
        truncated = self.distribution({node: table for node, table in self.tables.items() if node not in mutable})
        return self.conditional(target, {*given, *mutable}, truncated)

    def is_invariant(self, target, mutable, given, rng):
        shifted = self.distribution(self.tables | {node: self.random_table(node, rng) for node in mutable})
        return np.allclose(self.conditional(target, given, shifted), self.conditional(target, given), atol=1e-9, rtol=0)

    def evaluate(self, estimand):
        """From the JSON form, so that this checks the saved formula too."""
        value = self._product(estimand.to_dict()["formula"])
        return value / value.sum(axis=self.axes[estimand.target], keepdims=True)

    def _product(self, terms):
        value = np.ones([1] * len(self.truth.nodes))
        for term in terms:
            if "p" in term:
                factor = self.conditional(term["p"], term["given"])
            else:
                factor = self._product(term["of"]).sum(
                    axis=tuple(self.axes[n] for n in term["sum_over"]), keepdims=True
                )
            value = value * factor ** term["power"]
        return value

    def error(self, estimand, mutable, given):
        return np.abs(self.evaluate(estimand) - self.interventional(estimand.target, mutable, given)).max()

    def losses(self, estimands):
        """Population log loss under the observed distribution."""
        return [float(-(self.joint * np.log(self.evaluate(estimand))).sum()) for estimand in estimands]

    def cells(self):
        return np.array(list(product([0, 1], repeat=len(self.truth.nodes))))
