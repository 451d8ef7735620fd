"""Outcomes, regressions, metrics, intervals and splits."""

from ispec_tasks.stats.auroc import auroc, normal_scores
from ispec_tasks.stats.binary import SEPARATED, log_odds, measure_auroc
from ispec_tasks.stats.censoring import chances_of_follow_up, draw_by_weight
from ispec_tasks.stats.changes import find_change
from ispec_tasks.stats.continuous import explained_share
from ispec_tasks.stats.decisions import Answer, above, all_of, below, clears, near, rejects, verdict_of_bounds
from ispec_tasks.stats.disclosure import Patients
from ispec_tasks.stats.influence import Estimate, Measured, difference, mean_of, ratio_of
from ispec_tasks.stats.intervals import ONE_SIDE, Interval, Scale, Undefined, variance_between
from ispec_tasks.stats.kinds import BINARY, CONTINUOUS, Outcome, OutcomeKind, kind_of
from ispec_tasks.stats.metric_names import ALERT_METRICS, LIMITS, Metric, Protocol, Spread
from ispec_tasks.stats.regression import (
    WIDE,
    Floats,
    Integers,
    Mask,
    class_log_probabilities,
    fit_linear,
    fit_logistic,
    solve_normal_equations,
)
from ispec_tasks.stats.splitters import (
    ForwardInTime,
    Groups,
    KeyedHoldout,
    LeaveSitesOut,
    PatientFolds,
    RandomHoldout,
    Split,
    Splitter,
)
from ispec_tasks.stats.strata import Strata
