"""Pooled FCI: line 1 of the paper's Algorithm 1.

>>> from ispec_tasks.graph.admg import ADMG
>>> truth = ADMG.from_edges("ABC", directed=[("A", "B"), ("C", "B")])
>>> fci("ABC", lambda x, y, given: float(truth.is_separated(x, y, given))).edges()
['A o-> B', 'C o-> B']
"""

from __future__ import annotations

from collections.abc import Iterable

from ispec_tasks.common.errors import InputError, listed, require_known
from ispec_tasks.discovery.fci.hidden_shifts import restore_hidden_shifts
from ispec_tasks.discovery.fci.possible_d_sep import thin_by_possible_d_sep
from ispec_tasks.discovery.fci.skeleton import Skeleton
from ispec_tasks.discovery.independence.interface import FunctionTest, IndependenceTest, PValueFunction
from ispec_tasks.discovery.orientation.evidence import Evidence, evidence_from_tests
from ispec_tasks.discovery.orientation.findings import Findings
from ispec_tasks.graph.pag import PAG
from ispec_tasks.study.checking import checked
from ispec_tasks.study.knowledge import Knowledge
from ispec_tasks.study.schema import DiscoverySettings

__all__ = ["fci", "search_by_tests"]


def fci(
    nodes: Iterable[str],
    test: PValueFunction,
    site: str | None = None,
    alpha: float = 0.01,
    knowledge: Knowledge | None = None,
    depth: int | None = None,
) -> PAG:
    """Learn a PAG from `test(x, y, given)`, which returns a p-value.

    The site joins every conditioning set, and `depth` bounds the number of other variables in one. The cost
    grows exponentially with the number of neighbours. The result is always legal; see its `notes`.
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
