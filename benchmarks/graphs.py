"""Learning the graph: speed and accuracy beside the peers, real data, and growth."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.measuring import in_new_process, table, timed
from ispec_tasks import PAG, InputError, learn_pag
from tests.support.graphs import accuracy, discretise, random_truth, sample_linear
from tests.support.trials import pag_of

METHODS = ("fci", "score")


def ours(method: str) -> Callable[[pd.DataFrame], peers.Search]:
    return lambda frame: lambda: learn_pag(frame, method=method).edges()


def speed_beside_peers() -> Iterator[str]:
    yield "## FCI beside its peers"
    yield (
        "25,000 rows of 20 variables, from five random graphs of mean degree 4 with four hidden causes. In the mixed "
        "tables, eight columns are cut into three levels. A time is the mean over the graphs of the quickest of three "
        "runs, from the table to the graph. Tetrad 7.6.8 is warm and has its data loaded. causal-learn has no test "
        "for mixed columns, so it reads their codes as numbers."
    )
    rows = []
    for kind in ("Gaussian", "mixed"):
        frames = []
        for seed in range(5):
            rng = np.random.default_rng(seed)
            frame = sample_linear(rng, random_truth(rng, 20, degree=4, n_hidden=4), 25_000)
            frames.append(discretise(frame, frame.columns[:8], 3) if kind == "mixed" else frame)
        own, library, tetrad = (
            np.mean([min(timed(search)[0] for _ in range(3)) for search in map(load, frames)])
            for load in (ours("fci"), peers.causal_learn_fci, peers.tetrad_fci)
        )
        rows.append([kind, f"{own:.3f} s", *(f"{peer:.2f} s ({peer / own:.1f}×)" for peer in (library, tetrad))])
    yield table(["Columns", "ispec", "causal-learn", "Tetrad"], rows)
    yield from _beside_tetrad_port()


def _beside_tetrad_port() -> Iterator[str]:
    yield (
        "tetrad-port 0.3.1 is Tetrad in C++. Both get a DataFrame of 25,000 Gaussian rows and one thread, with alpha "
        "0.01 and a BIC penalty of 2. Its FCI starts from PC, which is its quickest form. A time is the mean, over "
        "five random graphs of mean degree 4, of the quickest of five runs. Accuracy is precision / recall. "
        "A ratio within a tenth of 1 is a tie, since times vary that much between runs."
    )
    rows = []
    for n_columns in (20, 50):
        rngs = [np.random.default_rng(seed) for seed in range(5)]
        truths = [random_truth(rng, n_columns, degree=4, n_hidden=n_columns // 5) for rng in rngs]
        frames = [sample_linear(rng, truth, 25_000) for rng, truth in zip(rngs, truths, strict=True)]
        for method, label in (("fci", "FCI"), ("score", "Score search, GRaSP-FCI")):
            own, theirs = [], []
            for frame in frames:  # in turn, so that both meet the same noise
                with threadpool_limits(1):
                    own.append(min(timed(ours(method)(frame)) for _ in range(5)))
                theirs.append(peers.tetrad_port(frame, method))
            seconds = [np.mean([time for time, _ in runs]) for runs in (own, theirs)]
            cells = [f"{seconds[0]:.3f} s", f"{seconds[1]:.3f} s", f"{seconds[0] / seconds[1]:.2f}"]
            for runs in (own, theirs):
                scores = [
                    accuracy(edges, pag_of(truth).edges()) for (_, edges), truth in zip(runs, truths, strict=True)
                ]
                cells.append("{:.2f} / {:.2f}, {:.2f} / {:.2f}".format(*np.mean(scores, axis=0)))
            rows.append([n_columns, label, *cells])
    yield table(["Columns", "Search", "ispec", "tetrad-port", "Ratio", "Our adjacencies, arrowheads", "Its own"], rows)


def accuracy_beside_peers() -> Iterator[str]:
    yield "## Accuracy of the graph"
    yield (
        "Mean precision / recall on 30 random graphs: 5,000 Gaussian rows, 20 variables, mean degree 3, four hidden "
        "causes, alpha 0.01, BIC penalty 2."
    )
    rng = np.random.default_rng(1)
    truths = [random_truth(rng, 20, degree=3, n_hidden=4) for _ in range(30)]
    frames = [sample_linear(rng, truth, 5000) for truth in truths]
    searches = {
        "ispec, score": ours("score"),
        "ispec, FCI": ours("fci"),
        "Tetrad, BOSS-FCI": peers.tetrad_boss_fci,
        "Tetrad, FCI": peers.tetrad_fci,
        "causal-learn, FCI": peers.causal_learn_fci,
    }
    rows = []
    for name, load in searches.items():
        found = [load(frame)() for frame in frames]
        scores = np.mean([accuracy(edges, pag_of(t).edges()) for edges, t in zip(found, truths, strict=True)], axis=0)
        n_illegal = sum(not _is_legal(edges) for edges in found)
        rows.append([name, "{:.2f} / {:.2f}".format(*scores[:2]), "{:.2f} / {:.2f}".format(*scores[2:]), n_illegal])
    yield table(["Search", "Adjacencies", "Arrowheads", "Illegal graphs"], rows)


def _is_legal(edges: list[str]) -> bool:
    try:
        PAG.from_edges(edges)
    except InputError:
        return False
    return True


def _learning_sparse(n_rows: int, n_sites: int, n_variables: int, method: str) -> Callable[[], object]:
    rng = np.random.default_rng(0)
    truth = random_truth(rng, n_variables, degree=2, n_hidden=n_variables // 10, with_site=True)
    frame = sample_linear(rng, truth, n_rows, n_sites=n_sites)
    return lambda: learn_pag(frame, "E", method)


def growth() -> Iterator[str]:
    yield "## Growth of the graph search"
    yield "Sparse graphs (mean degree 2) with a site."
    sizes = [(25_000, 3, 20), (25_000, 3, 200), (1_000_000, 3, 100)]
    rows = [
        [f"{size[0]:,}", *size[1:], *(in_new_process(_learning_sparse, *size, m) for m in METHODS)] for size in sizes
    ]
    yield table(["Rows", "Sites", "Variables", "FCI", "Score"], rows)
