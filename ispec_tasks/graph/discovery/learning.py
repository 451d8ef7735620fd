"""Learn a PAG from a table, by whichever method the settings name."""

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ispec_tasks.common import InputError, listed
from ispec_tasks.data.cohort import EncodedCohort, encode_once
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.data.reading import as_frame, is_frame
from ispec_tasks.graph import ARROW, PAG, describe_changes, marks_of_class
from ispec_tasks.graph.discovery.adjacency import AdjacencySearch
from ispec_tasks.graph.discovery.causal_learn import causal_learn_fci
from ispec_tasks.graph.discovery.fci import search_by_tests
from ispec_tasks.graph.discovery.independence import IndependenceTest, make_test
from ispec_tasks.graph.discovery.moments import measure_moments
from ispec_tasks.graph.discovery.orientation import Skeleton, nearest_mag
from ispec_tasks.graph.discovery.score_search import add_tested_edges, search_by_score
from ispec_tasks.graph.discovery.screening import describe_masking, find_near_copies, screen_columns, unmasked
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
    data = encode_once(_tidied(frame, site), site)
    settings = checked(DiscoverySettings, test=name)
    return make_test(data, measure_moments(data), list(data.variables), settings)


def _tidied(table: pd.DataFrame, site: str | None) -> pd.DataFrame:
    """Of a pandas index only the site is a variable, since the rest are ids."""
    if not is_frame(table):
        raise InputError(f"Expected a DataFrame, not {type(table).__name__}.")
    frame = as_frame(table)
    if isinstance(table, pd.DataFrame):
        frame = frame.drop(columns=[name for name in frame.columns[table.shape[1] :] if name != site])
    return tidy_frame(frame, site)


def discover(
    data: EncodedCohort, settings: DiscoverySettings, *, keep_first: Sequence[str] = (), supplied: PAG | None = None
) -> Skeleton:
    """Search for edges, unless a graph is supplied. Of collinear columns, those in `keep_first` stay."""
    moments = measure_moments(data)
    screening = screen_columns(data, moments, keep_first)
    is_narrow = len(data.variables) <= _MOST_NODES_TO_SCORE and len(moments.within) <= _MOST_COLUMNS_TO_SCORE
    if supplied is not None:
        return replace(_skeleton_of(supplied, data), screening=screening, is_narrow=is_narrow)

    nodes = [name for name in data.variables if name not in screening.determined]
    test = make_test(data, moments, nodes, settings)
    are_copies = find_near_copies(moments, nodes)
    masking: set[str] = set()
    if are_copies.any():
        test = unmasked(test, are_copies, settings.alpha, masking)
    search = AdjacencySearch(test, nodes, settings)

    # `auto` takes FCI for a wide table, and where a setting asks for something that only FCI uses throughout.
    suits_score = is_narrow and (settings.engine, settings.test) == ("ispec", "site_aware")
    if settings.method == "score" or (settings.method == "auto" and suits_score):
        skeleton = search_by_score(moments, nodes, settings.penalty)
        if data.site is not None or are_copies.any():
            # The score cannot leave out the sites that do not record a variable, so its edges are then in doubt.
            price = settings.penalty * math.log(data.n_rows)
            skeleton = add_tested_edges(skeleton, search, price, may_remove=bool(data.absent))
    elif settings.engine == "causal-learn":
        skeleton = _search_with_causal_learn(test, nodes, settings)
    else:
        skeleton = search_by_tests(search)
    notes = (*test.notes, *skeleton.notes, *describe_masking(masking))
    return replace(skeleton, screening=screening, notes=notes, is_narrow=is_narrow)


def _search_with_causal_learn(test: IndependenceTest, nodes: Sequence[str], settings: DiscoverySettings) -> Skeleton:
    graph = causal_learn_fci(test, nodes, alpha=settings.alpha, depth=settings.depth)
    mag = nearest_mag(graph, test.site)
    skeleton = Skeleton.of_mag(mag, test.site)
    if changes := describe_changes(graph, marks_of_class(mag)):
        note = f"causal-learn's graph was repaired: {'; '.join(changes)}."
        return replace(skeleton, notes=(note,), was_repaired=True)
    return skeleton


def _skeleton_of(pag: PAG, data: EncodedCohort) -> Skeleton:
    if absent := [name for name in data.variables if name not in pag.nodes and name != data.site]:
        raise InputError(
            f"The graph has no node for {listed(absent)}. Add them to the graph, or leave them out of the features."
        )
    if unmeasured := [name for name in pag.nodes if name not in data.variables and name != pag.site]:
        raise InputError(
            f"The graph's nodes {listed(unmeasured)} are not columns. Add them, or learn the graph without them."
        )
    if data.site is not None and data.site in pag.nodes and pag.site is None:
        pag = PAG(pag.graph, data.site)
    return Skeleton.of_mag(pag.member, pag.site, pag.graph.ends_with(ARROW))
