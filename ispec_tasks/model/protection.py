"""How far a model is protected against its habits."""

from __future__ import annotations

from dataclasses import dataclass, field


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
