"""The score method: order search, then MAG refinement, then the site's edges.

    site --> dose --> pressure <-- age

Within each site the last two edges show, and the score finds them. The first shows only between sites.

The first two steps use the covariance within sites, which is the graph given the site. That covariance
shows neither the site's edges nor an association whose sign differs between sites, so both are found by
the site-aware test. So are the edges that the score gives to only one of two near copies.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ispec_tasks.graph import ADMG
from ispec_tasks.graph.discovery.fci.hidden_shifts import restore_hidden_shifts
from ispec_tasks.graph.discovery.fci.skeleton import Skeleton
from ispec_tasks.graph.discovery.independence.interface import IndependenceTest
from ispec_tasks.graph.discovery.independence.moments import Moments
from ispec_tasks.graph.discovery.independence.p_values import log_chi_square_tail
from ispec_tasks.graph.discovery.orientation.evidence import Evidence, evidence_from_mag, evidence_from_tests
from ispec_tasks.graph.discovery.score.mag_refinement import refine
from ispec_tasks.graph.discovery.score.mag_score import MagScore
from ispec_tasks.graph.discovery.score.order_search import search_orders_within
from ispec_tasks.study import DiscoverySettings


def search_by_score(
    test: IndependenceTest, moments: Moments, nodes: tuple[str, ...], settings: DiscoverySettings, effort: float = 1.0
) -> tuple[Evidence, list[str]]:
    names = moments.names
    measured = [name for name in nodes if name != test.site_name]
    parents, notes = search_orders_within(moments, list(map(names.index, measured)), settings.penalty, effort)
    dag = ADMG.from_edges(measured, [(names[cause], names[node]) for node in parents for cause in parents[node]])
    mag, refinement_notes = refine(dag, MagScore(moments, settings.penalty), effort)
    notes += refinement_notes
    scored = evidence_from_mag(mag, site=None)
    if test.site is None and not test.sees_masked_edges:
        return scored, notes

    skeleton = Skeleton(test, nodes, alpha=settings.alpha, depth=settings.depth)
    # To add an edge that the score left out, a test must be as convincing as the score would have to be.
    convincing = log_chi_square_tail(settings.penalty * math.log(moments.n_rows), 1)
    for pair, separator in scored.separators.items():
        a, b = sorted(map(names.index, pair))
        given = sorted(map(names.index, separator))
        if test.log_p_values(np.array([a]), np.array([b]), np.array([given], dtype=np.intp))[0] > convincing:
            skeleton.remove(a, b, given)
    removable = skeleton.adjacent.copy()
    for edge in () if test.lacks_sites else scored.pairs:
        a, b = map(names.index, edge)
        removable[a, b] = removable[b, a] = False
    skeleton.thin(removable)
    notes += restore_hidden_shifts(skeleton, nodes)

    tested = evidence_from_tests(skeleton, nodes)
    scored_pairs = {frozenset(pair) for pair in scored.pairs}
    tested_pairs = {frozenset(pair) for pair in tested.pairs}
    colliders = [
        (a, b, c)
        for a, b, c in scored.colliders
        if frozenset((a, c)) not in tested_pairs and {frozenset((a, b)), frozenset((b, c))} <= tested_pairs
    ]
    colliders += [
        (a, b, c) for a, b, c in tested.colliders if not {frozenset((a, b)), frozenset((b, c))} <= scored_pairs
    ]
    return replace(tested, colliders=tuple(colliders)), notes + skeleton.notes()
