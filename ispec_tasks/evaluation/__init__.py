"""From predictions to one table of metrics, and from that table to decisions.

`cross_predict` gives predictions of rows that were left out, and `measure` turns any predictions into a `MetricTable`.
`evaluate` does both for a run. The recommendation, the gate and `compare` then set models side by side.
"""

from ispec_tasks.evaluation.adaptation import Adapted, adapt_model
from ispec_tasks.evaluation.blame import Problem
from ispec_tasks.evaluation.changes import changes_since, faults_since
from ispec_tasks.evaluation.comparison import Standing, compare_with_ordinary, skill_within, stand_against_baseline
from ispec_tasks.evaluation.curves import MOST_CURVES, AlertCurve, CalibrationCurve, alert_curves
from ispec_tasks.evaluation.diagnosis import OUTCOMES_TO_DIAGNOSE, Background, Diagnosis, diagnose
from ispec_tasks.evaluation.external import External, evaluate_external
from ispec_tasks.evaluation.folds import choose_in_fold, cross_predict, leave_sites_out, sites_left_out
from ispec_tasks.evaluation.forward import forward_splits, latest_only
from ispec_tasks.evaluation.gate import Champion, Decision, Rival, decide
from ispec_tasks.evaluation.groups import Group, sites_of, subgroups_of
from ispec_tasks.evaluation.guarantee import Bootstrap, outcome_mechanism_differs, run_bootstrap, undeclared_shifts
from ispec_tasks.evaluation.holdout import split_holdout, with_inputs_of
from ispec_tasks.evaluation.lineup import (
    AUTO_PROTECTION,
    BASELINE,
    CONSERVATIVE,
    DROP_MUTABLE,
    FROZEN,
    FULL_PROTECTION,
    ISPEC,
    UNSTABLE,
    Lineup,
    line_up,
    why_absent,
)
from ispec_tasks.evaluation.measurement import Predictions, default_threshold, measure
from ispec_tasks.evaluation.pooling import pool_folders
from ispec_tasks.evaluation.protocols import FLATTERY, Evaluation, Unlike, evaluate, rank_alike, start_folds
from ispec_tasks.evaluation.ranking import Ranking, Variant, rank_variants, scored_by_all
from ispec_tasks.evaluation.recommendation import Deploy, Ground, Objection, Recommendation, recommend, too_few_outcomes
from ispec_tasks.evaluation.refitting import parameters_of
from ispec_tasks.evaluation.remedies import Remedy
from ispec_tasks.evaluation.repeated_splits import RepeatedSplits
from ispec_tasks.evaluation.shared_summary import SUMMARY_FILE, AboutModel, GroupSummary, summarise_sites
from ispec_tasks.evaluation.simulation import Simulation, run_simulation
from ispec_tasks.evaluation.site_fit import SiteFit, calibration_differs, calibration_p_values, judge_fit
from ispec_tasks.evaluation.stress import StressTest, stress_models
from ispec_tasks.evaluation.summary_rows import made_up_rows, rows_of_sites, rows_of_subgroups
from ispec_tasks.evaluation.table import (
    ALL,
    APPARENT,
    EXTERNAL,
    FORWARD,
    HELD_OUT_SITE,
    HOLDOUT,
    MEAN,
    NEW,
    NEXT,
    OTHERS,
    WORST,
    MetricRow,
    MetricTable,
)
