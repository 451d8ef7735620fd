"""Fitted scikit-learn learners on disk, without pickle.

A file lists the types that it needs, but listing one never makes it trusted. Only skops's own list, the types
below and those that the caller names are loaded.
"""

import io
import json
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ispec_tasks.common import InputError, listed
from ispec_tasks.fitting.memorising import parts_of

_TREE = "sklearn.tree._tree.Tree"
_BOOSTED_TREE = "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor"
_TRUSTED = {
    _TREE,
    _BOOSTED_TREE,
    "numpy.dtype",
    "sklearn._loss.loss.HalfTweedieLossIdentity",
    "sklearn.calibration._CalibratedClassifier",
    "sklearn.calibration._SigmoidCalibration",
    "sklearn.calibration._TemperatureScaling",
    "sklearn.gaussian_process._gpc._BinaryGaussianProcessClassifierLaplace",
    "sklearn.gaussian_process.kernels.ConstantKernel",
    "sklearn.gaussian_process.kernels.Product",
    "sklearn.gaussian_process.kernels.RBF",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.metrics._dist_metrics.ChebyshevDistance64",
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "sklearn.metrics._dist_metrics.MinkowskiDistance64",
    "sklearn.metrics._dist_metrics.ManhattanDistance64",
    "sklearn.neighbors._ball_tree.BallTree",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.utils._bunch.Bunch",
}


class UntrustedTypes(InputError):
    types = ""


class Contents:
    """The attributes of a stored object, without its class."""

    def __init__(self, module: str, name: str, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes)
        self.stored_as = module, name


def save_estimator(estimator: Any, path: Path) -> None:
    import skops.io
    from skops.io.exceptions import UnsupportedTypeException

    try:
        skops.io.dump(estimator, path)
    except (TypeError, ValueError, RecursionError, UnsupportedTypeException) as error:
        reason = "it refers to itself." if isinstance(error, RecursionError) else error
        raise InputError(
            f"{type(estimator).__name__} cannot be saved without pickle: {reason} Choose other parameters, or "
            "another learner."
        ) from None


def read_contents(path: Path) -> Any:
    """The file's numbers, lists and attributes. No class is imported, and nothing of the file's is run."""
    with zipfile.ZipFile(path) as archive:

        def decode(node: dict[str, Any]) -> Any:
            content = node.get("content")
            match node["__loader__"]:
                case "JsonNode":
                    return json.loads(node["content"])
                case "NdArrayNode" if node["type"] == "numpy":
                    return np.load(io.BytesIO(archive.read(node["file"])), allow_pickle=False)
                case "ListNode" | "TupleNode":
                    return [decode(item) for item in node["content"]]
                case "DictNode":
                    return {key: decode(item) for key, item in node["content"].items()}
                case "ObjectNode" | "TreeNode":
                    attributes = decode(content) if content else {}
                    attributes = attributes if isinstance(attributes, dict) else {}
                    return Contents(node["__module__"], node["__class__"], attributes)
            return None

        return decode(json.loads(archive.read("schema.json")))


def load_estimator(path: Path, n_inputs: int, trusted: Collection[str]) -> Any:
    import skops.io

    needed = skops.io.get_untrusted_types(file=path)
    if unknown := [name for name in needed if name not in _TRUSTED and name not in trusted]:
        error = UntrustedTypes(
            f"'{path}' needs the types {listed(unknown)}, which ispec does not trust. If you know where the model "
            "came from, name them in load_model(..., trusted=[...]) or with --trust."
        )
        error.types = listed(unknown)
        raise error
    estimator = skops.io.load(path, trusted=needed)
    if not _trees_are_sound(estimator, n_inputs):
        raise InputError(f"'{path}' holds a damaged tree. Train or copy the model again.")
    return estimator


def _trees_are_sound(estimator: Any, n_inputs: int) -> bool:
    """skops distrusts trees because compiled code follows their indices unchecked, so we check them."""
    parts = list(parts_of(estimator))
    widths = [getattr(part, "__dict__", {}).get("n_features_in_", 0) for part in parts]
    n_features = max(n_inputs, *widths)  # a step of a pipeline may add columns
    for part in parts:
        kind = f"{type(part).__module__}.{type(part).__name__}"
        if kind == _TREE:
            if part.node_count > part.capacity:
                return False
            left = part.children_left
            right = part.children_right
            feature = part.feature
            is_branch = left != -1
        elif kind == _BOOSTED_TREE:
            left = part.nodes["left"]
            right = part.nodes["right"]
            feature = part.nodes["feature_idx"]
            is_branch = part.nodes["is_leaf"] == 0
        else:
            continue
        positions = np.arange(len(left))
        in_range = (np.minimum(left, right) > positions) & (np.maximum(left, right) < len(left))
        if not len(left) or not (in_range & (feature >= 0) & (feature < n_features))[is_branch].all():
            return False
    return True
