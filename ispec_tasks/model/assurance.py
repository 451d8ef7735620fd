"""How far a model's claim of stability can be trusted, and why."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

Level = Literal["knowledge", "checked", "unchecked", "partial", "refuted"]

_MEANINGS: dict[Level, str] = {
    "knowledge": "Its stability follows from what you stated, and the data do not contradict that.",
    "checked": "It passed a check on the training sites that had the power to fail it.",
    "unchecked": "These data cannot test whether it is stable.",
    "partial": "It is protected against shifts of a limited size, and claims no full stability.",
    "refuted": "The data contradict its stability.",
}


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
