"""What a ward's reversed site gets from models whose columns are chosen by the truth, fitted with scikit-learn."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score


def is_binary(ward):
    return ward.training["y"].nunique() == 2


def skill_of(site, predictions):
    return (roc_auc_score if site["y"].nunique() == 2 else r2_score)(site["y"], predictions)


def skill_within_sites(table, predictions):
    """The mean over the sites that have both outcomes, by their size."""
    sites = [rows for rows in table.groupby("site").indices.values() if table["y"].iloc[rows].nunique() > 1]
    skills = [skill_of(table.iloc[rows], predictions[rows]) for rows in sites]
    return np.average(skills, weights=[len(rows) for rows in sites])


class Baselines:
    def __init__(self, ward):
        self._ward = ward
        self._features = [*ward.unmoved, *ward.descendants, *ward.habits]

    def all_features(self):
        return self.regression(self._features)

    def dropping_habits(self):
        return self.regression([*self._ward.unmoved, *self._ward.descendants])

    def without_habits(self):
        return self.regression(self._ward.unmoved)

    def regression(self, names):
        return skill_of(self._ward.reversed_site, self._fit(names)[0])

    def formula(self):
        """P(y | v) P(y | v, habits, d) / P(y | v, habits). Gaussians combine by their precisions."""
        ward = self._ward
        parts = [self._fit(names) for names in (ward.unmoved, self._features, [*ward.unmoved, *ward.habits])]
        weights = np.array([1, 1, -1]) * [precision for _, precision in parts]
        return skill_of(ward.reversed_site, weights @ [scores for scores, _ in parts] / weights.sum())

    def best_known(self):
        roles = set(self._ward.roles.values())
        if roles == {"causes_outcome"}:
            return self.all_features()
        return max(self.all_features(), self.formula()) if "treats_severity" in roles else self.formula()

    def _fit(self, names):
        """Log-odds or means at the reversed site, and their precision."""
        training, outcome = self._ward.training, self._ward.training["y"]
        both = pd.get_dummies(pd.concat([training, self._ward.reversed_site])[list(names)], dtype=float)
        seen = both.iloc[: len(training)]
        inputs = ((both - seen.mean()) / seen.std().replace(0, 1)).fillna(0).to_numpy()
        old, new = inputs[: len(training)], inputs[len(training) :]
        if is_binary(self._ward):
            return LogisticRegression(C=100, solver="newton-cholesky").fit(old, outcome).decision_function(new), 1.0
        model = LinearRegression().fit(old, outcome)
        return model.predict(new), 1 / np.mean((outcome - model.predict(old)) ** 2)


def with_columns_lacking(ward, seed):
    """Its training rows, where three sites each lack another column. The habit moves one of them."""
    rng, table = np.random.default_rng(seed), ward.training.copy()
    columns = [rng.choice(ward.descendants), *rng.choice(ward.unmoved, 2, replace=False)]
    for site, name in zip(rng.permutation(sorted(table["site"].unique())), columns, strict=False):
        table[name] = table[name].mask(table["site"] == site)
    return table
