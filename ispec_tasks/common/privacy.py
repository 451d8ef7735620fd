"""The fewest patients behind any figure that is written: the study's `min_patients`, for the work in hand.

It holds for every figure, wherever that is made. So it is set once around the work, and not handed to each function.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from ispec_tasks.common.limits import SMALLEST_GROUP

_MIN_PATIENTS = ContextVar("min_patients", default=SMALLEST_GROUP)


def min_patients() -> int:
    return _MIN_PATIENTS.get()


def enough_for_quartiles() -> int:
    """With so many patients, `min_patients` lie beyond each."""
    return 4 * min_patients()


@contextlib.contextmanager
def resting_on(*n_patients: int | None) -> Iterator[None]:
    """Inside it, every figure rests on the largest of these numbers. Nothing further inside can lower that.

    >>> with resting_on(10), resting_on(5, None):
    ...     min_patients()
    10
    """
    token = _MIN_PATIENTS.set(max([min_patients(), *filter(None, n_patients)]))
    try:
        yield
    finally:
        _MIN_PATIENTS.reset(token)
