"""Pooled FCI: line 1 of the paper's Algorithm 1.

    smoking --> cough <-- infection --> fever

Start with every pair joined. Cough and fever lose their edge, because they are unlinked once the infection is known.
Smoking and infection lose theirs, being unlinked from the start. Yet among patients who cough, those two *are* linked,
which happens only if both edges point into the cough. Rules then carry such arrowheads further. Wherever a hidden
common cause would explain the data as well, the mark stays a circle.
"""

from __future__ import annotations

from collections.abc import Iterable

from ispec_tasks.common import InputError, listed, require_known
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery.fci.hidden_shifts import restore_hidden_shifts
from ispec_tasks.graph.discovery.fci.possible_d_sep import thin_by_possible_d_sep
from ispec_tasks.graph.discovery.fci.skeleton import Skeleton
from ispec_tasks.graph.discovery.independence.interface import FunctionTest, IndependenceTest, PValueFunction
from ispec_tasks.graph.discovery.orientation.evidence import Evidence, evidence_from_tests
from ispec_tasks.graph.discovery.orientation.findings import Findings
from ispec_tasks.study import DiscoverySettings, Knowledge, checked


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
    is_batched = isinstance(test, IndependenceTest) and test.site_name == site and set(names) <= set(test.names)
    batched = test if isinstance(test, IndependenceTest) and is_batched else FunctionTest(test, names, site)
    evidence, notes = search_by_tests(batched, tuple(names), settings)
    return Findings(evidence, notes=(*batched.notes, *notes)).to_pag(knowledge)


def search_by_tests(
    test: IndependenceTest, nodes: tuple[str, ...], settings: DiscoverySettings
) -> tuple[Evidence, list[str]]:
    skeleton = Skeleton(test, nodes, alpha=settings.alpha, depth=settings.depth)
    skeleton.thin()
    thin_by_possible_d_sep(skeleton)
    notes = restore_hidden_shifts(skeleton, nodes)
    return evidence_from_tests(skeleton, nodes), notes + skeleton.notes()
