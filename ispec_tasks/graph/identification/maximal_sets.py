"""The largest stable sets of features, from the graph alone and without walking the power set.

    age --> Y --> habit --> pressure

{age, habit, pressure} is not stable as an ordinary regression. Dropping the habit is not enough, since the pressure
carries it, so its descendants go with it. That leaves {age}.

Adding an ancestor of the target or of a feature never spoils a stable set, and among sets that are closed
under ancestors, every subset of a stable set is stable. So we start from all features. While a set fails,
we find a minimal core that fails, and branch on which member of the core to drop, with its descendants.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from ispec_tasks.graph import Nodes
from ispec_tasks.graph.identification.identify import is_stable
from ispec_tasks.graph.identification.invariance import find_invariant_conditional
from ispec_tasks.graph.identification.spec import Spec


@dataclass(frozen=True)
class MaximalSets:
    sets: tuple[Nodes, ...]
    complete: bool


def find_maximal_sets(spec: Spec, features: Nodes, *, budget: int, conditional: bool = False) -> MaximalSets:
    """With `conditional`, only sets whose estimand is an ordinary conditional. Tries about `budget` sets."""
    pag = spec.pag
    # An intervention cuts the paths through a mutable variable; conditioning does not.
    within = pag.member.nodes if conditional else spec.fixed

    @cache
    def holds(given: Nodes) -> bool:
        return find_invariant_conditional(spec, given) is not None if conditional else is_stable(spec, given)

    def fails_with_ancestors(names: list[str]) -> bool:
        return not holds(features & pag.possible_ancestors([spec.target, *names], within))

    order = pag.member.topological_order()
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
    grown = {_grow(start, [name for name in order if name in features], holds) for start in found}
    maximal = [given for given in grown if not any(given < other for other in grown)]
    return MaximalSets(tuple(sorted(maximal, key=lambda names: (-len(names), sorted(names)))), not waiting)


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
