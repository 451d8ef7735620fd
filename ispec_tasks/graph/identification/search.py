"""Choose the stable estimand with the lowest validation loss (lines 3 to 11 of Algorithm 1).

The maximal stable sets come from the graph. Their subsets matter only when the estimand is interventional,
or could become so: a conditional is already the best use of its inputs. Up to eight features, every subset
with a different estimand is tried. Past that, features are dropped one at a time while the loss falls.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, islice

from ispec_tasks.graph import Nodes
from ispec_tasks.graph.identification.estimand import Estimand
from ispec_tasks.graph.identification.identify import blocking_edges, find_estimand, is_stable, keep_given_features
from ispec_tasks.graph.identification.invariance import Spec, find_invariant_conditional
from ispec_tasks.study import SearchSettings

Losses = Callable[[Sequence[Estimand]], Sequence[float]]  # infinite for one that was too dear to score

_SMALL = 8  # features, whose 256 subsets can all be tried
_WORTHWHILE = 1e-3  # the relative fall in loss that justifies another round of dropping


@dataclass(frozen=True)
class Candidate:
    estimand: Estimand
    loss: float


@dataclass(frozen=True)
class SearchResult:
    """`candidates` run from the best down, and are empty when nothing is stable."""

    candidates: tuple[Candidate, ...]
    left_out: Mapping[str, str]
    stopped_at_budget: bool = False

    @property
    def best(self) -> Estimand | None:
        return self.candidates[0].estimand if self.candidates else None

    @property
    def best_conditional(self) -> Estimand | None:
        return next((found.estimand for found in self.candidates if found.estimand.is_conditional), None)


def usable_features(spec: Spec, unusable: Iterable[str] = ()) -> Nodes:
    return spec.fixed - {spec.target, spec.pag.site, *unusable}


def search(
    spec: Spec, losses: Losses, settings: SearchSettings, unusable: Mapping[str, str] | None = None
) -> SearchResult:
    """`unusable` names features to leave out in any case, with the reasons."""
    unusable = unusable or {}
    features = usable_features(spec, unusable)
    trials = _Trials(spec, losses, settings.budget)
    if settings.strategy == "exhaustive":
        sizes = range(len(features), -1, -1)
        trials.run(frozenset(subset) for size in sizes for subset in combinations(sorted(features), size))
    else:
        trials.run_from_maximal_sets(features)
    candidates = trials.ranked()
    left_out = _explain_left_out(spec, candidates[0].estimand, features, unusable) if candidates else {}
    return SearchResult(candidates, left_out, trials.stopped)


class _Trials:
    """The sets tried so far. Sets with equal estimands are scored once."""

    def __init__(self, spec: Spec, losses: Losses, budget: int) -> None:
        self._spec = spec
        self._score = losses
        self._budget = budget
        self._simplified: dict[Nodes, Estimand | None] = {}
        self._fitted: dict[Nodes, Estimand] = {}
        self._losses: dict[Estimand, float] = {}
        self.stopped = False

    def run(self, sets: Iterable[Nodes]) -> list[Nodes]:
        """Try the sets that are new, and return them."""
        room = self._budget - len(self._simplified)
        fresh = list(islice((given for given in sets if given not in self._simplified), room + 1))
        self.stopped |= len(fresh) > room
        fresh = fresh[:room]
        for given in fresh:
            self._simplified[given] = estimand = find_estimand(self._spec, given)
            if estimand is not None:
                self._fitted[given] = keep_given_features(estimand, self._spec.pag)
        unscored = [estimand for estimand in dict.fromkeys(self._fitted.values()) if estimand not in self._losses]
        if unscored:
            self._losses.update(zip(unscored, self._score(unscored), strict=True))
        return fresh

    def _loss(self, given: Nodes) -> float:
        return self._losses[self._fitted[given]] if given in self._fitted else math.inf

    def ranked(self) -> tuple[Candidate, ...]:
        # Ties go to the estimand with more features, then to the simpler one.
        def rank(estimand: Estimand) -> tuple[float, int, int]:
            return float(f"{self._losses[estimand]:.10g}"), -len(estimand.inputs), len(estimand.formula.powers)

        scored = [estimand for estimand, loss in self._losses.items() if loss < math.inf]
        return tuple(Candidate(estimand, self._losses[estimand]) for estimand in sorted(scored, key=rank))

    def run_from_maximal_sets(self, features: Nodes) -> None:
        starts: list[Nodes] = []
        for conditional in (False, True):
            sets, is_complete = find_maximal_sets(self._spec, features, budget=self._budget, conditional=conditional)
            self.stopped |= not is_complete
            starts += sets
        starts = self.run(dict.fromkeys(starts))

        level = [given for given in starts if len(given) <= _SMALL]
        while level:
            level = self.run(dict.fromkeys(subset for given in level for subset in self._useful_subsets(given)))

        leader = min((given for given in starts if len(given) > _SMALL), key=self._loss, default=None)
        while leader is not None:
            best = min(self.run(self._useful_subsets(leader)), key=self._loss, default=None)
            improved = best is not None and self._loss(best) < self._loss(leader) * (1 - _WORTHWHILE)
            leader = best if improved else None

    def _useful_subsets(self, given: Nodes) -> list[Nodes]:
        """The set less one feature, for each feature whose absence could give a better estimand."""
        spec = self._spec
        estimand = self._simplified[given]
        if estimand is None:
            return [given - {name} for name in sorted(given)]
        if estimand.is_conditional:
            graph = spec.pag.member
            inputs = frozenset(estimand.inputs)
            available = given | (spec.mutable & graph.ancestors(given | {spec.target}))
            if graph.connected_to(spec.target, inputs).isdisjoint(available - inputs):
                return []
        return [given - {name} for name in estimand.inputs if name in given]


def _explain_left_out(spec: Spec, best: Estimand, features: Nodes, unusable: Mapping[str, str]) -> dict[str, str]:
    reasons = {}
    for name in sorted((features | spec.mutable | set(unusable)) - set(best.inputs)):
        if name in spec.mutable:
            reasons[name] = "It is mutable, and the estimand does not need it."
        elif name in unusable:
            reasons[name] = unusable[name]
        elif name in best.given:
            reasons[name] = f"It tells about {spec.target} only through a mutable variable."
        elif is_stable(spec, best.given | {name}):
            reasons[name] = "It is stable, but did not lower the validation loss."
        else:
            edges = ", ".join(blocking_edges(spec, best.given | {name}))
            reasons[name] = f"With it, a shift could reach the prediction along {edges}."
    return reasons


def find_maximal_sets(
    spec: Spec, features: Nodes, *, budget: int, conditional: bool = False
) -> tuple[list[Nodes], bool]:
    """The largest stable sets of features, and whether `budget` tries sufficed to find them all.

    Adding an ancestor of the target or of a feature never spoils a stable set, and among sets that are closed
    under ancestors, every subset of a stable set is stable. So we start from all features. While a set fails,
    we find a minimal core that fails, and branch on which member of the core to drop, with its descendants.
    With `conditional`, only sets whose estimand is an ordinary conditional count.
    """
    pag = spec.pag
    # An intervention cuts the paths through a mutable variable; conditioning does not.
    within = pag.member.nodes if conditional else spec.fixed

    @cache
    def holds(given: Nodes) -> bool:
        return find_invariant_conditional(spec, given) is not None if conditional else is_stable(spec, given)

    def fails_with_ancestors(names: list[str]) -> bool:
        return not holds(features & pag.possible_ancestors([spec.target, *names], within))

    order = [name for name in pag.member.order if name in features]
    found: list[Nodes] = []
    cores: list[list[str]] = []
    waiting = {features}
    for _ in range(budget):
        if not waiting:
            break
        given = max(waiting, key=lambda names: (len(names), sorted(names)))
        waiting.remove(given)
        if any(given <= stable for stable in found):
            continue
        core = next((core for core in cores if given.issuperset(core)), None)
        if core is None:
            if holds(given):
                found.append(given)
                continue
            core = _minimal_core([name for name in order if name in given], fails_with_ancestors)
            cores.append(core)
        waiting.update(given - pag.possible_descendants([name], within) for name in core)

    # Circles and knowledge can bend the two facts above, so single features get a second chance.
    if not found and holds(frozenset()):
        found.append(frozenset())
    grown = {_grow(start, order, holds) for start in found}
    maximal = [given for given in grown if not any(given < other for other in grown)]
    return sorted(maximal, key=lambda names: (-len(names), sorted(names))), not waiting


def _minimal_core(names: list[str], fails: Callable[[list[str]], bool]) -> list[str]:
    """Each member is the end of the shortest prefix that still fails, found by bisection."""
    core: list[str] = []
    remaining = len(names)
    while remaining and not fails(core):
        remaining = bisect_left(range(remaining), True, key=lambda length: fails([*core, *names[:length]])) - 1
        core.append(names[remaining])
    return core


def _grow(given: Nodes, names: list[str], holds: Callable[[Nodes], bool]) -> Nodes:
    for name in names:
        if holds(given | {name}):
            given |= {name}
    return given
