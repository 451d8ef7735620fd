"""The paper's second experiment: three models of a linear system, tested as one mechanism shifts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import NoStableDistribution
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.evaluation.lineup import ISPEC, STABLE_CONDITIONAL, UNSTABLE, line_up
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.simulation.linear_system import simulate_environment, simulate_sources
from ispec_tasks.stability import Trainer, build_model
from ispec_tasks.study import load_study


@dataclass(frozen=True)
class Simulation:
    pag: PAG
    estimands: dict[str, Estimand]
    errors: pd.DataFrame  # alpha, then each model's mean squared error


def run_simulation(seed: int = 0) -> Simulation:
    """The graph is learned from the two sources, and not supplied."""
    frame = tidy_frame(simulate_sources(50_000, seed), "E")
    cohort = Cohort(frame, "Y", "E", is_binary=False, patients=np.arange(len(frame)))
    trainer = Trainer(cohort, load_study(None, target="Y", mutable=["X1"], seed=seed))
    graph, lineup = trainer.graph, line_up(trainer, [UNSTABLE, STABLE_CONDITIONAL, ISPEC])
    if lineup[ISPEC].estimand is None:
        raise NoStableDistribution(f"This sample gave the graph {graph.pag.edges()}, under which nothing is stable.")
    estimands = {name: choice.estimand for name, choice in lineup.items() if choice.estimand}
    models = {name: build_model(trainer, lineup[name]) for name in estimands}

    rng = np.random.default_rng([seed, 1])
    rows = []
    for alpha in np.linspace(-5, 17, 100):
        test = simulate_environment(alpha, 10_000, rng)
        rows.append([alpha, *(((model.predict(test) - test["Y"]) ** 2).mean() for model in models.values())])
    return Simulation(graph.pag, estimands, pd.DataFrame(rows, columns=["alpha", *models]))
