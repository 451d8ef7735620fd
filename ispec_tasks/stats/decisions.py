"""Every yes or no that ispec gives about a measured figure. There is always a third answer: cannot tell.

A figure is *shown* to be above a bar when its whole 95% interval is. So a pass or a fail is wrong at most 2.5% of the
time, however little data there are. Little data give "cannot tell" instead.

>>> gain = Interval.around(0.03, error=0.01)
>>> str(above(gain, 0)), str(above(gain, 0.02)), str(above(gain, 0.06))
('pass', 'cannot tell', 'fail')

With `among`, the figure is one of that many of which any would be reported, and they share the risk.

>>> str(above(gain, 0, among=40))
'cannot tell'
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum

from ispec_tasks.stats.intervals import ONE_SIDE, Interval, Undefined

Figure = Interval | Undefined


class Answer(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    CANNOT_TELL = "cannot tell"

    @property
    def opposite(self) -> Answer:
        return {Answer.PASS: Answer.FAIL, Answer.FAIL: Answer.PASS}.get(self, self)


def verdict_of_bounds(lower: float, upper: float, bar: float) -> Answer:
    """Whether what lies between these bounds is above the bar."""
    if lower > bar:
        return Answer.PASS
    return Answer.FAIL if upper < bar else Answer.CANNOT_TELL


def above(figure: Figure, bar: float, *, among: int = 1) -> Answer:
    if isinstance(figure, Undefined):
        return Answer.CANNOT_TELL
    return verdict_of_bounds(*figure.bounds(ONE_SIDE / max(among, 1)), bar)


def below(figure: Figure, bar: float, *, among: int = 1) -> Answer:
    return above(figure, bar, among=among).opposite


def clears(figure: Figure, *, wanted: float, needed: float, among: int = 1) -> Answer:
    """It fails if shown to be below what is wanted, and otherwise passes if shown to be above what is needed.

    With one bar, a figure that lies right on it could never pass. The gap between the two is what lets it.
    """
    if above(figure, wanted, among=among) is Answer.FAIL:
        return Answer.FAIL
    return Answer.PASS if above(figure, needed) is Answer.PASS else Answer.CANNOT_TELL


def near(figure: Figure, ideal: float, *, negligible: float, tolerated: float, among: int = 1) -> Answer:
    """It fails if shown to differ from the ideal, unless only negligibly. It passes if shown to be within tolerance."""
    if isinstance(figure, Undefined):
        return Answer.CANNOT_TELL
    if above(figure, ideal, among=among) is not Answer.CANNOT_TELL and abs(figure.value - ideal) > negligible:
        return Answer.FAIL
    is_inside = all_of([above(figure, ideal - tolerated), below(figure, ideal + tolerated)]) is Answer.PASS
    return Answer.PASS if is_inside else Answer.CANNOT_TELL


def rejects(p_value: float, *, among: int = 1) -> Answer:
    """Whether a test shows a difference, at 5%. No test shows that there is none, so this never fails."""
    return Answer.PASS if p_value < 2 * ONE_SIDE / max(among, 1) else Answer.CANNOT_TELL


def all_of(answers: Iterable[Answer]) -> Answer:
    given = set(answers)
    return next((answer for answer in (Answer.FAIL, Answer.CANNOT_TELL) if answer in given), Answer.PASS)
