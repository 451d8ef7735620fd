"""Whether what someone else's model gives are risks, and what to make of a risk of exactly 0 or 1."""

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, InputError, Kind, amount, listed, remedy_for
from ispec_tasks.data.loading import Stays
from ispec_tasks.model.foreign import ForeignModel
from ispec_tasks.model.formula import Formula
from ispec_tasks.stats import Floats, Mask

_ROUNDING = 1e-6  # by which single precision may pass 1
_NEAR_THE_END = 0.001  # what a risk that was rounded to 0 is taken for, at most


def as_risks(model: ForeignModel, values: Floats, stays: Stays) -> Floats:
    """Points cannot be told from percentages, so only cells that end in % are taken for those."""
    name = model.scorer.name
    if not (model.knows_its_outcome and model.is_binary):
        return values
    if model.column and stays.units.get(model.column) == "%":
        values = values / 100
    is_negative, is_large = values < -_ROUNDING, values > 1 + _ROUNDING
    if is_negative.any() or is_large.any():
        count = amount(int((is_negative | is_large).sum()), "row")
        remedy = _remedy(model, values, is_large, stays.sites)
        raise InputError(f"{name} is no risk: it is below 0 or above 1 in {count}. {remedy}")
    known = values[~np.isnan(values)]
    if stays.outcomes is not None and len(known) >= ENOUGH_TO_DESCRIBE and np.isin(known, (0, 1)).all():
        raise InputError(f"{name} is no risk: it is only ever 0 or 1, as a decision is. Use the risk behind it.")
    return values.clip(0, 1)


def _remedy(model: ForeignModel, values: Floats, is_large: Mask, sites: pd.Categorical | None) -> str:
    if model.column is None and isinstance(model.scorer, Formula):
        return "If the last step gives log-odds, put it in expit(). If it gives a percentage, divide it by 100."
    if model.column is None:
        return "It must give a probability, and not log-odds, points or a percentage."
    of_points = "If it holds points or log-odds, write a formula that turns them into risks."
    if np.nanmin(values) < 0 or np.nanmax(values) > 100:
        return f"{of_points} If a code such as -1 stands for no risk, list it as 'columns.{model.column}.missing'."
    factor: object = 0.01
    where = ""
    if sites is not None:
        groups = pd.Series(is_large[~np.isnan(values)]).groupby(sites[~np.isnan(values)], observed=True)
        if (~groups.any() & (groups.size() >= ENOUGH_TO_DESCRIBE)).any():
            in_percent = list(groups.any().index[groups.any()])
            factor, where = dict.fromkeys(in_percent, 0.01), f" at {listed(in_percent, most=4)}"
    line = remedy_for(model.column, "times", factor)
    return f"{of_points} If it holds percentages{where}, add this to the study, or to --set as KEY=VALUE: {line}"


def off_the_ends(risks: Floats) -> tuple[Floats, list[Finding]]:
    """A risk of 0 or 1 has no log-odds, so one such patient would decide the calibration slope and the log loss.

    Each is moved a little inwards, and never past another risk.
    """
    is_between = (risks > 0) & (risks < 1)
    count = int(np.isin(risks, (0, 1)).sum())
    if not count:
        return risks, []
    lowest = min(risks.min(where=is_between, initial=1) / 2, _NEAR_THE_END)
    highest = max((1 + risks.max(where=is_between, initial=0)) / 2, 1 - _NEAR_THE_END)
    cause = (
        f"The risk is exactly 0 or 1 in {amount(count, 'row')}. That was taken for rounding, and moved inwards by at "
        f"most {_NEAR_THE_END:g}."
    )
    return risks.clip(lowest, highest), [Finding(cause, Kind.READING, Harm.NONE, count=count)]
