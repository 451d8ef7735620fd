"""What a system's new site gets. The rivals are fitted with scikit-learn, and share no code with ispec's fitting."""

import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from ispec_tasks import ISpecClassifier, ISpecRegressor, NoStableDistribution
from tests.support.wards import skill_of


def regression_at_new_site(system, rows):
    """On every column of these rows, with a gap as the mean."""
    both = pd.get_dummies(pd.concat([rows, system.new_site]).drop(columns=["y", "site"]), dtype=float)
    seen = both.iloc[: len(rows)]
    old, new = np.split(((both - seen.mean()) / seen.std().replace(0, 1)).fillna(0).to_numpy(), [len(rows)])
    if rows["y"].nunique() == 2:
        return LogisticRegression(C=100, solver="newton-cholesky").fit(old, rows["y"]).decision_function(new)
    return LinearRegression().fit(old, rows["y"]).predict(new)


def limit_of(system):
    return skill_of(system.new_site, regression_at_new_site(system, system.randomised))


def with_all_features(system):
    return skill_of(system.new_site, regression_at_new_site(system, system.training))


def fit_system(system, **settings):
    """None if it refuses."""
    table = system.training
    kind = ISpecClassifier if table["y"].nunique() == 2 else ISpecRegressor
    try:
        with warnings.catch_warnings(action="ignore"):
            return kind(mutable=system.habits, site="site", **settings).fit(table.drop(columns="y"), table["y"])
    except NoStableDistribution:
        return None


def at_new_site(system, model):
    rows = system.new_site.drop(columns=["y", "site"])
    return model.predict_proba(rows)[:, 1] if isinstance(model, ISpecClassifier) else model.predict(rows)


def skill_at_new_site(system, model):
    return skill_of(system.new_site, at_new_site(system, model))
