"""A fitted factor on disk.

Plain regressions are coefficients inside model.json, `auto` is a JSON file, and scikit-learn's boosting, forests and
regressions are arrays. None of those depends on a library's version. Any other learner is a skops file, which does,
so its versions are recorded, with its answers for some made-up rows to prove that it still behaves.
"""

import hashlib
import json
import warnings
from collections.abc import Collection, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from ispec_tasks.common import InputError, log
from ispec_tasks.data.cohort import Variable
from ispec_tasks.fitting.auto.blend import Blend
from ispec_tasks.fitting.factors import Factor, learner_inputs
from ispec_tasks.fitting.files.copying import copy_learner
from ispec_tasks.fitting.files.skops_file import load_estimator, read_contents, save_estimator
from ispec_tasks.fitting.portable import PortableLearner
from ispec_tasks.stats import Floats

_LIBRARIES = ("scikit-learn", "skops", "numpy", "scipy")
_ROWS_TO_PROVE_A_COPY = 500  # enough to reach most leaves of a boosted tree
_ROWS_ON_RECORD = 20  # they are kept in model.json
_TOLERANCE = 1e-7  # far above rounding, and far below any change of behaviour

Rows = list[list[Annotated[float, Field(allow_inf_nan=False)]]]


class SavedFactor(BaseModel):
    variable: str
    inputs: list[str]
    coefficients: Rows | None = None
    file: Annotated[str, Field(pattern=r"^factor-\d+\.(skops|json|npz)$")] | None = None
    sha256: str | None = None
    spread: float
    separated: bool
    libraries: dict[str, str] = {}
    trial_rows: Rows = []
    trial_answers: Rows = []


def save_factor(factor: Factor, stem: Path) -> SavedFactor:
    """`stem` is the path of its file, if it needs one, without a suffix."""
    names = [variable.name for variable in factor.inputs]
    saved = SavedFactor(variable=factor.variable.name, inputs=names, spread=factor.spread, separated=factor.separated)
    if factor.coefficients is not None:
        saved.coefficients = factor.coefficients.tolist()
        return saved
    if isinstance(factor.estimator, Blend):
        path = stem.with_suffix(".json")
        path.write_text(json.dumps(factor.estimator.to_dict(), separators=(",", ":")), encoding="utf-8")
    elif (portable := _proven_copy(factor)) is not None:
        portable.save(path := stem.with_suffix(".npz"))
    else:
        save_estimator(factor.estimator, path := stem.with_suffix(".skops"))
        rows = _made_up_rows(factor, _ROWS_ON_RECORD)
        saved.libraries = {name: version(name) for name in _LIBRARIES}
        if np.isfinite(answers := _answers(factor.estimator, factor.variable, rows)).all():
            saved.trial_rows = rows.tolist()
            saved.trial_answers = answers.tolist()
    saved.file = path.name
    saved.sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    return saved


def _proven_copy(factor: Factor) -> PortableLearner | None:
    if isinstance(factor.estimator, PortableLearner):
        return factor.estimator
    rows = _made_up_rows(factor, _ROWS_TO_PROVE_A_COPY)
    copy = copy_learner(factor.estimator, rows.shape[1])
    if copy is None:
        return None
    copied, original = (_answers(learner, factor.variable, rows) for learner in (copy, factor.estimator))
    return copy if _agree(copied, original) else None


def _made_up_rows(factor: Factor, n_rows: int) -> Floats:
    """Drawn around each input's mean, so they are no patient's."""
    rng, values = np.random.default_rng(0), {}
    for variable in factor.inputs:
        if variable.n_classes:
            values[variable.name] = rng.choice(variable.class_values, n_rows)
        else:
            numbers = rng.normal(variable.centre, variable.scale, n_rows)
            values[variable.name] = np.where(np.arange(n_rows) % 2, numbers.round(), numbers)  # some may be codes
    return learner_inputs(factor.inputs, values)


def _answers(learner: Any, variable: Variable, rows: Floats) -> Floats:
    try:
        with warnings.catch_warnings(action="ignore"):
            answers = learner.predict_proba(rows) if variable.n_classes else learner.predict(rows)
    except ValueError:  # such as a learner of counts, given a negative one
        return np.full((len(rows), 1), np.nan)
    return np.asarray(answers, dtype=float).reshape(len(rows), -1)


def _agree(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE)


def restore_factor(
    saved: SavedFactor, variables: Mapping[str, Variable], folder: Path, trusted: Collection[str]
) -> Factor:
    variable = variables[saved.variable]
    inputs = tuple(variables[name] for name in saved.inputs)
    width = sum(other.width for other in inputs)
    if saved.file is None:
        coefficients = np.array(saved.coefficients, dtype=float).reshape(width + 1, variable.width)
        return Factor(variable, inputs, coefficients, spread=saved.spread, separated=saved.separated)
    path = folder / saved.file
    if hashlib.sha256(path.read_bytes()).hexdigest() != saved.sha256:
        raise ValueError(f"{saved.file} is not the file that was saved")
    learner: Any
    if path.suffix == ".json":
        learner = Blend.from_dict(json.loads(path.read_bytes()), width)
    elif path.suffix == ".npz":
        learner = PortableLearner.load(path, width)
    else:
        learner = _from_skops(saved, path, variable, width, trusted)
    return Factor(variable, inputs, estimator=learner, spread=saved.spread)


def _from_skops(saved: SavedFactor, path: Path, variable: Variable, width: int, trusted: Collection[str]) -> Any:
    contents = read_contents(path)
    # Format 1 kept every learner so. Copying reads no class, so it works under any version.
    if not saved.libraries and (copy := copy_learner(contents, width)) is not None:
        copy.require_sound(width)
        return copy
    then = saved.libraries.get("scikit-learn") or getattr(contents, "_sklearn_version", None)
    now = version("scikit-learn")
    if then in (None, now):
        return load_estimator(path, width, trusted)
    change = f"'{path}' was saved under scikit-learn {then}, and this is {now}"
    remedy = f"Install scikit-learn=={then}, or train it again. The learner 'auto' does not depend on a version."
    try:
        with warnings.catch_warnings(action="ignore"):
            learner = load_estimator(path, width, trusted)
        rows = np.array(saved.trial_rows).reshape(-1, width) if saved.trial_rows else np.zeros((1, width))
        answers = _answers(learner, variable, rows)
    except (AttributeError, ImportError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{change}, which cannot open it. {remedy} ({str(error).splitlines()[0]})") from None
    if not saved.trial_rows:
        log.warning("Warning: %s. Its risks may differ. %s", change, remedy)
    elif not _agree(answers, np.array(saved.trial_answers)):
        raise InputError(f"{change}, under which it predicts otherwise. {remedy}")
    return learner
