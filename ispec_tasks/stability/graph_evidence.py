"""What the learned graph says of each habit, and how far that can be trusted.

A graph that fits the data is found again in a quarter of the rows. One that only imitates them, as where a hidden
severity drives every column, gains and loses edges with the rows. So it counts as far as the quarters repeat it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import mean

import numpy as np

from ispec_tasks.data.cohort import Cohort, Meaning, read_name
from ispec_tasks.graph import PAG, Nodes, Pair
from ispec_tasks.graph.identification import is_invariant
from ispec_tasks.stability.graph_search import Graph, learn_graph
from ispec_tasks.stats import Integers
from ispec_tasks.study import Knowledge, Study

_N_PARTS = 4
_LEAST_ROWS = 500  # of a part; with fewer, graphs agree by missing the same edges
_MOST_CHANGED = 0.15  # of a trusted graph's edges, in a part
UNDECIDED = 0.5  # the share that is taken away from a habit that may be a sign or a cause


@dataclass(frozen=True)
class Reading:
    """Of one habit in one graph."""

    bias: float  # 1 for a sign, 0 for a cause
    reached: Nodes  # if it is a sign

    @classmethod
    def of(cls, pag: PAG, target: str, habit: Collection[str]) -> Reading:
        causes = pag.possible_ancestors([target])
        reached = pag.possible_descendants(habit, within=pag.member.nodes - causes).difference(habit)
        if causes.isdisjoint(habit):
            return cls(1.0, reached)
        is_surely_a_cause = not pag.graph.definite_part().ancestors([target]).isdisjoint(habit)
        everything = pag.member.nodes - {target, pag.site}
        return cls(0.0 if is_surely_a_cause or is_invariant(pag, target, habit, everything) else UNDECIDED, reached)


class Graphs:
    """A cohort's graph and those of its four parts, each learned when it is first needed.

    They are read with one more arrowhead than the learned graph has: the outcome causes nobody's age or sex.
    """

    def __init__(self, cohort: Cohort, study: Study, learned: Graph) -> None:
        self._cohort, self.learned = cohort, learned
        personal = [(cohort.target, name) for name in cohort.nodes if read_name(name) is Meaning.PERSON]
        self._is_told_more = bool(personal) and cohort.target not in study.knowledge.affects
        told = study.knowledge + Knowledge(cannot_cause=personal) if self._is_told_more else study.knowledge
        self._study = study.changed(knowledge=told)
        self._of_parts: list[PAG] = []

    @cached_property
    def whole(self) -> PAG:
        is_changed = self._is_told_more and self.can_be_repeated
        return self.learned.findings.to_pag(self._study.knowledge) if is_changed else self.learned.pag

    @property
    def can_be_repeated(self) -> bool:
        return self.learned.findings.is_narrow and self._patients.n_rows >= _N_PARTS * _LEAST_ROWS

    def of_parts(self) -> Iterator[PAG]:
        for part in range(_N_PARTS):
            if part == len(self._of_parts):
                self._of_parts.append(learn_graph(self._patients.take(self._parts == part), self._study).pag)
            yield self._of_parts[part]

    @cached_property
    def _patients(self) -> Cohort:
        return self._cohort.for_tests()

    @cached_property
    def _parts(self) -> Integers:
        """The rows are sorted and dealt in turn, so that their order in the table changes nothing."""
        patients = self._patients
        table = patients.frame.reset_index(drop=True)
        order = table.sort_values([patients.target, *sorted(patients.features)]).index
        return np.asarray(np.argsort(order) % _N_PARTS)


@dataclass(frozen=True, repr=False)
class GraphEvidence:
    graphs: Graphs
    target: str
    habits: Sequence[tuple[str, ...]]

    @cached_property
    def readings(self) -> dict[tuple[str, ...], Reading]:
        return {habit: Reading.of(self.graphs.whole, self.target, habit) for habit in self.habits}

    @property
    def is_consistent(self) -> bool:
        """Whether the findings fitted some causal graph with no repair."""
        return not self.graphs.learned.pag.was_repaired

    @cached_property
    def is_trusted(self) -> bool:
        """If it is consistent, and the parts find nearly the same edges."""
        if not (self.is_consistent and self.graphs.can_be_repeated):
            return False
        pairs = _linked_pairs(self.graphs.learned.pag)
        return mean(len(pairs ^ _linked_pairs(part)) for part in self.graphs.of_parts()) <= _MOST_CHANGED * len(pairs)

    def repeats_role(self, habit: tuple[str, ...]) -> bool:
        """Whether every part agrees that it is a mere sign, or that it may be more."""
        is_sign = self.readings[habit].bias == 1
        return self.graphs.can_be_repeated and all((part.bias == 1) == is_sign for part in self._read_in_parts(habit))

    def is_undisputed(self, habit: tuple[str, ...]) -> bool:
        """A part that cannot tell its role has too few rows, and disputes nothing."""
        contrary = 0.0 if self.readings[habit].bias == 1 else 1.0
        return all(part.bias != contrary for part in self._read_in_parts(habit))

    def weighed(self, habit: tuple[str, ...]) -> Reading:
        """Where its role is disputed, each graph has a vote."""
        reading = self.readings[habit]
        if self.is_undisputed(habit):
            return reading
        return replace(reading, bias=mean(vote.bias for vote in (reading, *self._read_in_parts(habit))))

    @property
    def vouches_for_ordinary_model(self) -> bool:
        """Whether every habit is a cause, and no hidden cause surely joins one to the target or to its effects."""
        definite = self.graphs.whole.graph.definite_part()
        family = [self.target, *definite.children[self.target]]
        confounded = frozenset().union(*(definite.district(name, definite.nodes) for name in family))
        return all(self.readings[habit].bias == 0 and confounded.isdisjoint(habit) for habit in self.habits)

    def _read_in_parts(self, habit: tuple[str, ...]) -> Iterator[Reading]:
        return (Reading.of(part, self.target, habit) for part in self.graphs.of_parts())


def _linked_pairs(pag: PAG) -> set[Pair]:
    """Without the site's, since fewer rows show fewer of its shifts."""
    return {pair for pair in pag.graph.pairs() if pag.site not in pair}
