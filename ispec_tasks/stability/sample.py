"""The patients on whom stability is tested, as the terms of an additive model, with their sites' statistics."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from ispec_tasks.data.cohort import EncodedCohort, members_of
from ispec_tasks.fitting import Additive, AdditiveFit, Terms
from ispec_tasks.graph.discovery import subsample
from ispec_tasks.stability.priors import PRIORS, Priors
from ispec_tasks.stats import Floats, Mask, Patients, SiteStats, Strata, draw_by_weight

_NO_VARIANCE = 1e-3  # of a standard term; less is rounding
_MOST_ROWS = 60_000  # past this, what limits the evidence is how the sites differ for reasons of their own
_SPREADS = np.geomspace(0.02, 10, 24)  # that contrasts may have between sites, each as likely as the others
# In a narrow table the habits' own effects would otherwise pass for case mix. The public tables' is 0.05 to 0.2.
_MOST_CASE_MIX, _ODDS_OF_AN_EXCEPTION = 0.3, 0.2


def one_row_each(data: EncodedCohort) -> EncodedCohort:
    """The evidence counts every row as news, so a patient gives one, and censoring weights give way to a draw."""
    patients = Patients.of(data.patients, data.n_rows)
    data = data.take(patients.one_row_each()) if patients.repeat else data
    if data.is_censored and data.weights is not None:
        drawn = data.take(draw_by_weight(data.weights, data.site_codes))
        data = replace(drawn, weights=None, is_censored=False)
    return subsample(data, _MOST_ROWS)


def log_likelihoods(deviations: Floats, variances: Floats, spreads: Floats = _SPREADS) -> Floats:
    """Of the sites' values (sites by columns) around a common mean, by column and by their further spread."""
    weights = 1 / (variances + spreads[:, None] ** 2)
    total = weights.sum(axis=1, keepdims=True)
    misfit = weights @ deviations**2 - (weights @ deviations) ** 2 / total
    return np.asarray((np.log(weights).sum(axis=1, keepdims=True) - np.log(total) - misfit).T / 2)


