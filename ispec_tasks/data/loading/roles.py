"""What a table is read for, and which of its columns are no features."""

from __future__ import annotations

from enum import Enum

from ispec_tasks.data.reading import StayFiles
from ispec_tasks.study import Study

PREDICTION_TIME = "prediction_time"  # as MEDS names it in a label file


class Purpose(Enum):
    TRAIN = "needs the outcome and the site"
    EVALUATE = "needs the outcome"
    SCORE = "needs neither"


def columns_with_roles(study: Study, table: StayFiles) -> list[str]:
    data = study.data
    ids = [spelling for name in (data.stay, data.patient) if name for spelling in (name, table.spelling_of(name))]
    return [*ids, *study.role_columns]
