"""Tables with dates."""

import numpy as np
import pandas as pd
from scipy.special import expit


def dated(n_rows, seed=0, start="2018-01-01", months=72):
    """Death follows age and a marker, at one hospital."""
    rng = np.random.default_rng(seed)
    first = pd.Timestamp(start)
    days = rng.integers((first + pd.DateOffset(months=months) - first).days, size=n_rows)
    table = pd.DataFrame(
        {
            "admitted": first + pd.to_timedelta(np.sort(days), unit="D"),
            "age": rng.normal(65, 12, n_rows).round(),
            "marker": rng.normal(size=n_rows).round(2),
        }
    )
    return with_deaths(table, rng)


def true_scores(table, slope=1.2):
    return (-2.2 + 0.04 * (table["age"] - 65) + slope * table["marker"]).to_numpy()


def with_deaths(table, rng, slope=1.2, extra=0.0):
    return table.assign(died=(rng.random(len(table)) < expit(true_scores(table, slope) + extra)) * 1)
