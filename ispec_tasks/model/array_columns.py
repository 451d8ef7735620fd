"""An array has no names, so its columns are matched to a model's inputs by their order."""

import re
from collections.abc import Sequence

from ispec_tasks.common import InputError
from ispec_tasks.data.loading import numbered_columns
from ispec_tasks.model.model import Model


def name_columns(n_columns: int, model: Model, estimator: str, *, is_loaded: bool) -> Sequence[str]:
    """An array has the columns that the model was fitted on. For a loaded one it may have only the inputs."""
    fitted, inputs = model.record.fitted_columns, model.input_names
    if n_columns == len(fitted):
        return fitted
    was_an_array = all(re.fullmatch(r"x\d+", name) for name in inputs)
    if not fitted and was_an_array and set(inputs) <= set(numbered_columns(n_columns)):  # format 1 did not record them
        return numbered_columns(n_columns)
    if is_loaded and n_columns == len(inputs):
        return sorted(inputs, key=lambda name: int(name[1:])) if was_an_array else inputs
    raise InputError(
        f"X has {n_columns} features, but {estimator} is expecting {len(fitted or inputs)} features as input. "
        "Pass a DataFrame to match columns by name."
    )
