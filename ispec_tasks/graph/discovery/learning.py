"""Learn a PAG from a table, by whichever method the settings name."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, Note, Topic, listed
from ispec_tasks.data.cohort import EncodedCohort, encode_once
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.data.reading import as_frame, is_frame
from ispec_tasks.graph import ARROW, PAG, describe_changes, marks_of_class
from ispec_tasks.graph.discovery.fci.search import search_by_tests
from ispec_tasks.graph.discovery.independence.causal_learn import causal_learn_fci, causal_learn_test
from ispec_tasks.graph.discovery.independence.gaussian_tests import DegenerateGaussianTest, SiteAwareTest
from ispec_tasks.graph.discovery.independence.interface import IndependenceTest
from ispec_tasks.graph.discovery.independence.moments import Moments, measure_moments
from ispec_tasks.graph.discovery.independence.near_copies import UnmaskedTest, find_near_copies
from ispec_tasks.graph.discovery.independence.recording_sites import RecordingSitesTest
from ispec_tasks.graph.discovery.independence.screening import screen_columns
from ispec_tasks.graph.discovery.orientation.evidence import Evidence, evidence_from_mag
from ispec_tasks.graph.discovery.orientation.findings import Findings
from ispec_tasks.graph.discovery.orientation.repair import nearest_mag
from ispec_tasks.graph.discovery.score.search import search_by_score
from ispec_tasks.study import DiscoverySettings, Knowledge, checked

# Past these the score search is slow, and no graph is found again in a part of the rows. Each level is a column.
_MOST_NODES_TO_SCORE, _MOST_COLUMNS_TO_SCORE = 32, 64


def learn_pag(
    frame: pd.DataFrame,
    site: str | None = None,
    method: str = "fci",
    alpha: float = 0.01,
    knowledge: Knowledge | None = None,
    *,
    test: str = "site_aware",
    engine: str = "ispec",
    depth: int | None = None,
    penalty: float = 2.0,
) -> PAG:
    """Learn a causal graph over a table's columns.

    The order of rows and columns changes nothing. A missing value gets its site's mean or mode. A site that has no
    value of a column takes no part in the tests that involve it.

    Parameters
    ----------
    frame
        One row a patient. Text and pandas categories are categories, and other columns are numbers.
    site
        The column that names the hospital. Nothing causes it.
    method
        `"fci"` tests pairs of columns. `"score"` is more accurate on near-linear data, and slower on wide tables.
        `"auto"`, which a study uses, chooses between them.
    alpha
        The p-value above which two columns count as unlinked. A lower one gives fewer edges.
    knowledge
        What is known about causes. It acts on the marks only.
    test, engine, depth, penalty
        As under `discovery` in a study file.

    Returns
    -------
    PAG
        A legal graph. Its `notes` say what was set aside, bounded or repaired.

    Raises
    ------
    InputError
        If a column or a setting cannot be used, or the table is over a size limit.

    Examples
    --------
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> learn_pag(table, site="E").edges()
    ['E o-> X1', 'X1 --> X2', 'X1 <-> Y', 'X3 o-> Y', 'Y --> X2']
    """
    settings = checked(
        DiscoverySettings, method=method, alpha=alpha, test=test, engine=engine, depth=depth, penalty=penalty
    )
    tidy = _tidied(frame, site)
    knowledge = knowledge or Knowledge()
    knowledge.check(list(tidy.columns), site)
    data = encode_once(tidy, site)
    return discover(data, settings, keep_first=knowledge.causes_nothing).to_pag(knowledge)


def independence_test(frame: pd.DataFrame, site: str | None = None, name: str = "site_aware") -> IndependenceTest:
    """A test of whether two columns are still linked once others are known.

    Parameters
    ----------
    frame
        One row a patient.
    site
        The hospital's column. Every test of two other columns is then made within sites.
    name
        `site_aware`, `dg`, `fisherz`, `chisq`, `gsq` or `kci`.

    Returns
    -------
    callable
        `test(x, y, given)` gives a p-value. A small one says that they are linked.

    Raises
    ------
    InputError
        If the name is not a test, or a column cannot be used.

    Examples
    --------
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> test = independence_test(table, site="E")
    >>> test("X3", "X2") < 0.01, test("X3", "X2", ["Y", "X1"]) < 0.01
    (True, False)
    """
    tidy = _tidied(frame, site)
    data = encode_once(tidy, site)
    return _make_test(checked(DiscoverySettings, test=name), data, measure_moments(data), list(data.variables))


def _tidied(table: pd.DataFrame, site: str | None) -> pd.DataFrame:
    """Of a pandas index only the site is a variable, since the rest are ids."""
    if not is_frame(table):
        raise InputError(f"Expected a DataFrame, not {type(table).__name__}.")
    frame = as_frame(table)
    if isinstance(table, pd.DataFrame):
        frame = frame.drop(columns=[name for name in frame.columns[table.shape[1] :] if name != site])
    return tidy_frame(frame, site)


def discover(
    data: EncodedCohort,
    settings: DiscoverySettings,
    *,
    keep_first: Sequence[str] = (),
    supplied: PAG | None = None,
    effort: float = 1.0,
) -> Findings:
    """Search for edges, unless a graph is supplied. Of collinear columns, those in `keep_first` stay.

    `effort` is the share of its usual budget that the score search may spend.
    """
    moments = measure_moments(data)
    screening = screen_columns(data, moments, keep_first)
    n_columns = sum(variable.width for name, variable in data.variables.items() if name != data.site)
    is_narrow = len(data.variables) <= _MOST_NODES_TO_SCORE and n_columns <= _MOST_COLUMNS_TO_SCORE
    if supplied is not None:
        return Findings(_evidence_from_supplied(supplied, data), screening, is_narrow=is_narrow)
    nodes = tuple(name for name in data.variables if name not in screening.determined)
    test = _make_test(settings, data, moments, nodes)
    if near_copies := find_near_copies(moments, nodes):
        test = UnmaskedTest(test, near_copies, settings.alpha)
    if _is_scored(settings, is_narrow=is_narrow):
        evidence, notes = search_by_score(test, moments, nodes, settings, effort)
    elif settings.engine == "causal-learn":
        evidence, notes = _search_with_causal_learn(test, nodes, settings)
    else:
        evidence, notes = search_by_tests(test, nodes, settings)
    return Findings(evidence, screening, (*test.notes, *notes, *test.describe_masking()), is_narrow)


def _is_scored(settings: DiscoverySettings, *, is_narrow: bool) -> bool:
    """`auto` takes FCI for a wide table, and where a setting asks for something that only FCI uses throughout."""
    if settings.method != "auto":
        return settings.method == "score"
    return is_narrow and (settings.engine, settings.test) == ("ispec", "site_aware")


def _make_test(
    settings: DiscoverySettings, data: EncodedCohort, moments: Moments, nodes: Sequence[str]
) -> IndependenceTest:
    def of_some_sites(part: EncodedCohort) -> IndependenceTest:
        if settings.test in ("site_aware", "dg"):  # their quick answers need no rows
            return _named_test(settings.test, part.take(np.zeros(0, np.intp)), measure_moments(part), nodes)
        return causal_learn_test(settings.test, part, nodes)

    whole = _named_test(settings.test, data, moments, nodes)
    return RecordingSitesTest(whole, data, of_some_sites, settings.alpha) if data.absent else whole


def _named_test(name: str, data: EncodedCohort, moments: Moments, nodes: Sequence[str]) -> IndependenceTest:
    if name == "site_aware":
        return SiteAwareTest(data, moments)
    if name == "dg":
        return DegenerateGaussianTest(data, moments)
    return causal_learn_test(name, data, nodes)


def _search_with_causal_learn(
    test: IndependenceTest, nodes: tuple[str, ...], settings: DiscoverySettings
) -> tuple[Evidence, list[str]]:
    graph = causal_learn_fci(test, nodes, alpha=settings.alpha, depth=settings.depth)
    mag = nearest_mag(graph, test.site_name)
    changes = describe_changes(graph, marks_of_class(mag))
    repaired = "causal-learn's graph was repaired"
    note = Note(f"{repaired}: {'; '.join(changes)}.", Topic.REPAIRED_GRAPH, f"{repaired}.")
    return evidence_from_mag(mag, test.site_name), [note] if changes else []


def _evidence_from_supplied(pag: PAG, data: EncodedCohort) -> Evidence:
    if absent := [name for name in data.variables if name not in pag.nodes and name != data.site]:
        raise InputError(
            f"The graph has no node for {listed(absent)}. Add them to the graph, or leave them out of the features."
        )
    if unmeasured := [name for name in pag.nodes if name not in data.variables and name != pag.site]:
        raise InputError(
            f"The graph's nodes {listed(unmeasured)} are not columns. Add them, or learn the graph without them."
        )
    if data.site is not None and data.site in pag.nodes and pag.site is None:
        pag = PAG(pag.to_marked_graph(), data.site)
    return evidence_from_mag(pag.member, pag.site, tuple(pag.to_marked_graph().ends_with(ARROW)))
