"""Hospitals and a centre that exchange files in one folder."""

import warnings
from itertools import count
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import expit

import ispec_tasks as ispec
from ispec_tasks.sharing.messages import Answer, Definition, Request
from ispec_tasks.study import load_study
from tests.support.graphs import random_truth


class Consortium:
    """`table` has the column `site`. Each hospital sees only its own rows."""

    def __init__(self, folder: Path, table, **keys):
        self.folder, self.keys = folder, {"target": "y", "site": "site"} | keys
        self.tables = {str(site): rows.reset_index(drop=True) for site, rows in table.groupby("site", observed=True)}
        self.files, self.request, self._numbers = {}, None, count()
        self.settings = []  # the lines that everyone has pasted into the study

    def share(self, site, **options):
        path = self.folder / f"{list(self.tables).index(site)}-{next(self._numbers)}.json"
        given = {"request": self.request, "settings": self.settings}
        result = ispec.share(self.tables[site], path, **given | self.keys | options)
        self.files[site, result.exchange] = result.file
        return result

    def combine(self, out="centre", **options):
        with warnings.catch_warnings(action="ignore"):
            result = ispec.combine(
                self.keys, self.files.values(), self.folder / out, settings=self.settings, progress=False, **options
            )
        self.request = result.request
        return result

    def exchange(self, sites=None):
        for site in self.tables if sites is None else sites:
            self.share(site)
        return self.combine()

    def finish(self):
        result = self.combine() if self.files else self.exchange()
        while result.waiting_for:
            result = self.exchange(result.waiting_for)
        return result


def gaussian_sites(seed, n_rows=2_000):
    """A random linear system with two hidden causes. Four sites differ in one variable's level and slopes."""
    rng = np.random.default_rng(seed)
    truth = random_truth(rng, 10, degree=2.5, n_hidden=2)
    target, habit = rng.choice(truth.nodes, 2, replace=False).tolist()
    weights = {edge: rng.choice([-1, 1]) * rng.uniform(0.3, 0.9) for edge in sorted(truth.dag.edges, key=str)}

    def sample(scale):
        columns = {}
        for node in nx.lexicographical_topological_sort(truth.dag, key=str):
            pull = sum(weights[parent, node] * columns[parent] for parent in truth.dag.predecessors(node))
            columns[node] = rng.normal(size=n_rows) + (scale * (pull + 0.5) if node == habit else pull)
        return pd.DataFrame({node: columns[node] for node in truth.nodes}).assign(site=f"at {scale}")

    return pd.concat(map(sample, (0.4, 0.8, 1.2, 1.6)), ignore_index=True).rename(columns={target: "y"})


def recover_outcome(folder, n_rows, n_features, is_unique, seed):
    """Whether an attacker who has all of one patient's values guesses her outcome from her site's moments."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n_rows, n_features))
    table = (
        pd.DataFrame(values).add_prefix("v").assign(y=(rng.random(n_rows) < expit(values[:, 0] - 2)) * 1, site="North")
    )
    table.iloc[0, 1:n_features] *= 50 if is_unique else 1
    table.loc[0, ["v0", "y"]] = 0, seed % 2
    sites = Consortium(folder, table, compute={"workers": 1})
    folder.mkdir(exist_ok=True)
    sites.request = folder / "request.json"
    sites.request.write_text(Request(study=Definition.of(load_study(None, target="y")), exchange=2, data={}).to_text())
    figures = Answer.read(sites.share("North").file).sites["North"]

    moments = figures.moments
    hers = []
    for name, form in moments.terms[1:]:
        histogram = figures.histograms[name]
        reach = np.ptp(histogram.means) / 4
        value = np.clip(table.loc[0, name], histogram.means[0] - reach, histogram.means[-1] + reach)
        hers.append(histogram.terms(np.array([value]))[form][0])
    # He knows that only v0 predicts. Her pull on the other terms' slopes is her leverage times her residual.
    is_noise = np.array([name != "v0" for name, _ in moments.terms[1:]])
    hers, precision = (np.array(hers) - moments.means[1:]) * is_noise, np.linalg.pinv(moments.covariance[1:, 1:])
    leaning, leverage = hers @ precision @ moments.covariance[0, 1:], hers @ precision @ hers / n_rows
    return bool((leaning > leverage * (0.5 - expit(-2))) == seed % 2)
