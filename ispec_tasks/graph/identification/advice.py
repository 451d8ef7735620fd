"""When nothing but a constant is stable: the edges responsible, and the smallest changes that would help.

Every suggestion has been tried: the graph was oriented again with it, and a predictor was found.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from textwrap import indent
from typing import TypeVar

import yaml

from ispec_tasks.common import amount
from ispec_tasks.graph import CIRCLE
from ispec_tasks.graph.discovery import Skeleton
from ispec_tasks.graph.identification.identify import blocking_edges, find_estimand
from ispec_tasks.graph.identification.invariance import Spec
from ispec_tasks.graph.identification.search import find_maximal_sets, usable_features
from ispec_tasks.study import Knowledge

Item = TypeVar("Item")

_MAX_FACTS_TRIED = 40  # each needs a search of its own
_MAX_FACTS_ASKED = 3  # nobody would vouch for more at once
_SETS_PER_TRY = 50  # advice needs only to know that some set is stable


@dataclass(frozen=True)
class Suggestion:
    summary: str
    lines: str  # for the study file


@dataclass(frozen=True)
class Advice:
    headline: str
    edges: tuple[str, ...]
    suggestions: tuple[Suggestion, ...]

    def __str__(self) -> str:
        parts = [self.headline]
        if self.edges:
            parts.append(f"The edges responsible: {', '.join(self.edges)}.")
        for suggestion in self.suggestions:
            parts += ["", suggestion.summary, indent(suggestion.lines, "    ")]
        return "\n".join(parts)


def advise(spec: Spec, skeleton: Skeleton, knowledge: Knowledge, *, has_constant: bool) -> Advice:
    """`has_constant` says whether at least a constant prediction is stable."""
    pag = spec.pag
    target = spec.target
    mutable = sorted(spec.mutable)
    unusable = skeleton.screening.unusable(target, mutable)

    def count_features(trial: Spec) -> int:
        """The size of the largest stable set that the graph says is informative."""
        sets, _ = find_maximal_sets(trial, usable_features(trial, unusable), budget=_SETS_PER_TRY)
        estimands = filter(None, (find_estimand(trial, given) for given in sets))
        return max((len(found.given.union(found.inputs)) for found in estimands if found.inputs), default=0)

    def with_facts(facts: Sequence[Knowledge]) -> int:
        return count_features(Spec(skeleton.to_pag(sum(facts, knowledge)), target, spec.mutable))

    def without(dropped: Sequence[str]) -> int:
        return count_features(Spec(pag, target, spec.mutable - set(dropped)))

    if not without(mutable):
        return Advice(f"The graph joins '{target}' to no feature, so it expects none to predict it.", (), ())
    suggestions = [_suggest_facts(knowledge, facts, with_facts(facts)) for facts in _find_facts(spec, with_facts)]
    if dropped := _smallest(mutable, without):
        usable = amount(without(dropped), "feature")
        summary = f"If you give up protection against shifts in {', '.join(dropped)}, a model can use {usable}:"
        suggestions.append(Suggestion(summary, f"mutable: {_inline(sorted(spec.mutable - set(dropped)))}"))

    subject = "Only a constant prediction" if has_constant else "No predictor"
    headline = f"{subject} of '{target}' is provably stable to shifts in {', '.join(mutable)}."
    given = usable_features(spec, unusable)
    if not has_constant:
        given &= pag.possible_ancestors([target], spec.fixed)
    return Advice(headline, tuple(blocking_edges(spec, given)), tuple(suggestions))


def _find_facts(spec: Spec, with_facts: Callable[[Sequence[Knowledge]], int]) -> list[list[Knowledge]]:
    """The best single facts of each kind. Failing that, the fewest that work together."""
    inert = [Knowledge(causes_nothing=[name]) for name in sorted(spec.mutable) if spec.pag.possible_children[name]]
    found = []
    for facts in (list(_single_arrowheads(spec))[:_MAX_FACTS_TRIED], inert[:_MAX_FACTS_TRIED]):
        counts = [with_facts([fact]) for fact in facts]
        if any(counts):
            found.append([facts[counts.index(max(counts))]])
    if not found and 0 < len(together := _smallest(inert, with_facts)) <= _MAX_FACTS_ASKED:
        found.append(together)
    return found


def _single_arrowheads(spec: Spec) -> Iterator[Knowledge]:
    """One fact for each circle: those at mutable variables first, then those at the target's possible causes."""
    pag = spec.pag
    causes = pag.possible_ancestors([spec.target]) - spec.mutable - {pag.site}
    for cause in [*sorted(spec.mutable), *sorted(causes)]:
        for effect in sorted(pag.marks[cause], key=lambda name: name != spec.target):
            if pag.marks[effect][cause] is CIRCLE:
                yield Knowledge(cannot_cause=[(cause, effect)])


def _smallest(changes: list[Item], works: Callable[[Sequence[Item]], int]) -> list[Item]:
    """A minimal subset of the changes that works. Empty if even all of them do not."""
    if not changes or not works(changes):
        return []
    for change in list(changes):
        fewer = [other for other in changes if other != change]
        if fewer and works(fewer):
            changes = fewer
    return changes


def _suggest_facts(known: Knowledge, facts: list[Knowledge], n_features: int) -> Suggestion:
    added = sum(facts, Knowledge())
    section = asdict(known + added)
    lines = ["knowledge:", *(f"  {key}: {_inline(value)}" for key, value in section.items() if value)]
    said = " and that ".join(added.sentences())
    features = amount(n_features, "feature")
    summary = (
        f"If you know that {said}, a stable model can use {features}. "
        "The guarantee will rest on this, so add it only if it is true:"
    )
    return Suggestion(summary, "\n".join(lines))


def _inline(value: object) -> str:
    return yaml.safe_dump(value, default_flow_style=True, allow_unicode=True, width=10_000).strip()
