"""The linear Gaussian system of the paper's second experiment. Environments differ in `alpha` alone."""

import numpy as np
import pandas as pd

SOURCE_ALPHAS = (4, 8)  # the paper's


def simulate_environment(alpha: float, n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    x3, hidden, y_noise, x1_noise, x2_noise = rng.normal(scale=0.1, size=(5, n_rows))
    y = 0.5 * x3 + 5 * hidden + y_noise
    x1 = alpha * hidden + x1_noise
    x2 = 0.2 * y - x1 + x2_noise
    return pd.DataFrame({"X1": x1, "X2": x2, "X3": x3, "Y": y})


def simulate_sources(rows_per_source: int, seed: int) -> pd.DataFrame:
    """The two training environments, told apart by the column E."""
    rng = np.random.default_rng(seed)
    sources = [simulate_environment(alpha, rows_per_source, rng).assign(E=f"alpha {alpha}") for alpha in SOURCE_ALPHAS]
    return pd.concat(sources, ignore_index=True)
