"""The estimands that enter the contest, and where each came from."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import StrEnum

from ispec_tasks.cohort.features.families import Families, members_of
from ispec_tasks.graph.admg import Nodes
from ispec_tasks.identification.adjustment import adjust_for
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.identification.formula import Conditional, Sum
from ispec_tasks.stability.reach import CLEARED, Reach

__all__ = ["Proposal", "Source", "propose_from_reach"]

_CHANCES = (CLEARED, 0.3, 0.5, 0.7)  # a column under each of these is taken for unmoved, from cautious to bold
_LONGEST_CHAIN = 8  # a factor for each reached column extrapolates better than a ratio, but needs a fit or two each


class Source(StrEnum):
    FCI = "FCI's graph"
    SCORE = "the score search's graph"
    SUPPLIED = "your graph"
    GIVEN = "your features"
    KNOWLEDGE = "your knowledge"
    REACH = "what the habits reach"


@dataclass(frozen=True)
class Proposal:
    estimand: Estimand
    source: Source

    @property
    def prior_inputs(self) -> Nodes:
        """What the outcome's own factor is given. In a ratio, that is the least of the three."""
        target, formula = self.estimand.target, self.estimand.formula
        own = [
            term.given
            for term, power in formula.powers
            if isinstance(term, Conditional) and term.variable == target and power > 0
        ]
        return min(own, key=len, default=frozenset())

    @property
    def sums(self) -> list[Sum]:
        return [term for term, _ in self.estimand.formula.powers if isinstance(term, Sum)]

    @property
    def is_ratio(self) -> bool:
        return any(power < 0 for _, power in self.estimand.formula.powers)

    @property
    def kept(self) -> Nodes:
        """The habits that it takes for causes of the outcome: ordinary inputs, or the causes that a sum adjusts."""
        return self.prior_inputs.union(*(term.free for term in self.sums)) & self.estimand.mutable


def propose_from_reach(
    target: str, habits: Collection[str], reach: Reach, source: Source, families: Families, *, can_adjust: bool
) -> Iterator[Proposal]:
    """Adjust for the reached columns or drop them, with those in doubt on either side or dropped."""
    features = frozenset(reach.chances)
    splits = [(reach.below(chance), features - reach.below(chance)) for chance in _CHANCES]
    splits += [(reach.below(chance), features - reach.below(0.7)) for chance in _CHANCES[:-1]]
    for unmoved, reached in dict.fromkeys(splits):
        yield Proposal(adjust_for(target, habits, unmoved), source)
        if can_adjust and reached:
            if len(members_of(reached, families)) <= _LONGEST_CHAIN:
                yield Proposal(adjust_for(target, habits, unmoved, reached), source)
            yield Proposal(adjust_for(target, habits, unmoved, reached, as_ratio=True), source)
