"""Anchor boosting, with the site as the anchor: a rival that needs neither a graph nor a spec."""

import numpy as np
import pandas as pd
from anchorboosting import AnchorBooster

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.stats import Floats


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
