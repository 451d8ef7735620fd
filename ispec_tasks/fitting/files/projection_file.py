"""A model's projection on disk: plain arrays, with each symmetric matrix as one triangle."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from ispec_tasks.data.cohort import Variable
from ispec_tasks.fitting.curves import Curve, Term, Terms
from ispec_tasks.fitting.projection import Projection
from ispec_tasks.fitting.stand_ins import StandIns
from ispec_tasks.stats import Floats

PROJECTION_FILE = "projection.npz"
_STORED_AS_THEY_ARE = ("variables", "telling", "moved", "usual", "outcome_variance")


class SavedProjection(BaseModel):
    sha256: str
    terms: list[tuple[str, str | None]]  # each one's column, and its level
    variables: dict[str, tuple[str, ...]]
    telling: dict[str, tuple[str, ...]]
    moved: dict[str, tuple[str, ...]]
    usual: dict[str, float]
    outcome_variance: float | None
    gone: list[str]
    stand_in_habits: tuple[str, ...] | None = None  # only an exported model has stand-ins


def save_projection(projection: Projection, folder: Path) -> SavedProjection:
    terms = projection.terms.terms
    lower = np.tril_indices(len(projection.terms))
    stand_ins = projection if isinstance(projection, StandIns) else None
    np.savez_compressed(
        folder / PROJECTION_FILE,
        n_knots=np.array([len(term.curve.knots) for term in terms], dtype=np.int64),
        knots=np.concatenate([np.zeros(0), *(term.curve.knots for term in terms)]),
        heights=np.concatenate([np.zeros(0), *(term.curve.heights for term in terms)]),
        vectors=np.array([projection.slopes, projection.centre, projection.contrasts]),
        adjustments=projection.adjustments,
        matrices=np.array([projection.covariance[lower], projection.resistance[lower]], dtype=np.float32),
        stand_in_weights=stand_ins.weights if stand_ins else np.zeros(0),
    )
    return SavedProjection(
        sha256=hashlib.sha256((folder / PROJECTION_FILE).read_bytes()).hexdigest(),
        terms=[(term.column, term.level) for term in terms],
        gone=sorted(projection.gone),
        stand_in_habits=stand_ins.habits if stand_ins else None,
        **{name: getattr(projection, name) for name in _STORED_AS_THEY_ARE},
    )


def restore_projection(saved: SavedProjection, folder: Path, variables: Mapping[str, Variable]) -> Projection:
    path = folder / PROJECTION_FILE
    if hashlib.sha256(path.read_bytes()).hexdigest() != saved.sha256:
        raise ValueError(f"{PROJECTION_FILE} is not the file that was saved")
    columns = {column for members in saved.variables.values() for column in members}
    named = {*saved.gone, *(name for name, _ in saved.terms)}.union(*saved.moved.values(), *saved.telling.values())
    if not named <= columns == saved.usual.keys() <= variables.keys() or saved.telling.keys() != saved.variables.keys():
        raise ValueError("its projection does not match its variables")
    with np.load(path, allow_pickle=False) as arrays:
        ends = np.cumsum(arrays["n_knots"])
        curves = map(Curve, np.split(arrays["knots"], ends)[:-1], np.split(arrays["heights"], ends)[:-1])
        terms = tuple(Term(name, curve, level) for (name, level), curve in zip(saved.terms, curves, strict=True))
        (slopes, centre, contrasts) = arrays["vectors"]
        adjustments, weights = arrays["adjustments"], arrays.get("stand_in_weights")
        covariance, resistance = (_symmetric(triangle, len(terms)) for triangle in arrays["matrices"])
    fitted = Terms(terms), slopes, centre, contrasts, covariance, resistance
    listed = saved.model_dump(include=set(_STORED_AS_THEY_ARE))
    projection = Projection(*fitted, adjustments=adjustments, gone=frozenset(saved.gone), **listed)
    return projection if saved.stand_in_habits is None else StandIns.of(projection, saved.stand_in_habits, weights)


def _symmetric(triangle: Floats, size: int) -> Floats:
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = triangle
    return np.asarray(matrix + np.tril(matrix, -1).T)
