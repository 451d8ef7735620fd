"""A finished model: what it holds, how it reads and scores new rows, its reasons and its card."""

from ispec_tasks.model.alert import Alert, per_hundred
from ispec_tasks.model.array_columns import name_columns
from ispec_tasks.model.baseline import Baseline
from ispec_tasks.model.black_box import BlackBox
from ispec_tasks.model.card import render_card
from ispec_tasks.model.checking import SiteCheck, check_rows, read_for_checking
from ispec_tasks.model.coefficients import coefficients_of, standard_errors
from ispec_tasks.model.correction import LocalCorrection, Step
from ispec_tasks.model.faults import PATIENTS_FOR_A_PART, harmful_to, inspect_rows
from ispec_tasks.model.foreign import COLUMN, ForeignModel
from ispec_tasks.model.foreign_scoring import with_outcome_of
from ispec_tasks.model.formula import Formula
from ispec_tasks.model.judging import read_to_judge
from ispec_tasks.model.model import Model
from ispec_tasks.model.reasons import Effect, Explanation, explain_model
from ispec_tasks.model.record import (
    FOR_COMPARISON,
    Assurance,
    Basis,
    Card,
    Criterion,
    Figure,
    Level,
    Protection,
    RankedFormula,
    Record,
    Status,
    Verdict,
    require_not_withheld,
)
from ispec_tasks.model.restricting import Worth, order_of_need, restrict_model
from ispec_tasks.model.risk_model import RiskModel
from ispec_tasks.model.scoring import Scored, predict_rows, read_labelled, score_rows
from ispec_tasks.model.seen_rows import may_have_trained
from ispec_tasks.model.shifts import SiteShift
from ispec_tasks.model.site_levels import (
    SITES_TO_GENERALISE,
    NewSite,
    SiteLevels,
    describe_new_site,
    expect_from_sites_left_out,
    fit_levels,
)
from ispec_tasks.model.training_summary import TrainingSummary, spread_of, usual_ranges
