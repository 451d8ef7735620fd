"""Pooled FCI: line 1 of the paper's Algorithm 1.

    smoking --> cough <-- infection --> fever

Start with every pair joined. Cough and fever lose their edge, because they are unlinked once the infection is known.
Smoking and infection lose theirs, being unlinked from the start. Yet among patients who cough, those two *are* linked,
which happens only if both edges point into the cough. Rules then carry such arrowheads further. Wherever a hidden
common cause would explain the data as well, the mark stays a circle.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ispec_tasks.common import InputError, listed, require_known
from ispec_tasks.graph import PAG, closure
from ispec_tasks.graph.discovery.adjacency import AdjacencySearch
from ispec_tasks.graph.discovery.causal_learn import PValueFunction
from ispec_tasks.graph.discovery.independence import IndependenceTest, from_function
from ispec_tasks.graph.discovery.orientation import Skeleton
from ispec_tasks.stats import Integers
from ispec_tasks.study import DiscoverySettings, Knowledge, checked

_MOST_SETS_OF_A_FUNCTION = (20_000, 20_000)  # so that an oracle gives the exact graph


def fci(
    nodes: Iterable[str],
    test: PValueFunction,
    site: str | None = None,
    alpha: float = 0.01,
    knowledge: Knowledge | None = None,
    depth: int | None = None,
) -> PAG:
    """Learn a causal graph from a test of your own.

    The cost grows exponentially with the number of a variable's neighbours.

    Parameters
    ----------
    nodes
        The variables' names.
    test
        `test(x, y, given)` returns the p-value of their being independent.
    site
        The node that nothing causes. It joins every `given`.
    alpha
        The p-value above which two variables count as unlinked.
    knowledge
        What is known about causes. It acts on the marks only.
    depth
        The most variables in one `given`, besides the site.

    Returns
    -------
    PAG
        A legal graph, even if the answers contradict one another. Its `notes` then say what was repaired.

    Raises
    ------
    InputError
        If a name is repeated or unknown, or the test returns no p-value.

    Examples
    --------
    >>> from ispec_tasks.graph.admg import ADMG
    >>> truth = ADMG.from_edges("ABC", directed=[("A", "B"), ("C", "B")])
    >>> fci("ABC", lambda x, y, given: float(truth.is_separated(x, y, given))).edges()
    ['A o-> B', 'C o-> B']
    """
    names = sorted(nodes)
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The nodes {listed(sorted(repeated))} are listed twice. List each once.")
    require_known([site] if site is not None else [], names, where="site", what="node")
    settings = checked(DiscoverySettings, alpha=alpha, depth=depth)
    knowledge = knowledge or Knowledge()
    knowledge.check(names, site)
    if isinstance(test, IndependenceTest) and test.site == site and set(names) <= set(test.names):
        search = AdjacencySearch(test, names, settings)
    else:
        search = AdjacencySearch(from_function(test, names, site), names, settings, _MOST_SETS_OF_A_FUNCTION)
    skeleton = search_by_tests(search)
    return replace(skeleton, notes=search.test.notes + skeleton.notes).to_pag(knowledge)


def search_by_tests(search: AdjacencySearch) -> Skeleton:
    """Both of FCI's rounds of tests. With hidden causes, a separating set may need more than neighbours.

        a <-> v <-- w ... b        v ... b        where ... is a chain of causes

    Holding v fixed blocks one path from a to b, and opens another through w. So w must be held too.
    """
    search.thin()
    x, y, pools = _possible_d_sep(search)
    size = 1
    while search.separate(x, y, pools, size):
        size += 1
    return search.finish()


def _possible_d_sep(search: AdjacencySearch) -> tuple[Integers, Integers, Integers]:
    """The edges that need a second round, and a pool for each.

    Two non-adjacent nodes a and b are always separated by D-SEP(a, b): those ancestors of the pair that a path
    of such ancestors, all colliders, joins to a [Spirtes 2000]. That holds from either end. It reaches beyond
    a's neighbours only through some a <-> v with v an ancestor of b, and so most edges need no test at all.
    """
    neighbours = [pool[pool >= 0].tolist() for pool in search.neighbours()]
    possible_causes = [set(pool) for pool in neighbours]
    # After a step from a to b, a path goes on only where b may be a collider.
    ways_on = {(a, b): set(pool).intersection(neighbours[b]) for a, pool in enumerate(neighbours) for b in pool}
    # These arrowheads hold even while the skeleton has spurious edges.
    for a, b, c in search.colliders(only_significant=True):
        ways_on[a, b].add(c)
        ways_on[c, b].add(a)
        possible_causes[a].discard(b)
        possible_causes[c].discard(b)

    def beyond_neighbours(a: int, b: int, of_b: frozenset[int], allowed: frozenset[int]) -> list[int]:
        """A superset of D-SEP(a, b), the likeliest members first. Empty if it can hold only neighbours of a."""
        steps = [(a, v) for v in neighbours[a] if v != b and v in of_b]
        taken: dict[int, set[int]] = defaultdict(set)
        for previous, node in steps:
            if fresh := (ways_on[previous, node] & allowed) - taken[node]:
                taken[node] |= fresh
                steps += [(node, following) for following in neighbours[node] if following in fresh]
        near = [v for v in neighbours[a] if v in allowed]
        far = [node for _, node in steps if node not in near]
        return list(dict.fromkeys(far[:1] + near + far)) if far else []

    most = search.most_sets[0].bit_length()  # so that all subsets together cost about as much as one size
    rows = []
    for a, b in search.pairs():
        if search.site in (a, b):
            continue
        of_a = closure([a], possible_causes.__getitem__, avoiding=[b])
        of_b = closure([b], possible_causes.__getitem__, avoiding=[a])
        allowed = (of_a | of_b) - {a, b}
        from_a = beyond_neighbours(a, b, of_b, allowed)
        from_b = beyond_neighbours(b, a, of_a, allowed) if from_a else []
        if members := min(from_a, from_b, key=len):
            search.cut_short[a, b] |= len(members) > most
            padding = [-1] * (most - len(members))
            rows.append([a, b, *members[:most], *padding])
    table = np.array(rows, dtype=np.intp).reshape(-1, 2 + most)
    return table[:, 0], table[:, 1], table[:, 2:]
