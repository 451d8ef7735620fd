"""Does the diagnosis name an input that was spoilt in real patients, and none where nothing was?"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.measuring import table
from benchmarks.real_tables import TIDY_TABLES, real_table
from ispec_tasks import ISpecClassifier, ISpecRegressor, evaluate
from ispec_tasks.evaluation import Background, diagnose
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.local_fit import LocalFit
from ispec_tasks.stats import BINARY, CONTINUOUS
from tests.support.tables import cohort_of

_OUTCOMES, _MOST_TRAINING = 250, 10_000
_FACTORS = (0.01, 0.1, 0.5, 1.5, 2, 10)
_DRAWS, _CLEAN_DRAWS, _MILD_DRAWS = 6, 40, 8  # the first for each input and each way to spoil it
_WAYS = ("Shuffled", "Reversed", "Rescaled")
_CLEAN, _MILD = "Nothing planted: an input is blamed", "Milder patients: put down to case mix"
_OURS, _FOREIGN, _RIVAL = "ispec's", "Another's", "Score tests"


def _spoilt(values: pd.Series, way: str, draw: int, rng: np.random.Generator) -> pd.Series | None:
    """None for a category or a flag that is to be rescaled, since those have no unit."""
    if way == "Shuffled":
        return values.sample(frac=1, random_state=rng).set_axis(values.index)
    if not pd.api.types.is_numeric_dtype(values) or values.nunique() == 2:
        levels = values.value_counts().index[:2]
        return values.replace(dict(zip(levels, levels[::-1], strict=True))) if way == "Reversed" else None
    if way == "Reversed":
        return -values if draw % 2 else 2 * values.mean() - values
    return values * _FACTORS[draw]


def _regression(training: pd.DataFrame, *, is_binary: bool) -> Callable[[pd.DataFrame], np.ndarray]:
    numbers = make_pipeline(SimpleImputer(), StandardScaler()), make_column_selector(dtype_include="number")
    encoder = make_column_transformer(numbers, remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False))
    model = make_pipeline(encoder, LogisticRegression(max_iter=500) if is_binary else Ridge())
    model.fit(training.drop(columns="y"), training["y"])
    return (lambda rows: model.predict_proba(rows)[:, 1]) if is_binary else model.predict


def _blamed(model: str, fitted: object, rows: pd.DataFrame) -> list[str]:
    """The worst first."""
    if model == _OURS:
        return evaluate(fitted, rows).tables["diagnosis"]["input"].tolist()
    cohort, predictions = cohort_of(rows, "y", None), fitted(rows)
    if model == _FOREIGN:
        return [blamed.name for blamed in diagnose(cohort, predictions, Background())[0].inputs]
    inputs = cohort.frame[cohort.features]
    terms = pd.get_dummies(inputs, prefix_sep="=", dtype=float)
    fit = LocalFit.of(Group.whole(cohort), [cohort.kind.to_scores(predictions)])
    z_scores = np.abs(fit.z_scores(terms.fillna(terms.mean()).fillna(0).to_numpy()))
    is_shown = 2 * special.ndtr(-z_scores.max()) < 0.05 / len(z_scores)
    return [terms.columns[z_scores.argmax()].partition("=")[0]] if is_shown else []


def _trials(rows: pd.DataFrame) -> dict[tuple[str, str], str]:
    rng, is_binary = np.random.default_rng(1_000), rows["y"].nunique() == 2
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), "str")).sample(frac=1, random_state=rng)
    n_training = min(len(rows) // 2, _MOST_TRAINING)
    training, rest = rows[:n_training], rows[n_training:]
    ours = (ISpecClassifier if is_binary else ISpecRegressor)("auto", mutable=[])
    ours.fit(training.drop(columns="y"), training["y"])
    theirs = _regression(training, is_binary=is_binary)
    predictors = {
        _OURS: (lambda site: ours.predict_proba(site)[:, 1]) if is_binary else ours.predict,
        _FOREIGN: theirs,
        _RIVAL: theirs,
    }
    n_rows, kind = round(_OUTCOMES / rows["y"].mean()) if is_binary else _OUTCOMES, BINARY if is_binary else CONTINUOUS

    hits, counts = Counter(), Counter()
    for model, predict in predictors.items():
        fitted, rng = ours if model == _OURS else theirs, np.random.default_rng(1_001)
        losses = {
            name: kind.losses(rest["y"], predict(rest.assign(**{name: _spoilt(rest[name], "Shuffled", 0, rng)}))).mean()
            for name in training.columns.drop("y")
        }
        for name in pd.Series(losses).nlargest(3).index:
            for way in _WAYS:
                for draw in range(_DRAWS):
                    site = rest.sample(n_rows, random_state=rng)
                    if (values := _spoilt(site[name], way, draw, rng)) is not None:
                        hits[way, model] += _blamed(model, fitted, site.assign(**{name: values}))[:1] == [name]
                        counts[way, model] += 1
        for _ in range(_CLEAN_DRAWS):
            hits[_CLEAN, model] += bool(_blamed(model, fitted, rest.sample(n_rows, random_state=rng)))
            counts[_CLEAN, model] += 1
    risks = predictors[_OURS](rest)
    mild = rest[risks < np.quantile(risks, 0.7)]
    for _ in range(_MILD_DRAWS):
        found = evaluate(ours, mild.sample(min(n_rows, len(mild)), random_state=rng))
        hits[_MILD, _OURS] += "is case mix" in dict(found.lines).get("Case mix", "")
        counts[_MILD, _OURS] += 1
    return {key: f"{hits[key]} of {count}" for key, count in counts.items()}


def diagnosing(data: Path) -> Iterator[str]:
    yield "## Diagnosing a site"
    yield (
        f"Each model is trained on half of a table, or {_MOST_TRAINING:,} rows. A site is a random sample of the rest "
        f"with about {_OUTCOMES} outcomes, or {_OUTCOMES} patients for the continuous eGFR. One of the model's three "
        "strongest inputs is then shuffled, reversed (negated, mirrored about its mean, or two levels swapped) or "
        f"multiplied by {', '.join(map(str, _FACTORS))}. A trial counts if that input comes first. *{_OURS}* is the "
        f"automatic learner in `evaluate`. *{_FOREIGN}* is scikit-learn's regression, known only by its inputs and "
        f"predictions at that one site. *{_RIVAL}* is the usual rival for that regression: a test of each input beside "
        "the score, with Bonferroni's correction. Milder patients are the 70% with the lowest predictions. No setting "
        "was chosen on these tables. One rule was added after a first run on them: a negated count is a fault."
    )
    tables = {name: real_table(data, name)[0].drop(columns="site") for name in TIDY_TABLES}
    kidneys = tables["nhanes_ascvd"].drop(columns="y").rename(columns={"cc_egfr": "y"})
    tables["nhanes, eGFR"] = kidneys.dropna(subset="y")
    with warnings.catch_warnings(action="ignore"):
        results = [_trials(rows) for rows in tables.values()]
    keys = [(way, model) for way in (*_WAYS, _CLEAN) for model in (_OURS, _FOREIGN, _RIVAL)] + [(_MILD, _OURS)]
    yield table(["", "Model", *tables], [[*key, *(result.get(key, "–") for result in results)] for key in keys])
