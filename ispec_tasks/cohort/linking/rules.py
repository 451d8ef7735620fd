"""The paper's cohort rules. Each stay is excluded by the first rule that it fails."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ispec_tasks.cohort.linking.stays import Extract, Purpose
from ispec_tasks.common.findings import Finding, Kind
from ispec_tasks.statistics.regression import Mask
from ispec_tasks.study.schema import CohortRules, Study

__all__ = ["Rule", "cohort_rules", "doubts_about_rules"]


class Rule(NamedTuple):
    description: str
    passes: Mask
    needs: str = ""  # for a rule that nobody asked for: what the stays that fail it lack


def cohort_rules(stays: Extract, rules: CohortRules, purpose: Purpose) -> Iterator[Rule]:
    """A stay that lacks what a rule needs fails it."""
    if rules.min_age is not None and stays.ages is not None:
        yield Rule(f"aged {rules.min_age:g} or more", stays.ages >= rules.min_age)
    if rules.min_stay_hours is not None and stays.discharged is not None:
        hours = (stays.discharged - (0 if stays.admitted is None else stays.admitted)) / 3600
        yield Rule(f"stayed {rules.min_stay_hours:g} hours or more", hours >= rules.min_stay_hours)
    if rules.first_stay and stays.patient_ids is not None:
        # First of all the patient's stays, whether or not that one passes the other rules.
        yield Rule("the patient's first stay", ~_in_order(stays)["patient"].duplicated().sort_index().to_numpy())
    if stays.outcome_hours is not None:
        yield Rule(
            f"no outcome within the first {rules.window_hours:g} hours", ~(stays.outcome_hours <= rules.window_hours)
        )
    if stays.outcomes is not None:
        yield Rule("with a known outcome", ~np.isnan(stays.outcomes), needs="outcome")
    if stays.sites is not None and purpose is Purpose.TRAIN:
        yield Rule("with a known site", stays.sites.notna().to_numpy(), needs="site")


def _in_order(stays: Extract) -> pd.DataFrame:
    """Of stays that begin together, the one with the lower id comes first: 9 before 10."""
    table = pd.DataFrame({"admitted": stays.admitted, "stay": stays.stay_ids, "patient": stays.patient_ids})
    table["length"] = 0 if stays.stay_ids is None else stays.stay_ids.str.len()
    return table.sort_values(["admitted", "length", "stay"], kind="stable")


def doubts_about_rules(stays: Extract, study: Study) -> Iterator[Finding]:
    if study.cohort.first_stay and stays.patient_ids is not None:
        table = _in_order(stays)
        is_tied = table.duplicated(["patient", "admitted"], keep=False) & ~table["patient"].duplicated()
        if count := int(is_tied.sum()):
            yield Finding(
                f"For {count:,} patients the first stay cannot be told, since two begin at the same time. The one with "
                "the lower id was kept.",
                Kind.ID, column=study.data.admitted, count=count,
            )  # fmt: skip
