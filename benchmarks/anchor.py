"""Anchor boosting, with the site as the anchor: a rival that needs neither a graph nor a spec."""

import numpy as np
import pandas as pd
from anchorboosting import AnchorBooster
from sklearn.metrics import roc_auc_score

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.frames import tidy_frame
from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.common.regression import Floats
from ispec_tasks.evaluation.held_out_sites import assign_folds


def anchor_predictions(training: Cohort, test: pd.DataFrame, gamma: float) -> Floats:
    preprocessor, data = training.preprocess()
    anchors = (data.site_codes[:, None] == np.unique(data.site_codes)).astype(float)
    objective = "binary" if training.is_binary else "regression"
    # The tree settings are those that its documentation recommends.
    model = AnchorBooster(gamma, objective=objective, max_depth=3, min_gain_to_split=0.1, verbosity=-1, num_threads=1)
    model.fit(data.design(training.features)[:, 1:], training.outcomes, anchors)
    return model.predict(
        preprocessor.transform(tidy_frame(test[training.features], None)).design(training.features)[:, 1:]
    )


def anchor_auroc(cohort: Cohort, gamma: float, max_folds: int) -> float:
    """The mean AUROC at held-out sites, in the folds and with the weights of ispec's own figure."""
    scores, sizes = [], []
    for sites in assign_folds(cohort, max_folds):
        is_held_out = np.isin(cohort.site_codes, sites)
        training = cohort.take(~np.isin(cohort.patients, cohort.patients[is_held_out]))
        risks = anchor_predictions(training, cohort.frame, gamma)
        for rows in (cohort.site_codes == site for site in sites):
            if rows.sum() >= SMALLEST_GROUP and np.ptp(cohort.outcomes[rows]) > 0:
                scores.append(roc_auc_score(cohort.outcomes[rows], risks[rows]))
                sizes.append(rows.sum())
    return float(np.average(scores, weights=sizes))
