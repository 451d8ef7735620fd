"""What its run concluded about a model. The advice, the gate, `status`, the card and scoring all go by this."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from ispec_tasks.common import InputError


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
