"""What a model remembers besides how to predict: what it claims, how it was trained, and what its run concluded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal

from ispec_tasks.common import SMALLEST_GROUP, InputError
from ispec_tasks.data.quality import Likeness, Profile
from ispec_tasks.model.baseline import Baseline
from ispec_tasks.model.site_levels import NewSite
from ispec_tasks.model.training_summary import TrainingSummary
from ispec_tasks.study import CardSettings, Knowledge

Level = Literal["knowledge", "checked", "unchecked", "partial", "refuted"]

_MEANINGS: dict[Level, str] = {
    "knowledge": "Its stability follows from what you stated, and the data do not contradict that.",
    "checked": "It passed a check on the training sites that had the power to fail it.",
    "unchecked": "These data cannot test whether it is stable.",
    "partial": "It is protected against shifts of a limited size, and claims no full stability.",
    "refuted": "The data contradict its stability.",
}
Criterion = Literal["Theorem 30", "CIDP"]

_CRITERIA: dict[Criterion | None, str] = {
    "Theorem 30": "If its graph is right, an ordinary regression on these inputs is stable, by Zhang's Theorem 30.",
    "CIDP": "The CIDP algorithm identifies this distribution, so the formula is exact if its graph is right.",
    None: "Its graph alone does not prove it stable. That rests on the sites' evidence, which the assurance gives.",
}
Label = bool | int | float | str


@dataclass(frozen=True)
class Assurance:
    level: Level
    evidence: tuple[str, ...] = ()
    to_raise: tuple[str, ...] = ()  # what would give a higher level
    no_exact_model: bool = False  # the sites show a habit that both changes the outcome and tracks a hidden cause

    @property
    def meaning(self) -> str:
        inexact = " No model is exactly stable here, and this one's worst case is least." if self.no_exact_model else ""
        return _MEANINGS[self.level] + inexact

    def __str__(self) -> str:
        return f"Assurance: {self.level}. {self.meaning}"

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Assurance:
        if "assurance" not in stored:  # format 1
            return NEVER_CHECKED
        evidence, to_raise = tuple(stored["assurance_evidence"]), tuple(stored["to_raise_assurance"])
        return cls(stored["assurance"], evidence, to_raise, stored.get("no_exact_model", False))

    def to_dict(self) -> dict[str, Any]:
        """The keys that model.json and summary.json share."""
        return {
            "assurance": self.level,
            "assurance_evidence": self.evidence,
            "to_raise_assurance": self.to_raise,
            "no_exact_model": self.no_exact_model,
        }


NEVER_CHECKED = Assurance(
    "unchecked", ("It rests on its graph, and was never tested against the sites.",), ("Train it again.",)
)
FOR_COMPARISON = Assurance(
    "unchecked",
    ("It is one of the models that the stable one is compared with, and was not tested against the sites.",),
    ("Save the 'ispec' model instead.",),
)


@dataclass(frozen=True)
class Protection:
    """Each level runs from 0, the ordinary model, to 1, which is full."""

    level: float  # over all habits, each counted by what a reversal of it would cost an ordinary model
    by_habit: dict[str, float] = field(default_factory=dict)
    # For a partial one: the shift, in the habits' standard deviations, that would cost it a collapse.
    withstands: float | None = None
    causes: tuple[str, ...] = ()  # the habits that are taken to change the outcome, and so are relied on

    @property
    def is_partial(self) -> bool:
        return any(level < 1 for level in self.by_habit.values())


@dataclass(frozen=True)
class Basis:
    graph: str  # as pag.txt has it
    criterion: Criterion | None = None  # the paper's, by which the formula is exact in that graph
    overruled: tuple[str, ...] = ()  # what the learned graph had otherwise, in words
    changed_edges: tuple[str, ...] = ()

    @property
    def meaning(self) -> str:
        return _CRITERIA[self.criterion]


class Status(StrEnum):
    RECOMMENDED = "recommended"
    ALTERNATIVE = "alternative"  # nothing speaks against it, but the study saves it in place of the recommended one
    NOT_RECOMMENDED = "not recommended"  # for lack of evidence or of accuracy; its risks are not known to be wrong
    WITHHELD = "withheld"  # its risks are known to be wrong, so it gives none


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str

    def __str__(self) -> str:
        openings = {
            Status.RECOMMENDED: "This model is recommended.",
            Status.ALTERNATIVE: "This model is not the recommended one.",
            Status.NOT_RECOMMENDED: "This model is not recommended.",
            Status.WITHHELD: "This model was withheld, and gives no risks.",
        }
        return f"{openings[self.status]} {self.reason}"

    @property
    def is_withheld(self) -> bool:
        return self.status is Status.WITHHELD

    @property
    def may_be_deployed(self) -> bool:
        return self.status in (Status.RECOMMENDED, Status.ALTERNATIVE)


def require_not_withheld(verdict: Verdict | None) -> None:
    """A model that no run has judged has no verdict."""
    if verdict is not None and verdict.is_withheld:
        raise InputError(f"{verdict} Correct the data or the study, and train again.")


@dataclass(frozen=True)
class Figure:
    setting: str
    metric: str
    text: str  # the value with its interval
    is_between_sites: bool = False

    @property
    def has_interval(self) -> bool:
        return "95%" in self.text


@dataclass(frozen=True)
class Card:
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    study: str = ""
    role: str = ""  # its name in the comparison
    stated: CardSettings = field(default_factory=CardSettings)
    cohort_steps: tuple[tuple[str, int], ...] = ()
    recommendation: str = ""  # the run's advice, which a model without a verdict shows
    performance: tuple[Figure, ...] = ()
    subgroups: tuple[Figure, ...] = ()
    limits: tuple[str, ...] = ()
    limits_of_risks: tuple[str, ...] = ()  # those that a model made from this one does not share
    provenance: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Restriction:
    """What a model was made to do without."""

    without: tuple[str, ...]  # as they were asked for
    also_unused: tuple[str, ...]  # columns that a habit among those moves
    cost: float  # the expected fall in AUROC or R²
    summary: str


@dataclass(frozen=True)
class Export:
    """What it cost to give a model the rule for missing values that SQL can follow."""

    cost: float  # the expected fall in AUROC or R²
    summary: str


@dataclass(frozen=True)
class RankedFormula:
    estimand: dict[str, Any]
    loss: float


@dataclass(frozen=True)
class Record:
    """Each field is a key of model.json. The defaults are for what earlier formats lack."""

    # What it claims.
    knowledge: Knowledge
    assurance: Assurance = NEVER_CHECKED
    protection: Protection | None = None  # None is full, for whatever is mutable
    basis: Basis | None = None  # None if it claims no stability
    restriction: Restriction | None = None
    export: Export | None = None
    new_site: NewSite | None = None  # None if too few sites could show it

    # Its training data.
    training: TrainingSummary | None = None
    simulated: bool = False
    classes: tuple[Label, ...] = (0, 1)
    families: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the graph names these, the estimand members
    fitted_columns: tuple[str, ...] = ()  # of an estimator's X, in order, which is all that names an array's
    profiles: dict[str, Profile] = field(default_factory=dict)  # of every feature, used or not
    likeness: Likeness | None = None
    spread: float | None = None  # of its predictions, as `spread_of` measures it
    unused_at: dict[str, tuple[str, ...]] = field(default_factory=dict)  # sites whose values of an input were faulty
    shifts: dict[str, float] = field(default_factory=dict)
    shift_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    findings: tuple[dict[str, Any], ...] = ()
    baseline: Baseline | None = None  # the score that it was compared with, as its training rows calibrated that

    # How it was chosen and fitted.
    parameters: dict[str, Any] = field(default_factory=dict)  # of the estimator that would train it again
    reach: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    candidates: tuple[RankedFormula, ...] = ()
    standard_errors: dict[str, float] = field(default_factory=dict)  # of a plain regression's slopes
    notes: tuple[str, ...] = ()
    is_weighted: bool | None = None  # whether its rows had weights; None if that was not recorded
    memorises: bool = False
    min_patients: int = SMALLEST_GROUP  # its study's, which holds for whatever is written about it later

    # What its run concluded.
    verdict: Verdict | None = None  # None if no run has judged it
    card: Card = field(default_factory=Card)
