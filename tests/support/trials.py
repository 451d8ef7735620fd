"""Random trials against exact models. The tests run a few, and benchmarks/soundness.py runs many."""

from collections import Counter

import numpy as np

from ispec_tasks import Knowledge, NotIdentifiable, identify, is_invariant
from ispec_tasks.graph import ADMG
from ispec_tasks.graph.discovery import Skeleton
from ispec_tasks.graph.identification import declare_spec, search
from ispec_tasks.study import SearchSettings
from tests.support.exact import ExactModel
from tests.support.graphs import random_truth, true_knowledge


def pag_of(truth, facts=()):
    mag = ADMG.from_edges(truth.nodes, truth.directed, truth.bidirected).to_mag()
    return Skeleton.of_mag(mag, truth.site).to_pag(Knowledge(cannot_cause=facts))


def random_query(rng, truth):
    names = rng.permutation([node for node in truth.nodes if node != truth.site]).tolist()
    n_mutable = rng.integers(1, min(3, len(names) - 1) + 1)
    return names[0], names[1 : 1 + n_mutable], [name for name in names[1 + n_mutable :] if rng.random() < 0.6]


def knowledge_trials(n_queries, seed):
    """Counts of answers, and of wrong ones, on graphs that carry true knowledge."""
    rng = np.random.default_rng(seed)
    counts = Counter()
    while counts["queries"] < n_queries:
        shape = {"degree": rng.uniform(1.5, 4), "n_hidden": rng.integers(0, 4), "with_site": rng.random() < 0.4}
        truth = random_truth(rng, rng.integers(4, 9), **shape)
        pag = pag_of(truth, true_knowledge(rng, truth, rng.integers(1, 5)))
        counts["repaired"] += bool(pag.notes)
        if not pag.carries_knowledge:
            continue
        model = ExactModel(truth, rng)
        for _ in range(10):
            target, mutable, given = random_query(rng, truth)
            counts["queries"] += 1
            seen = given + [name for name in mutable if rng.random() < 0.5]
            if is_invariant(pag, target, mutable, seen):
                counts["invariant"] += 1
                counts["wrongly invariant"] += not model.is_invariant(target, mutable, seen, rng)
            try:
                estimand = identify(pag, target, mutable, given)
            except NotIdentifiable:
                continue
            counts["identified"] += 1
            counts["wrong formula"] += int(model.error(estimand, mutable, given) > 1e-9)
    return counts


def search_trials(n_problems, seed, most_nodes=10):
    """How often the search ends above the population loss of the exhaustive search."""
    rng = np.random.default_rng(seed)
    counts = Counter()
    for _ in range(n_problems):
        shape = {"degree": rng.uniform(1.5, 3.5), "n_hidden": rng.integers(0, 5), "with_site": rng.random() < 0.6}
        truth = random_truth(rng, rng.integers(5, most_nodes + 1), **shape)
        target, mutable, _ = random_query(rng, truth)
        spec = declare_spec(pag_of(truth, true_knowledge(rng, truth, rng.choice([0, 0, 2]))), target, mutable)
        model = ExactModel(truth, rng)
        ours, reference = (search(spec, model.losses, SearchSettings(strategy=s)) for s in ("graph", "exhaustive"))
        counts["problems"] += 1
        counts["candidates"] += len(ours.candidates)
        counts["exhaustive candidates"] += len(reference.candidates)
        if reference.best is not None:
            counts["solvable"] += 1
            counts["interventional"] += not reference.best.is_conditional
            counts["missed"] += ours.best is None or ours.candidates[0].loss > reference.candidates[0].loss + 1e-9
            counts["wrong formula"] += int(
                ours.best is not None and model.error(ours.best, mutable, ours.best.given) > 1e-9
            )
        if reference.best_conditional is not None:
            found, best = (model.losses([r.best_conditional] if r.best_conditional else []) for r in (ours, reference))
            counts["missed conditional"] += not found or found[0] > best[0] + 1e-9
    return counts
