"""Shifts that the tests of the site against one variable miss, because they cancel out.

A habit can follow the outcome one way here and the other way there, and yet be equally common everywhere. Both
then lose their site edges, and the model would be called stable. What gives the shift away is that their
association differs between sites although the graph says that it cannot. The data do not say which of the two
mechanisms changed, so both get their edge back.
"""

from __future__ import annotations

import numpy as np

from ispec_tasks.common import listed
from ispec_tasks.graph.discovery.fci.skeleton import Skeleton
from ispec_tasks.graph.discovery.independence.p_values import BEYOND_CHANCE
from ispec_tasks.graph.discovery.orientation.evidence import evidence_from_tests
from ispec_tasks.graph.discovery.orientation.findings import Findings
from ispec_tasks.study import Knowledge


def restore_hidden_shifts(skeleton: Skeleton, nodes: tuple[str, ...]) -> list[str]:
    """Put such site edges back into the skeleton. Returns a note if there were any."""
    site, names = skeleton.test.site, skeleton.test.names
    if site is None:
        return []
    suspects = []
    for a, b in skeleton.pairs():
        separators = [skeleton.separators.get(frozenset((site, end))) for end in (a, b)]
        if None in separators:
            continue
        shared = {member for separator in separators for member in separator or ()} - {a, b}
        questions = [(a, sorted({b, *shared})), (b, sorted({a, *shared}))]
        # Asking both ways guards against a regression of the wrong form, which is rarely wrong in both.
        if len(shared) < skeleton.depth and all(_differs(skeleton, site, *question) for question in questions):
            suspects.append(questions)
    if not suspects:
        return []

    graph = Findings(evidence_from_tests(skeleton, nodes)).to_pag(Knowledge()).member
    restored: set[int] = set()
    for questions in suspects:
        if all(graph.is_separated(names[site], names[end], [names[i] for i in given]) for end, given in questions):
            restored.update(end for end, _ in questions)
    for node in restored:
        skeleton.restore(site, node)
    found = listed(sorted(names[node] for node in restored))
    return [f"How {found} go together differs between sites, so each was joined to the site."] if restored else []


def _differs(skeleton: Skeleton, site: int, variable: int, given: list[int]) -> bool:
    if skeleton.test.log_p_values(np.array([site]), np.array([variable]), np.array([given]))[0] > BEYOND_CHANCE:
        return False
    confirmed = skeleton.test.confirm_site_edge(variable, given)
    return confirmed is None or confirmed < BEYOND_CHANCE
