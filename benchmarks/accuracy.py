"""The automatic learner beside the models that a user's own script would build, on the same features."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels import datasets as surveys

from benchmarks.anchor import anchor_predictions
from benchmarks.measuring import table, timed
from ispec_tasks import Estimand, simulate_ward
from ispec_tasks.common import SMALLEST_GROUP, Workers
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.fitting import Fitter, Learner
from tests.support.steps import assign_folds
from tests.support.tables import cohort_of

_FOLDS = 4
_LARGE = 10_000  # rows; with fewer, a calibration slope is too uncertain to judge


def _auto(training: Cohort, test: pd.DataFrame) -> np.ndarray:
    preprocessor, data = training.preprocess()
    predictor = Fitter(data, Learner("auto")).fit(Estimand.conditional(training.target, frozenset(training.features)))
    return predictor.predict(preprocessor.transform(test))


def _boosting(training: Cohort, test: pd.DataFrame) -> np.ndarray:
    """It gets the gaps and the categories as they are, which suits it best."""
    names = [name for name in training.features if training.frame[name].notna().any()]
    model = HistGradientBoostingClassifier(random_state=0).fit(training.frame[names], training.outcomes)
    return model.predict_proba(test[names])[:, 1]


def _ridge(training: Cohort, test: pd.DataFrame) -> np.ndarray:
    preprocessor, data = training.preprocess()
    model = make_pipeline(
        StandardScaler(), LogisticRegressionCV(cv=3, scoring="neg_log_loss", solver="newton-cholesky")
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(data.design(training.features), training.outcomes)
    return model.predict_proba(preprocessor.transform(test).design(training.features))[:, 1]


def _anchor(training: Cohort, test: pd.DataFrame) -> np.ndarray:
    return anchor_predictions(training, test, gamma=4 if len(np.unique(training.site_codes)) > 1 else 1)


LEARNERS = {
    "**auto**": _auto,
    "Default boosting": _boosting,
    "Cross-validated ridge": _ridge,
    "Anchor boosting": _anchor,
}


def _predict(cohort: Cohort, job: tuple[Callable[..., np.ndarray], np.ndarray]) -> np.ndarray:
    learner, is_test = job
    return learner(cohort.take(~np.isin(cohort.patients, cohort.patients[is_test])), cohort.frame[is_test])


def _unseen(cohort: Cohort, learner: Callable[..., np.ndarray], folds: list, workers: Workers) -> np.ndarray:
    risks = np.empty(cohort.n_rows)
    for rows, own in zip(
        folds, workers.map("trial", partial(_predict, cohort), [(learner, rows) for rows in folds]), strict=True
    ):
        risks[rows] = own
    return risks


def _row(label: str, cohort: Cohort, workers: Workers) -> list[str]:
    at_random = [
        np.random.default_rng(0).permutation(cohort.n_rows)[cohort.patients] % _FOLDS == k for k in range(_FOLDS)
    ]
    by_site = [np.isin(cohort.site_codes, sites) for sites in assign_folds(cohort, _FOLDS)]
    groups = [cohort.site_codes == code for code in np.unique(cohort.site_codes)] if by_site else at_random
    groups = [rows for rows in groups if rows.sum() >= SMALLEST_GROUP and np.ptp(cohort.outcomes[rows]) > 0]
    figures = []
    for learner in LEARNERS.values():
        risks = _unseen(cohort, learner, by_site or at_random, workers)
        scores = [roc_auc_score(cohort.outcomes[rows], risks[rows]) for rows in groups]
        figures.append(np.average(scores, weights=[rows.sum() for rows in groups]))
    slope = ""
    if cohort.n_rows >= _LARGE:
        log_odds = logit(_unseen(cohort, _auto, at_random, workers))[:, None]
        slope = f"{LogisticRegression(C=1e6).fit(log_odds, cohort.outcomes).coef_.item():.2f}"
    size = f"{cohort.n_rows:,} × {len(cohort.features)}"
    return [label, size, *(f"{x:.3f}" for x in figures), f"{figures[0] - max(figures[1:3]):+z.3f}", slope]


def _other_tables() -> Iterator[tuple[str, pd.DataFrame, pd.Series]]:
    cancer, diabetes = (load(as_frame=True) for load in (datasets.load_breast_cancer, datasets.load_diabetes))
    yield "Breast cancer (scikit-learn)", cancer.data, cancer.target
    yield "Diabetes, above the median (scikit-learn)", diabetes.data, diabetes.target > diabetes.target.median()
    digits = datasets.load_digits(as_frame=True)
    yield "Odd digits (scikit-learn)", digits.data, digits.target % 2
    visits, affairs = surveys.randhie.load_pandas(), surveys.fair.load_pandas()
    yield "RAND health insurance, any visit (statsmodels)", visits.exog, visits.endog > 0
    yield "Fair's survey (statsmodels)", affairs.exog, affairs.endog > 0
    inputs, outcome = datasets.make_classification(8_000, 20, n_informative=8, n_clusters_per_class=4, random_state=0)
    yield "Clusters (simulated)", pd.DataFrame(inputs), pd.Series(outcome)


def learners(cohorts: Mapping[str, Callable[[], Cohort]], workers: Workers) -> Iterator[str]:
    yield "## The automatic learner"
    yield (
        "Nothing is planted and nothing is mutable. For the public studies, the mean AUROC at sites left out (in up to "
        f"{_FOLDS} folds), weighted by size. The other tables have no site, so their folds are random. They took no "
        "part in designing the learner, as the two PhysioNet sets did. "
        "The slope is `auto`'s calibration on held-out patients of the "
        "training sites. Anchor boosting has γ = 4, or is plain shallow boosting where one site trains."
    )
    rows = [_row(name, build(), workers) for name, build in cohorts.items()]
    for label, inputs, outcome in _other_tables():
        rows.append(_row(label, cohort_of(inputs.rename(columns=str).assign(y=outcome), "y", None), workers))
    yield table(["Table", "Size", *LEARNERS, "Over the better of the two defaults", "Slope"], rows)
    large = cohort_of(simulate_ward(0, rows_per_site=75_000, n_unmoved=27).training, "y", "site")
    seconds, _ = timed(partial(_auto, large, large.frame[:10]))
    yield f"On {large.n_rows:,} rows of {len(large.features)} features, one fit takes {seconds:.0f} s."
