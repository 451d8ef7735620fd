"""The tests' random trials, at sizes that pin their rates down."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.measuring import table
from ispec_tasks import PAG, learn_pag
from ispec_tasks.simulation.linear_system import simulate_sources
from tests.support.decisions import UNEVEN_NOISE, pair_is_rejected
from tests.support.graphs import FIGURE_1
from tests.support.nulls import KINDS, null_p_values, unchanged_logistic_mechanism
from tests.support.trials import knowledge_trials, search_trials


def _pair_rates(world: str) -> list[str]:
    rng = np.random.default_rng(1_000)
    trial = partial(pair_is_rejected, world, rng)
    return [
        world,
        f"{np.mean([trial() for _ in range(1_000)]):.1%}",
        f"{np.mean([trial(0.2) for _ in range(200)]):.0%}",
    ]


def false_rejections() -> Iterator[str]:
    yield "## False rejections at alpha 0.01"
    yield (
        "Three sites of 16,608, 5,621 and 2,558 rows. Each cell is the share of 2,000 true independences that were "
        "rejected, half of them given a covariate that the site shifts."
    )
    rows = []
    for kind in KINDS:
        row = [kind]
        for test in ("site_aware", "dg"):
            p = null_p_values(kind, test, n_tables=200, seed=1)
            row += [f"{np.mean(np.append(p[key], p[f'{key} given z']) < 0.01):.1%}" for key in ("site", "pair")]
        rows.append(row)
    yield table(["Column", "Default, site", "Default, pair", "DG, site", "DG, pair"], rows)

    rng = np.random.default_rng(1)
    frames = (unchanged_logistic_mechanism(rng) for _ in range(500))
    edges = [
        ["y" in learn_pag(frame, "site", test=test).marks["site"] for test in ("site_aware", "dg")] for frame in frames
    ]
    yield (
        "A binary outcome whose logistic mechanism is unchanged while its parent shifts gets a false site edge in "
        "{:.1%} of 500 samples by default, and in {:.1%} with the DG test.".format(*np.mean(edges, axis=0))
    )
    yield "The test of a pair under uneven noise, in 1,000 draws of independence and 200 with a weak link."
    yield table(["Uneven noise", "False edges", "Weak link found"], map(_pair_rates, UNEVEN_NOISE))


def trials() -> Iterator[str]:
    yield "## Trials against known answers"
    figure = PAG.from_edges(FIGURE_1, site="E")
    recovered = {
        name: sum(learn_pag(simulate_sources(50_000, seed), "E", **settings) == figure for seed in range(100, 200))
        for name, settings in {"FCI": {}, "score": {"method": "score"}, "FCI with DG": {"test": "dg"}}.items()
    }
    known, searched = knowledge_trials(20_000, seed=2), search_trials(2_000, seed=2)
    rows = [
        ["The paper's Figure 1b, from 100 samples", ", ".join(f"{n} by {name}" for name, n in recovered.items())],
        [
            f"{known['queries']:,} queries on graphs with true knowledge, against exact models",
            f"{known['wrong formula']} of {known['identified']:,} formulas wrong, "
            f"{known['wrongly invariant']} of {known['invariant']:,} claims of invariance wrong",
        ],
        [
            f"{searched['problems']:,} searches of up to 10 variables, against the exhaustive search",
            f"{searched['missed']} of {searched['solvable']:,} solvable ones missed its population loss "
            f"({searched['interventional']} were interventional)",
        ],
    ]
    yield table(["Trial", "Result"], rows)
