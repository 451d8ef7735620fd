"""The score method: the best DAG, then a better MAG, then the edges that only tests can see.

    the truth:  A --> B <-> C <-- D        the best DAG:  A --> B --> C <-- D, with A --> C

A DAG can imitate a hidden common cause of two variables only by joining one's parents to the other, which leaves
triangles. So we remove an edge of a triangle and make common neighbours colliders, while the graph stays a MAG and
its score improves. Single edges are then added and re-marked too. The score is the Gaussian BIC, by residual
iterative conditional fitting [Drton 2004].

It reads the covariance within sites. That shows neither the site's edges nor an association whose sign differs
between sites, so both are found by tests. So are the edges that the score gives to only one of two near copies.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from ispec_tasks.common import Heartbeat
from ispec_tasks.graph import ADMG, Nodes
from ispec_tasks.graph.discovery.adjacency import AdjacencySearch
from ispec_tasks.graph.discovery.boss import find_dag
from ispec_tasks.graph.discovery.gaussian_tests import log_chi_square_tail
from ispec_tasks.graph.discovery.moments import Moments
from ispec_tasks.graph.discovery.orientation import Skeleton
from ispec_tasks.stats import Floats, Integers

Move = Sequence[tuple[str, str, str]]  # edges as they become: (a, "-->", b), (a, "<->", b), or first (a, "none", b)

_MAX_NEW_COLLIDERS = 2  # the moves to try grow fourfold with each
_REGRESSIONS_PER_NODE = 1_500  # a bound on time, which only dense graphs reach
_HOPELESS = 3  # a pair this many times more dependent than an edge costs is not worth refitting without it
_MAX_SWEEPS = 30  # a fit that has not settled by then is too poor to win
_SETTLED = 0.05  # in twice the log-likelihood


def search_by_score(moments: Moments, nodes: Sequence[str], penalty: float) -> Skeleton:
    """The graph within sites, from the moments alone."""
    dag, order_stopped = find_dag(moments, [name for name in nodes if name != moments.site], penalty)
    mag, refinement_stopped = _refine(dag, moments, penalty)
    notes = []
    if order_stopped:
        notes.append("The search for the order of causes stopped at its bound, so some edges may point the wrong way.")
    if refinement_stopped:
        notes.append("The search for hidden common causes stopped at its bound, so some extra edges may remain.")
    return replace(Skeleton.of_mag(mag, site=None), notes=tuple(notes))


def add_tested_edges(scored: Skeleton, search: AdjacencySearch, price: float, *, may_remove: bool) -> Skeleton:
    """`price` is the score's for one coefficient. Only with `may_remove` can a test remove an edge of the score's."""
    position = {name: i for i, name in enumerate(search.test.names)}
    questions = [
        [*sorted(position[name] for name in pair), *sorted(position[name] for name in separator)]
        for pair, separator in scored.separators.items()
    ]
    # To add an edge that the score left out, a test must be as convincing as the score would have to be.
    for row in np.flatnonzero(search.test.screen_each(questions) > log_chi_square_tail(price, 1)):
        x, y, *given = questions[row]
        search.remove(x, y, given)

    removable = search.adjacent.copy()
    for a, b in scored.pairs:
        removable[position[a], position[b]] = removable[position[b], position[a]] = may_remove
    search.thin(removable)
    tested = search.finish()

    by_score, by_tests = ({frozenset(pair) for pair in found.pairs} for found in (scored, tested))
    colliders = []
    for a, b, c in scored.colliders:
        if _sides(a, b, c) <= by_tests and frozenset((a, c)) not in by_tests:
            colliders.append((a, b, c))
    colliders += [triple for triple in tested.colliders if not _sides(*triple) <= by_score]
    return replace(tested, colliders=colliders, notes=scored.notes + tested.notes)


def _sides(a: str, b: str, c: str) -> set[Nodes]:
    return {frozenset((a, b)), frozenset((b, c))}


def _refine(graph: ADMG, moments: Moments, penalty: float) -> tuple[ADMG, bool]:
    """The refined MAG, and whether the search stopped at its bound."""
    score = _Score(moments, penalty)
    heartbeat = Heartbeat()
    budget = _REGRESSIONS_PER_NODE * max(len(graph.nodes), 20)
    while score.regressions < budget:
        heartbeat(f"refining the graph: {len(graph.pairs())} edges")
        for moves in (_removals(graph), _additions(graph, score), _remarkings(graph)):
            gains = [(score.gain(graph, move), move) for move in moves if score.regressions < budget]
            if better := [(-round(gain, 3), i, move) for i, (gain, move) in enumerate(gains) if gain > 0]:
                break
        else:
            break
        for _, _, move in sorted(better):
            if score.gain(graph, move) > 0:
                graph = _apply(graph, move)
    return graph, score.regressions >= budget


def _apply(graph: ADMG, move: Move) -> ADMG:
    parents = dict(graph.parents)
    siblings = dict(graph.siblings)
    for a, kind, b in move:
        for node, other in ((a, b), (b, a)):
            parents[node] -= {other}
            siblings[node] = siblings[node] | {other} if kind == "<->" else siblings[node] - {other}
        if kind == "-->":
            parents[b] |= {a}
    return ADMG(parents, siblings)


def _removals(graph: ADMG) -> Iterator[Move]:
    for a, b in graph.pairs():
        causes = sorted(graph.parents[a] | graph.parents[b])
        non_colliders = [c for c in causes if graph.is_adjacent(a, c) and graph.is_adjacent(b, c)]
        for size in range(_MAX_NEW_COLLIDERS + 1):
            for colliders in combinations(non_colliders, size):
                ends = [(end, c) for c in colliders for end in (a, b) if c in graph.parents[end]]
                for redrawn in product(*([(end, "<->", c), (end, "-->", c)] for end, c in ends)):
                    yield [(a, "none", b), *redrawn]


def _additions(graph: ADMG, score: _Score) -> Iterator[Move]:
    for a, b in combinations(sorted(graph.nodes), 2):
        if not graph.is_adjacent(a, b) and score.dependence(graph, a, b) > score.price_of_edge(a, b) / 2:
            for start, kind, end in ((b, "<->", a), (b, "-->", a), (a, "-->", b)):
                if not graph.is_ancestor(end, start):
                    yield [(start, kind, end)]


def _remarkings(graph: ADMG) -> Iterator[Move]:
    for a, b in graph.directed_edges():
        yield from ([(b, "<->", a)], [(b, "-->", a)])
    for a, b in graph.bidirected_edges():
        yield from ([(a, "-->", b)], [(b, "-->", a)])


class _Score:
    """The likelihood is a product over districts, so a move refits only the districts that it touches."""

    def __init__(self, moments: Moments, penalty: float) -> None:
        self._moments = moments
        self._price = penalty * math.log(moments.n_rows)
        self._districts: dict[tuple[tuple[str, Nodes, Nodes], ...], float] = {}
        self._log_variances: dict[tuple[int, ...], float] = {}
        self.regressions = 0  # a measure of the work done that does not depend on the machine

    def price_of_edge(self, a: str, b: str) -> float:
        return self._price * len(self._moments.columns[a]) * len(self._moments.columns[b])

    def dependence(self, graph: ADMG, a: str, b: str) -> float:
        """The likelihood-ratio statistic against their independence given their ancestors."""
        given = sorted(graph.ancestors([a, b]) - {a, b})
        width = len(self._moments.columns[a])
        alone = self._log_variance(self._moments.columns_of([*given, a]), width)
        with_b = self._log_variance(self._moments.columns_of([*given, b, a]), width)
        return self._moments.n_rows * (alone - with_b)

    def gain(self, old: ADMG, move: Move) -> float:
        """How much better the graph scores after the move. 0 if it is then no MAG."""
        new, (a, kind, b) = _apply(old, move), move[0]
        is_hopeless = kind == "none" and self.dependence(new, a, b) > _HOPELESS * self.price_of_edge(a, b)
        if is_hopeless or not new.is_mag():
            return 0.0
        ends = {node for a, _, b in move for node in (a, b)}
        changed = [n for n in ends if old.parents[n] != new.parents[n] or old.siblings[n] != new.siblings[n]]
        before, after = ({graph.district(node, graph.nodes) for node in changed} for graph in (old, new))
        gained = math.fsum(self._score(new, district) for district in after)
        lost = math.fsum(self._score(old, district) for district in before)
        return gained - lost - 0.5  # equivalent graphs differ by the fit's tolerance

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
        columns_of = self._moments.columns_of
        inside = columns_of(sorted(district))
        columns = inside + columns_of(sorted(graph.with_parents(district) - district))
        if len(district) == 1:
            return self._log_variance(columns[::-1], len(inside))

        def local(names: Iterable[str]) -> Integers:
            return np.array([columns.index(column) for column in columns_of(sorted(names))], dtype=np.intp)

        equations = [(local([n]), local(graph.parents[n]), local(graph.siblings[n])) for n in sorted(district)]
        covariance = self._moments.within[np.ix_(columns, columns)]
        to_errors = np.eye(len(inside), len(columns))
        omega = np.eye(len(inside))
        for variable, parents, siblings in equations:
            _regress(covariance, to_errors, omega, variable, parents, siblings[:0])

        deviance = math.inf
        for _ in range(_MAX_SWEEPS):
            for equation in equations:
                _regress(covariance, to_errors, omega, *equation)
            self.regressions += 2 * len(equations)
            misfit = np.trace(np.linalg.solve(omega, to_errors @ covariance @ to_errors.T)) - len(omega)
            previous = deviance
            deviance = float(np.linalg.slogdet(omega)[1] + misfit)
            if (previous - deviance) * self._moments.n_rows < _SETTLED:
                break
        return deviance


def _regress(
    covariance: Floats, to_errors: Floats, omega: Floats, variable: Integers, parents: Integers, siblings: Integers
) -> None:
    """Regress one variable on its parents and on what is peculiar to its siblings' errors.

    The errors are `to_errors` times the columns, and have the covariance `omega`. Both are updated in place.
    """
    block = slice(variable[0], variable[-1] + 1)
    identity = np.eye(len(covariance))
    omega[block, :] = omega[:, block] = 0
    omega[variable, variable] = 1
    inverse = np.linalg.solve(omega, identity[: len(omega), siblings]).T
    regressors = np.concatenate([identity[parents], inverse @ to_errors])
    weighted = regressors @ covariance
    coefficients = np.linalg.solve(weighted @ regressors.T, weighted[:, block])
    slopes = coefficients[: len(parents)]
    covariances = coefficients[len(parents) :]
    to_errors[block, parents] = -slopes.T
    omega[siblings, block] = covariances
    omega[block, siblings] = covariances.T
    unexplained = covariance[block, block] - coefficients.T @ weighted[:, block]
    omega[block, block] = unexplained + covariances.T @ inverse[:, siblings] @ covariances
