"""How often each edge and mark recurs when patients are drawn again, with replacement, within each site."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.graph import PAG, Edge
from ispec_tasks.stats import Integers

_SYMBOLS = ("-->", "<--", "o->", "<-o", "<->", "o-o")


def resample(data: EncodedCohort, patients: Integers, rng: np.random.Generator) -> EncodedCohort:
    """One draw. A patient's rows stay together."""
    _, first_rows, patient_of_row = np.unique(patients, return_index=True, return_inverse=True)
    homes = data.site_codes[first_rows]
    groups = [np.flatnonzero(homes == site) for site in np.unique(homes)]
    drawn = [rng.choice(group, len(group)) for group in groups]
    copies = np.bincount(np.concatenate(drawn), minlength=len(homes))[patient_of_row]
    return data.take(np.repeat(np.arange(data.n_rows), copies))


def edge_frequencies(pag: PAG, draws: Sequence[PAG]) -> pd.DataFrame:
    """One row for each pair that is ever adjacent, with the share of draws for each kind of edge."""

    def symbol(graph: PAG, a: str, b: str) -> str:
        return Edge(a, graph.marks[b][a], graph.marks[a][b], b).symbol if b in graph.marks[a] else ""

    rows = []
    for a, b in combinations(pag.nodes, 2):
        counts = Counter(symbol(draw, a, b) for draw in draws)
        if symbol(pag, a, b) or counts[""] < len(draws):
            shares = [counts[kind] / len(draws) for kind in _SYMBOLS]
            learned = str(pag.edge(a, b)) if b in pag.marks[a] else ""
            rows.append([a, b, learned, 1 - counts[""] / len(draws), *shares])
    kinds = [f"a {kind} b" for kind in _SYMBOLS]
    table = pd.DataFrame(rows, columns=["a", "b", "learned", "adjacent", *kinds])
    return table.sort_values("adjacent", ascending=False, kind="stable", ignore_index=True)
