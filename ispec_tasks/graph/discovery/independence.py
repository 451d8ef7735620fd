"""Are two variables linked once others are known? The test that a search asks, made as the settings say.

Nothing causes the site, so it can join every separating set, and does: a question about two other variables is
always asked given the site. A question about the site has the site as `x`.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations

import numpy as np

from ispec_tasks.common import Heartbeat, InputError, listed, require_known
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph.discovery.causal_learn import PValueFunction, causal_learn_test
from ispec_tasks.graph.discovery.confirmation import MOST_ROWS, Confirmation
from ispec_tasks.graph.discovery.gaussian_tests import gaussian_test
from ispec_tasks.graph.discovery.moments import Moments, measure_moments
from ispec_tasks.stats import Floats, Integers, Mask
from ispec_tasks.study import DiscoverySettings

# Sites that record the same variables are a group, and each set of groups needs a separate test. If those could be
# too many, the smallest groups join the one most like them. Edges are still confirmed on exactly the right rows.
_MOST_GROUPS, _MOST_KINDS_OF_VARIABLE, _BITS = 6, 8, 62
_UNANSWERED = math.log(1e-300)


def _trust_screen(x: str, y: str, given: Sequence[str]) -> None:
    return None


@dataclass(frozen=True, repr=False)
class IndependenceTest:
    """Both functions take (x, y, given) and give log p-values.

    `screen` answers many questions at once, about positions in `names`. `confirm` is a slower and stricter test
    of one question, by name. It gives None where the screen can be trusted.
    """

    names: tuple[str, ...]
    site: str | None
    screen: Callable[[Integers, Integers, Integers], Floats]
    confirm: Callable[[str, str, Sequence[str]], float | None] = _trust_screen
    notes: tuple[str, ...] = ()

    def screen_each(self, questions: Sequence[Sequence[int]]) -> Floats:
        """For questions (x, y, *given) of any lengths."""
        lengths = np.array([len(question) for question in questions])
        answers = np.zeros(len(questions))
        for length in np.unique(lengths):
            rows = np.flatnonzero(lengths == length)
            batch = np.array([questions[row] for row in rows.tolist()])
            answers[rows] = self.screen(batch[:, 0], batch[:, 1], batch[:, 2:])
        return answers

    def screen_one(self, x: str, y: str, given: Sequence[str]) -> float:
        question = [self.names.index(name) for name in (x, y, *given)]
        return float(self.screen_each([question])[0])

    def __call__(self, x: str, y: str, given: Iterable[str] = ()) -> float:
        """One p-value, by name."""
        given = list(given)
        require_known([x, y, *given], self.names, where="The test")
        if y == self.site:
            x, y = y, x
        others = [name for name in self.names if name in given and name != self.site]
        log_p = self.screen_one(x, y, others)
        confirmed = self.confirm(x, y, others)
        return float(np.exp(log_p if confirmed is None else max(log_p, confirmed)))


def make_test(
    data: EncodedCohort, moments: Moments, nodes: Sequence[str], settings: DiscoverySettings
) -> IndependenceTest:
    """`nodes` are the variables that will be asked about."""

    def test_of(rows: EncodedCohort) -> IndependenceTest:
        if settings.test in ("site_aware", "dg"):
            measured = moments if rows is data else measure_moments(rows)
            screen = partial(gaussian_test, measured, site_aware=settings.test == "site_aware")
            return IndependenceTest(tuple(rows.variables), data.site, screen)
        function, notes = causal_learn_test(settings.test, rows, nodes)
        return replace(from_function(function, list(rows.variables), data.site), notes=tuple(notes))

    test = test_of(data)
    if settings.test == "site_aware":
        is_sampled = data.site is not None and data.n_rows > MOST_ROWS
        note = f"Site edges are confirmed on a subsample of about {MOST_ROWS:,} rows."
        test = replace(test, confirm=Confirmation(data), notes=(note,) if is_sampled else ())
    return _at_recording_sites(test, data, test_of, settings) if data.absent else test


def from_function(function: PValueFunction, names: Sequence[str], site: str | None) -> IndependenceTest:
    """It asks one question at a time, and never the same one twice."""
    heartbeat = Heartbeat()

    @cache
    def ask(x: int, y: int, *others: int) -> float:
        pair = (names[x], names[y])
        given = [names[other] for other in others]
        if site is not None and site not in pair:
            given.append(site)
        p_value = float(function(*pair, given))
        if not -1e-9 <= p_value <= 1 + 1e-9:
            raise InputError(f"The test returned {p_value} for {(*pair, given)}. It must return a p-value from 0 to 1.")
        heartbeat(f"{ask.cache_info().currsize + 1:,} independence tests done")
        return max(p_value, 1e-300)

    def screen(x: Integers, y: Integers, given: Integers) -> Floats:
        questions = np.column_stack([np.minimum(x, y), np.maximum(x, y), np.sort(given)])
        return np.log([ask(*question) for question in questions.tolist()])

    return IndependenceTest(tuple(names), site, screen)


def _at_recording_sites(
    whole: IndependenceTest,
    data: EncodedCohort,
    test_of: Callable[[EncodedCohort], IndependenceTest],
    settings: DiscoverySettings,
) -> IndependenceTest:
    """Ask each question only of the sites that record all its variables. `test_of` makes a screen of some rows.

    Where no site does, nothing separates the pair: an edge too many costs accuracy, but one too few could make a
    model seem stable.
    """
    log_alpha = math.log(settings.alpha)
    site = whole.names.index(str(data.site))
    records = np.array([data.sites_recording([name]) for name in whole.names])
    group_of_site, by_group = _group_by_records(records, np.bincount(data.site_codes))
    groups_of = by_group @ (1 << np.arange(by_group.shape[1]))  # for each variable, as bits

    @cache
    def test_in(groups: int) -> IndependenceTest:
        rows = ((groups >> group_of_site) & 1 == 1)[data.site_codes]
        return whole if rows.all() else test_of(replace(data.take(rows), absent={}))

    def screen(x: Integers, y: Integers, given: Integers) -> Floats:
        of_pair = groups_of[x] & groups_of[y]
        groups = of_pair & np.bitwise_and.reduce(groups_of[given], axis=1)
        answers = np.full(len(x), _UNANSWERED)
        for bits in np.unique(groups[groups > 0]).tolist():
            test = test_in(bits)
            rows = np.flatnonzero(groups == bits)
            answers[rows] = test.screen(x[rows], y[rows], given[rows])
            # A difference that these sites do not show to begin with is not explained by what is given.
            rows = rows[(x[rows] == site) & (of_pair[rows] != bits) & (answers[rows] > log_alpha)]
            is_unseen = test.screen(x[rows], y[rows], given[rows, :0]) > log_alpha
            answers[rows[is_unseen]] = _UNANSWERED
        return answers

    def confirm(x: str, y: str, given: Sequence[str]) -> float | None:
        sites = data.sites_recording([x, y, *given])
        of_y = data.sites_recording([y])
        if (sites == records[site]).all():
            return whole.confirm(x, y, given)
        if x == data.site and sites.sum() < 2:  # alpha itself neither removes an edge nor restores one
            return log_alpha if of_y.sum() > 1 else 0.0
        if settings.test != "site_aware" or not sites.any():
            return None

        part = data.where_recorded([x, y, *given])
        on_part = Confirmation(part)
        confirmed = on_part(x, y, given)
        if confirmed is None:
            return test_of(part).screen_one(x, y, given)
        is_unseen = x == data.site and (sites != of_y).any() and on_part.of_site(y, []) > log_alpha
        return min(confirmed, log_alpha) if is_unseen else confirmed

    return replace(whole, screen=screen, confirm=confirm, notes=(*whole.notes, *_describe_absences(data)))


def _describe_absences(data: EncodedCohort) -> Iterator[str]:
    partly = {name: data.sites_recording([name]) for name in sorted(data.absent)}
    yield f"{listed(partly)}: not recorded at every site, so only the other sites inform their edges."
    if apart := [f"{a} – {b}" for a, b in combinations(partly, 2) if not (partly[a] & partly[b]).any()]:
        yield (
            f"The graph cannot tell whether these are linked, since they are never recorded together: "
            f"{listed(apart, most=6)}. Each pair is left joined, which assumes nothing."
        )
    if alone := [name for name, sites in partly.items() if sites.sum() == 1]:
        yield f"{listed(alone)}: recorded at one site, so the graph cannot tell whether they shift."


def _group_by_records(records: Mask, rows: Integers) -> tuple[Integers, Mask]:
    """Each site's group, and for each variable the groups in which most rows are from sites that record it."""
    records = records[:, : len(rows)]
    patterns, of_site = np.unique(records.T, axis=0, return_inverse=True)
    sizes = np.bincount(of_site, rows)
    n_groups = _BITS if len(np.unique(records, axis=0)) <= _MOST_KINDS_OF_VARIABLE else _MOST_GROUPS
    largest = patterns[np.argsort(-sizes, kind="stable")[: min(n_groups, np.count_nonzero(sizes))]]

    groups = (records.T[:, None] != largest).sum(axis=2).argmin(axis=1)
    rows_by_group = (groups[:, None] == np.arange(len(largest))) * rows[:, None]
    shares = records @ rows_by_group / rows_by_group.sum(axis=0)
    return groups, shares >= np.minimum(shares.max(axis=1, keepdims=True), 0.5)
