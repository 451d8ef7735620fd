"""The Gaussian BIC of a MAG, by residual iterative conditional fitting (RICF) [Drton 2004].

The likelihood is a product over districts, so a change to the graph refits only the districts that it touches.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ispec_tasks.graph import ADMG, Nodes
from ispec_tasks.graph.discovery.independence.moments import Moments
from ispec_tasks.stats import Floats, Integers

_MAX_SWEEPS = 30  # a fit that has not settled by then is too poor to win
_SETTLED = 0.05  # in twice the log-likelihood


class MagScore:
    def __init__(self, moments: Moments, penalty: float) -> None:
        self._moments = moments
        self._columns = {name: moments.columns_of([i]).tolist() for i, name in enumerate(moments.names)}
        self._price = penalty * math.log(moments.n_rows)
        self._districts: dict[tuple[tuple[str, Nodes, Nodes], ...], float] = {}
        self._log_variances: dict[tuple[int, ...], float] = {}
        self.regressions = 0  # a measure of the work done that does not depend on the machine

    def price_of_edge(self, a: str, b: str) -> float:
        return self._price * len(self._columns[a]) * len(self._columns[b])

    def dependence(self, a: str, b: str, given: Iterable[str]) -> float:
        """The likelihood-ratio statistic against independence, on the scale of the score."""
        others = self._columns_of(given)
        own, added = self._columns[a], self._columns[b]
        alone = self._log_variance([*others, *own], len(own))
        return self._moments.n_rows * (alone - self._log_variance([*others, *added, *own], len(own)))

    def gain(self, old: ADMG, new: ADMG) -> float:
        """How much better the new graph scores."""
        changed = [n for n in old.parents if (old.parents[n], old.siblings[n]) != (new.parents[n], new.siblings[n])]
        before, after = ({graph.district(node, graph.nodes) for node in changed} for graph in (old, new))
        gained = math.fsum(self._score(new, district) for district in after)
        return gained - math.fsum(self._score(old, district) for district in before)

    def _columns_of(self, names: Iterable[str]) -> list[int]:
        return [column for name in sorted(names) for column in self._columns[name]]

    def _log_variance(self, columns: list[int], width: int) -> float:
        self.regressions += 1
        key = (width, *columns)
        if key not in self._log_variances:
            factor = np.linalg.cholesky(self._moments.within.take(columns, axis=0).take(columns, axis=1))
            self._log_variances[key] = 2 * float(np.log(factor.diagonal()[-width:]).sum())
        return self._log_variances[key]

    def _score(self, graph: ADMG, district: Nodes) -> float:
        key = tuple((node, graph.parents[node], graph.siblings[node]) for node in sorted(district))
        if key not in self._districts:
            price = sum(self.price_of_edge(node, parent) for node in district for parent in graph.parents[node])
            price += sum(self.price_of_edge(node, other) for node in district for other in graph.siblings[node]) / 2
            self._districts[key] = -self._moments.n_rows * self._deviance(graph, district) - price
        return self._districts[key]

    def _deviance(self, graph: ADMG, district: Nodes) -> float:
        """Minus twice the maximum log-likelihood of one row, up to a constant."""
        inside = self._columns_of(district)
        columns = inside + self._columns_of(graph.with_parents(district) - district)
        if len(district) == 1:
            return self._log_variance(columns[::-1], len(inside))
        position = {column: i for i, column in enumerate(columns)}

        def local(names: Iterable[str]) -> Integers:
            return np.array([position[column] for column in self._columns_of(names)], dtype=np.intp)

        equations = [(local([n]), local(graph.parents[n]), local(graph.siblings[n])) for n in sorted(district)]
        fit = _DistrictFit(self._moments.within[np.ix_(columns, columns)], len(inside))
        for own, parents, _ in equations:
            fit.update(own, parents, siblings=own[:0])
        deviance = math.inf
        for _ in range(_MAX_SWEEPS):
            for equation in equations:
                fit.update(*equation)
            self.regressions += 2 * len(equations)
            previous, deviance = deviance, fit.deviance()
            if (previous - deviance) * self._moments.n_rows < _SETTLED:
                break
        return deviance


class _DistrictFit:
    """Errors are `to_errors` times the columns, and have the covariance `omega`."""

    def __init__(self, covariance: Floats, size: int) -> None:
        self._covariance = covariance
        self._identity = np.eye(len(covariance))
        self._to_errors = self._identity[:size].copy()
        self._omega = np.eye(size)

    def update(self, own: Integers, parents: Integers, siblings: Integers) -> None:
        """Regress one variable on its parents and on what is peculiar to its siblings' errors."""
        block = slice(own[0], own[-1] + 1)
        omega = self._omega
        omega[block, :] = omega[:, block] = 0
        omega[own, own] = 1
        inverse = np.linalg.solve(omega, self._identity[: len(omega), siblings]).T
        regressors = np.concatenate([self._identity[parents], inverse @ self._to_errors])
        weighted = regressors @ self._covariance
        coefficients = np.linalg.solve(weighted @ regressors.T, weighted[:, block])
        slopes, covariances = coefficients[: len(parents)], coefficients[len(parents) :]
        self._to_errors[block, parents] = -slopes.T
        omega[siblings, block], omega[block, siblings] = covariances, covariances.T
        unexplained = self._covariance[block, block] - coefficients.T @ weighted[:, block]
        omega[block, block] = unexplained + covariances.T @ inverse[:, siblings] @ covariances

    def deviance(self) -> float:
        observed = self._to_errors @ self._covariance @ self._to_errors.T
        misfit = np.trace(np.linalg.solve(self._omega, observed)) - len(observed)
        return float(np.linalg.slogdet(self._omega)[1] + misfit)