class Sample:
    """Of the named variables, as terms of an additive model. So no skew or wild value can pass for a shift."""

    def __init__(
        self,
        data: EncodedCohort,
        target: str,
        nodes: Collection[str],
        priors: Priors = PRIORS,
        terms: Terms | None = None,
        *,
        orders: Mapping[str, tuple[str, ...]] | None = None,
        by_worst_site: bool = False,
    ) -> None:
        """`orders` has, for each result with missing values, the columns that decide whether it is measured."""
        self.orders, self.by_worst_site = orders or {}, by_worst_site
        self.data, self.target, self.priors = data, target, priors
        self.kind = data.variables[target].kind
        self.strata = Strata.of(data.site_codes, data.counted(target))
        self.terms = terms or Terms.of(data, members_of(nodes, data.families))
        self.nodes = sorted(name for name in nodes if self.positions([name]))
        matrix = self.terms.matrix(data)
        parts = self.strata.decompose(matrix)
        self.residuals, self.stats = parts.residuals, SiteStats.of(self.strata, matrix, parts)
        self.additive = Additive(np.nan_to_num(matrix), self.strata)
        self.main = self.positions(self.nodes, main_only=True)

    def positions(self, nodes: Iterable[str], *, main_only: bool = False) -> list[int]:
        return self.terms.positions(members_of(nodes, self.data.families), main_only=main_only)

    @cached_property
    def straightened(self) -> Sample:
        """With one term for each number: itself or its normal score, whichever the other columns explain better."""
        terms, precision = self.terms.terms, np.linalg.inv(self.stats.correlations_within_sites)
        kept = []
        for position in self.main:
            its_terms = self.terms.positions([terms[position].column])
            if terms[position].level is None:
                unexplained = np.diag(np.linalg.inv(precision[np.ix_(its_terms, its_terms)]))
                position = its_terms[int(unexplained[:2].round(6).argmin())]
            kept.append(replace(terms[position], is_main=True))
        return Sample(
            self.data,
            self.target,
            self.nodes,
            self.priors,
            Terms(tuple(kept)),
            orders=self.orders,
            by_worst_site=self.by_worst_site,
        )

    @cached_property
    def is_recorded(self) -> Mask:
        """Sites by terms. Elsewhere the values are borrowed, and no evidence."""
        n_sites, columns = int(self.data.site_codes.max()) + 1, {term.column for term in self.terms.terms}
        lacking = {name: self.data.absent.get(name, np.zeros(n_sites, dtype=bool))[:n_sites] for name in columns}
        return ~np.array([lacking[term.column] for term in self.terms.terms], dtype=bool).reshape(-1, n_sites).T

    @property
    def has_contrast(self) -> Mask:
        """The same for the usable sites."""
        return self.is_recorded[self.stats.usable_sites]

    def rows_recording(self, nodes: Iterable[str]) -> Floats:
        """For each term, the rows of the sites that record it and these too."""
        rows = np.bincount(self.data.site_codes) * self.is_recorded[:, self.positions(nodes)].all(axis=1)
        return np.maximum(rows @ self.is_recorded, 1.0)

    @property
    def has_sites(self) -> bool:
        return len(self.stats.usable_sites) > 1

    @cached_property
    def precision(self) -> Floats:
        return np.linalg.inv(self.stats.within)

    def precision_of(self, nodes: Iterable[str], *, given_outcome: bool = True) -> Floats:
        """Of these variables' main terms alone, with zeros for all others."""
        main, precision = self.positions(nodes, main_only=True), np.zeros_like(self.stats.within)
        covariance = self.stats.within if given_outcome else self.stats.correlations_within_sites
        precision[np.ix_(main, main)] = np.linalg.inv(covariance[np.ix_(main, main)])
        return precision

    def varies(self, nodes: Iterable[str]) -> bool:
        """Whether site and outcome leave them any freedom. If not, their effects cannot be told from the outcome's."""
        return bool((np.diag(self.stats.within)[self.positions(nodes)] > _NO_VARIANCE).any())

    @cached_property
    def balanced_precision(self) -> Floats:
        return np.linalg.inv(self.stats.balanced)

    @property
    def ordinary(self) -> AdditiveFit:
        return self.additive.fit_terms(list(range(len(self.terms))))

    def loss(self, scores: Floats) -> float:
        """In nats for each row: over all the sites, or at the worst."""
        strata, losses = self.strata, self.strata.outcome.nats(scores)
        judged = self.kind.sites_to_judge(strata.outcome.values, strata.sites, Patients.of(None, len(scores)))
        if self.by_worst_site and judged.any():
            return float((strata.sums(losses)[judged] / np.bincount(strata.sites)[judged]).max())
        return float(losses.mean())

    @property
    def loss_of_a_constant(self) -> float:
        return self.loss(self.additive.fit_terms([]).scores)

    def results_ordered_by(self, habits: Collection[str]) -> frozenset[str]:
        """Those whose missing values give these habits away."""
        return frozenset(result for result, orders in self.orders.items() if not set(orders).isdisjoint(habits))

    def with_curves(self, scores: Floats, nodes: Collection[str]) -> Floats:
        """Any model's scores on the strata's scale, plus whatever curves in these variables it has missed."""
        strata, design = self.strata, self.additive.design[:, self.positions(nodes)]
        every = np.eye(design.shape[1] + 1)
        additive = Additive(np.column_stack([design, (scores - strata.centre) / strata.scale]), strata)
        return np.asarray(additive.design @ additive.fit(every[:, :-1], every[-1]).slopes)

    def site_variances(self, nodes: Collection[str]) -> Floats:
        """How far each site's contrast of a standard column strays, by chance and for the site's own reasons.

        The second part is estimated from these variables, of which some may be exceptions.
        """
        noise, columns = self.stats.noise, self.positions(nodes, main_only=True)
        columns = [column for column in columns if self.has_contrast[:, column].all()] or columns
        if not self.has_sites or not columns:
            return noise
        by_column = log_likelihoods(
            self.stats.deviations[:, columns] / np.sqrt(np.diag(self.stats.within))[columns], noise
        )
        if_odd = special.logsumexp(by_column, axis=1, keepdims=True) + np.log(_ODDS_OF_AN_EXCEPTION / len(_SPREADS))
        is_plausible = _SPREADS <= _MOST_CASE_MIX
        posterior = special.softmax(np.logaddexp(by_column, if_odd).sum(axis=0)[is_plausible])
        return np.asarray(noise + np.exp(2 * posterior @ np.log(_SPREADS[is_plausible])))

    def group(self, nodes: Iterable[str]) -> list[tuple[str, ...]]:
        """Those that are nearly the same thing go together. Given the others, none would seem to have a tie."""
        wanted = set(nodes)
        names = [name for name in self.nodes if name in wanted]
        if not names:
            return []
        # A family's first member speaks for it, since its count may be tied to every other count.
        members = [members_of([name], self.data.families) for name in names]
        leaders = [
            next(filter(None, (self.terms.positions([one], main_only=True) for one in family))) for family in members
        ]
        columns, starts = np.concatenate(leaders), np.cumsum([0, *map(len, leaders[:-1])])
        is_close = np.abs(self.stats.correlations[np.ix_(columns, columns)]) > self.priors.same_variable
        links = np.logical_or.reduceat(np.logical_or.reduceat(is_close, starts, axis=0), starts, axis=1)
        n_groups, labels = connected_components(links)
        return [tuple(compress(names, labels == label)) for label in range(n_groups)]
