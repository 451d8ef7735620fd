"""Tables in which the tested independence is true, at the paper's sizes. benchmarks/ uses them too."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ispec_tasks import independence_test

SITES = pd.Categorical(np.repeat(["H1", "H2", "H3"], [16_608, 5_621, 2_558]))
N_ROWS = len(SITES)

KINDS = {
    "continuous": lambda rng: rng.normal(size=N_ROWS),
    "binary": lambda rng: (rng.random(N_ROWS) < 0.3).astype(float),
    "binary at 2%": lambda rng: (rng.random(N_ROWS) < 0.02).astype(float),
    "skewed": lambda rng: rng.lognormal(size=N_ROWS),
    "many levels": lambda rng: pd.Categorical(rng.choice(12, N_ROWS, p=np.arange(1, 13) / 78)),
}


def null_p_values(kind, test_name, n_tables, seed):
    """By question, one p-value for each of five independent columns in each table."""
    rng = np.random.default_rng(seed)
    names = list("abcde")
    answers = {"site": [], "site given z": [], "pair": [], "pair given z": []}
    for _ in range(n_tables):
        columns = {name: KINDS[kind](rng) for name in names}
        frame = pd.DataFrame({"site": SITES, "z": rng.normal(size=N_ROWS) + SITES.codes, **columns})
        test = independence_test(frame, "site", test_name)
        for name, other in zip(names, np.roll(names, 1), strict=True):
            answers["site"].append(test("site", name))
            answers["site given z"].append(test("site", name, ["z"]))
            answers["pair"].append(test(name, other))
            answers["pair given z"].append(test(name, other, ["z"]))
    return {question: np.array(p_values) for question, p_values in answers.items()}


def unchanged_logistic_mechanism(rng):
    """The site moves the parent a long way, and leaves the outcome's mechanism alone."""
    parent = rng.normal(size=N_ROWS) + np.array([0, 1, -1])[SITES.codes]
    return pd.DataFrame({"site": SITES, "parent": parent, "y": rng.random(N_ROWS) < expit(-2.5 + 1.5 * parent)})
