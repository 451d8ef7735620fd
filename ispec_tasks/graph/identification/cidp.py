"""CIDP [Jaber 2022]: is P(Y | do(X), Z) the same function of the data in every graph that the PAG allows?

    X --> Y        X o-> Y

On the left, where X is known to share no hidden cause with Y, setting X does what seeing it does. On the right it may
or may not, and the data look the same either way, so there is no answer. CIDP takes the graph apart, piece by piece,
until only pieces of the first kind are left or it is stuck.

It is complete on plain PAGs. On a graph that carries knowledge, the cautious reading of paths in
`invariance` keeps it sound, at the price of refusing a few identifiable queries.
"""

from ispec_tasks.graph import PAG, Nodes
from ispec_tasks.graph.identification.invariance import Spec, path_of_influence, possibly_confounded_with


def is_identifiable(spec: Spec, given: Nodes) -> bool:
    pag = spec.pag
    target = spec.target
    nodes = spec.pag.member.nodes
    intervened, seen = spec.mutable, given  # X and Z
    relevant = pag.possible_ancestors(seen | {target}, within=nodes - intervened)  # D

    # 1. Where a bucket lies partly in D, its interventions must become observations.
    while split := [bucket for bucket in pag.buckets if bucket & relevant and not bucket <= relevant]:
        moved = split[0] & intervened
        intervened -= moved
        if not _rule_2(pag, moved, target, seen, intervened):
            return False
        seen |= moved
        relevant = pag.possible_ancestors(seen | {target}, within=nodes - intervened)

    # 2. Observations become interventions wherever they can.
    changed = True
    while changed:
        changed = False
        for bucket in pag.buckets:
            moved = bucket & seen
            if moved and _rule_2(pag, moved, target, seen - moved, intervened):
                seen = seen - moved
                intervened = intervened | moved
                changed = True

    # 3. Q[D] from Q[V].
    relevant = pag.possible_ancestors(seen | {target}, within=nodes - intervened)
    return _identify(pag, relevant, nodes, {})


def _rule_2(pag: PAG, moved: Nodes, target: str, seen: Nodes, intervened: Nodes) -> bool:
    """Seeing equals doing if the only open paths to the target leave by visible edges.

    An intervened node is conditioned on and has no edge into it, so it blocks every path and is left out.
    """
    within = pag.member.nodes - intervened - moved
    return not any(path_of_influence(pag, node, target, seen | {node}, within) for node in moved)


def _identify(pag: PAG, wanted: Nodes, known: Nodes, answers: dict[Nodes, bool]) -> bool:
    """Whether Q[wanted] follows from Q[known]."""
    if not wanted:
        return True
    if wanted in answers:
        return answers[wanted]
    removed = True
    while removed:
        removed = False
        for bucket in reversed(pag.buckets):
            group = bucket & known
            if group and group.isdisjoint(wanted) and _can_intervene_on(pag, group, known):
                known, removed = known - group, True
    answers[wanted] = known == wanted or _identify_by_regions(pag, wanted, known, answers)
    return answers[wanted]


def _can_intervene_on(pag: PAG, bucket: Nodes, within: Nodes) -> bool:
    """Q[T ∖ B] = Q[T] / Q[T](B | T ∖ PossDe(B)) holds unless B may be confounded with one of its effects."""
    effects = pag.possible_descendants(bucket, within) - bucket
    if not effects:
        return True
    # Only knowledge can make a node both a possible cause and a possible effect of a bucket.
    if not effects.isdisjoint(pag.possible_ancestors(bucket, within)):
        return False
    return effects.isdisjoint(possibly_confounded_with(pag, bucket, within))


def _identify_by_regions(pag: PAG, wanted: Nodes, known: Nodes, answers: dict[Nodes, bool]) -> bool:
    """Q[C] = Q[R] Q[R'] / Q[R ∩ R'], for the region R of a bucket and the region R' of the rest."""

    def region(nodes: Nodes) -> Nodes:
        confounded = possibly_confounded_with(pag, nodes, wanted)
        return wanted & frozenset().union(*(bucket for bucket in pag.buckets if bucket & confounded))

    for bucket in pag.buckets:
        first = region(bucket & wanted)
        if first and first != wanted and (second := region(wanted - first)) != wanted:
            return all(_identify(pag, part, known, answers) for part in (first, second, first & second))
    return False
