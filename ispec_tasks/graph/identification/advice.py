"""When nothing but a constant is stable: the edges responsible, and the smallest changes that would help.

Every suggestion has been tried: the graph was oriented again with it, and a predictor was found.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import yaml

from ispec_tasks.common import amount
from ispec_tasks.graph import CIRCLE, Nodes
from ispec_tasks.graph.discovery import Findings
from ispec_tasks.graph.identification.identify import blocking_edges, find_estimand
from ispec_tasks.graph.identification.maximal_sets import find_maximal_sets
from ispec_tasks.graph.identification.search import usable_features
from ispec_tasks.graph.identification.spec import Spec
from ispec_tasks.study import Knowledge

Item = TypeVar("Item")

_MAX_FACTS_TRIED = 40  # each needs a search of its own
_MAX_FACTS_ASKED = 3  # nobody would vouch for more at once
_SETS_PER_TRY = 50  # advice needs only to know that some set is stable


@dataclass(frozen=True)
class Suggestion:
    knowledge: Knowledge  # all of it, with what the study already has
    mutable: tuple[str, ...]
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
            indented = "".join(f"    {line}\n" for line in suggestion.lines.splitlines())
            parts.append(f"\n{suggestion.summary}\n{indented}".rstrip())
        return "\n".join(parts)


def advise(spec: Spec, findings: Findings, knowledge: Knowledge, *, has_constant: bool) -> Advice:
    unusable = findings.screening.unusable(spec.target, spec.mutable)

    def count_features(trial: Spec) -> int:
        """The size of the largest stable set that the graph says is informative."""
        sets = find_maximal_sets(trial, usable_features(trial, unusable), budget=_SETS_PER_TRY).sets
        estimands = filter(None, (find_estimand(trial, given) for given in sets))
        return max((len(found.given.union(found.inputs)) for found in estimands if found.inputs), default=0)

    def with_facts(facts: Sequence[Knowledge]) -> int:
        return count_features(Spec(findings.to_pag(sum(facts, knowledge)), spec.target, spec.mutable))

    def without(dropped: Sequence[str]) -> int:
        return count_features(Spec(spec.pag, spec.target, spec.mutable - set(dropped)))

    suggestions = [
        _knowledge_suggestion(spec, knowledge, facts, with_facts(facts)) for facts in _find_facts(spec, with_facts)
    ]
    if dropped := _smallest(sorted(spec.mutable), without):
        suggestions.append(_spec_suggestion(spec, knowledge, dropped, without(dropped)))

    shifts = ", ".join(sorted(spec.mutable))
    if not without(sorted(spec.mutable)):
        return Advice(f"The graph joins '{spec.target}' to no feature, so it expects none to predict it.", (), ())
    subject = "Only a constant prediction" if has_constant else "No predictor"
    headline = f"{subject} of '{spec.target}' is provably stable to shifts in {shifts}."
    features = usable_features(spec, unusable)
    given: Nodes = features if has_constant else features & spec.pag.possible_ancestors([spec.target], spec.fixed)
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
    for cause in [*sorted(spec.mutable), *sorted(pag.possible_ancestors([spec.target]) - spec.mutable - {pag.site})]:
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


def _knowledge_suggestion(spec: Spec, known: Knowledge, facts: list[Knowledge], n_features: int) -> Suggestion:
    added = sum(facts, Knowledge())
    whole = known + added
    section = {
        "causes_nothing": list(whole.causes_nothing),
        "cannot_cause": [list(pair) for pair in whole.cannot_cause],
        "tiers": [list(tier) for tier in whole.tiers],
        "affects": {habit: list(effects) for habit, effects in whole.affects.items()},
    }
    lines = ["knowledge:", *(f"  {key}: {_inline(value)}" for key, value in section.items() if value)]
    said, features = " and that ".join(added.sentences()), amount(n_features, "feature")
    summary = (
        f"If you know that {said}, a stable model can use {features}. "
        "The guarantee will rest on this, so add it only if it is true:"
    )
    return Suggestion(whole, tuple(sorted(spec.mutable)), summary, "\n".join(lines))


def _spec_suggestion(spec: Spec, known: Knowledge, dropped: list[str], n_features: int) -> Suggestion:
    kept = sorted(spec.mutable - set(dropped))
    features = amount(n_features, "feature")
    summary = f"If you give up protection against shifts in {', '.join(dropped)}, a model can use {features}:"
    return Suggestion(known, tuple(kept), summary, f"mutable: {_inline(kept)}")


def _inline(value: object) -> str:
    return yaml.safe_dump(value, default_flow_style=True, allow_unicode=True, width=10_000).strip()
