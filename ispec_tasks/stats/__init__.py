"""Outcomes, regressions, metrics, intervals and splits."""

from ispec_tasks.stats.arrays import Floats, Integers, Mask
from ispec_tasks.stats.censoring import chances_of_follow_up, draw_by_weight
from ispec_tasks.stats.changes import find_change
from ispec_tasks.stats.decisions import Answer, above, all_of, below, clears, near, rejects, verdict_of_bounds
from ispec_tasks.stats.disclosure import Patients
from ispec_tasks.stats.intervals import (
    ONE_SIDE,
    Estimate,
    Interval,
    Measured,
    Scale,
    Undefined,
    difference,
    mean_of,
    ratio_of,
    variance_between,
)
from ispec_tasks.stats.levels import Z_90, measure_levels, pool_levels
from ispec_tasks.stats.metric_names import ALERT_METRICS, LIMITS, Metric, Protocol, Spread
from ispec_tasks.stats.metrics import SEPARATED, auroc, explained_share, log_odds, measure_auroc
from ispec_tasks.stats.outcomes import BINARY, CONTINUOUS, Outcome, OutcomeKind, kind_of
from ispec_tasks.stats.regression import (
    WIDE,
    class_log_probabilities,
    fit_linear,
    fit_logistic,
    normal_scores,
    solve_normal_equations,
)
from ispec_tasks.stats.site_stats import SiteStats, invertible
from ispec_tasks.stats.splits import Groups, Split
from ispec_tasks.stats.strata import Strata
