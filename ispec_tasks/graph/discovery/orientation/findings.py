"""From evidence and knowledge to a legal PAG.

    A o-o B o-o C    becomes    A o-> B <-o C    if A and C are unlinked until B is known

Such a B is a *collider*. Its arrowheads are the only directions that the data give outright.

Marks go in by rank: the site's arrowheads and the user's, then colliders from the most to the least certain,
then the rules. A collider that would also make a collider of a triple found to be none is skipped.

Tests on finite data often contradict one another, and the result is then the PAG of no MAG. In that case the
conflicts are resolved in a MAG, and the PAG is derived from it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ispec_tasks.common import Note, Topic, listed
from ispec_tasks.graph import (
    ADMG,
    ARROW,
    PAG,
    MarkedGraph,
    Pair,
    apply_rules,
    describe_changes,
    find_member,
    marks_of_class,
)
from ispec_tasks.graph.discovery.independence.screening import Screening
from ispec_tasks.graph.discovery.orientation.evidence import Evidence
from ispec_tasks.graph.discovery.orientation.repair import graph_obeying, nearest_mag
from ispec_tasks.study import Knowledge


@dataclass(frozen=True)
class Findings:
    """All that the data say about the graph."""

    evidence: Evidence
    screening: Screening = field(default_factory=Screening)
    notes: tuple[str, ...] = ()
    is_narrow: bool = True  # whether the table has few enough columns for a graph to be learned again cheaply

    @cached_property
    def _unaided(self) -> PAG:
        return _orient(self.evidence, Knowledge(), {}, ())

    def to_pag(self, knowledge: Knowledge) -> PAG:
        contradictions = _find_contradictions(self._unaided, knowledge) if knowledge else []
        notes = (*self.screening.notes, *self.notes, *contradictions)
        # A supplied graph already has the columns that the screening set aside.
        determined = {name: by for name, by in self.screening.determined.items() if name not in self.evidence.nodes}
        return _orient(self.evidence, knowledge, determined, notes)


def _orient(
    evidence: Evidence, knowledge: Knowledge, determined: Mapping[str, Sequence[str]], notes: Iterable[str]
) -> PAG:
    """Each `determined` column joins the graph last, as an effect of the columns that determine it."""
    nodes = (*evidence.nodes, *determined)
    site = evidence.site
    forbidden = {*knowledge.forbidden(nodes, site), *((b, a) for a, b in evidence.arrowheads)}
    forbidden.update((node, site) for node in nodes if site is not None and node != site)
    arrowheads = sorted((effect, cause) for cause, effect in forbidden)
    searched = [(a, b) for a, b in arrowheads if a not in determined and b not in determined]

    graph, skipped = _apply_evidence(evidence, searched)
    mag = find_member(graph, max_guesses=20) if knowledge or evidence.arrowheads else None
    if mag is None or (site and mag.siblings[site]) or _violations(graph.definite_part(), searched):
        mag = nearest_mag(graph, site, forbidden, evidence.colliders)
    legal = marks_of_class(mag, searched)

    notes = list(notes)
    if skipped:
        notes.append(
            f"Tests disagreed on the direction of some edges, and the less certain were set aside ({skipped})."
        )
    if changes := describe_changes(graph, legal):
        repaired = f"The findings fit no causal graph, so {len(changes)} edges were repaired"
        notes.append(Note(f"{repaired}: {'; '.join(changes)}.", Topic.REPAIRED_GRAPH, f"{repaired}."))
    if determined:
        added = [(source, name) for name, sources in determined.items() for source in sources]
        whole = graph_obeying(nodes, [*mag.directed_edges(), *added], mag.bidirected_edges(), forbidden)
        legal = marks_of_class(whole.to_mag(), arrowheads)
    return PAG(legal, site, notes)


def _find_contradictions(unaided: PAG, knowledge: Knowledge) -> list[str]:
    """Where the data alone say otherwise than the knowledge."""
    forbidden = knowledge.forbidden(unaided.nodes, unaided.site)
    graph = unaided.to_marked_graph()
    claims = [f"{a} causes {b}" for b, a in _violations(graph.definite_part(), [(b, a) for a, b in sorted(forbidden)])]
    informed = graph.copy()
    for cause, effect in forbidden:
        if informed.is_adjacent(cause, effect):
            informed.add_arrowhead(effect, cause)
    claims += [
        f"{b} causes {a} or {c}"
        for a, b, c in graph.unshielded_triples()
        if informed.is_collider(a, b, c) and not graph.is_collider(a, b, c)
    ]
    if not claims:
        return []
    text = f"The data contradict the knowledge, which was kept. Alone they suggest: {listed(claims)}."
    brief = "Some edges of the learned graph went against your knowledge, which was kept. The report lists them."
    return [Note(text, Topic.CONTRADICTED_KNOWLEDGE, brief)]


def _violations(graph: ADMG, arrowheads: Iterable[Pair]) -> list[Pair]:
    return [(a, b) for a, b in arrowheads if graph.is_ancestor(b, a)]


def _apply_evidence(evidence: Evidence, arrowheads: Iterable[Pair]) -> tuple[MarkedGraph, int]:
    graph = MarkedGraph.unoriented(evidence.nodes, evidence.pairs)
    for a, b in arrowheads:
        if graph.is_adjacent(a, b):
            graph.add_arrowhead(a, b)
    found = {*evidence.colliders, *((c, b, a) for a, b, c in evidence.colliders)}

    def conflicts(end: str, b: str) -> bool:
        return graph.marks[end][b] is not ARROW and any(
            graph.marks[other][b] is ARROW and not graph.is_adjacent(end, other) and (end, b, other) not in found
            for other in graph.marks[b]
        )

    skipped = 0
    for a, b, c in evidence.colliders:
        if conflicts(a, b) or conflicts(c, b):
            skipped += 1
        else:
            graph.add_arrowhead(a, b)
            graph.add_arrowhead(c, b)
    apply_rules(graph, lambda far, b, c: b not in evidence.separators[frozenset((far, c))])
    return graph, skipped
