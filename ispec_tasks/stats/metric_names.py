"""The names in metrics.csv. Each is also its own text, so a program may go on writing "auroc"."""

from __future__ import annotations

import math
from enum import StrEnum


class Protocol(StrEnum):
    REPEATED = "repeated_splits"
    HOLDOUT = "pooled_holdout"
    APPARENT = "apparent"  # on the very patients who trained the model
    HELD_OUT_SITE = "leave_one_site_out"
    EXTERNAL = "external"
    FORWARD = "forward"
    FOLDS = "patient_folds"


class Spread(StrEnum):
    """The parts of a test of heterogeneity."""

    TAU = "tau"
    I_SQUARED = "i_squared"
    P_VALUE = "p_value"


class Metric(StrEnum):
    AUROC = "auroc"
    AVERAGE_PRECISION = "average_precision"
    BRIER = "brier"
    LOG_LOSS = "log_loss"
    SLOPE = "calibration_slope"
    INTERCEPT = "calibration_intercept"
    OBSERVED_OVER_EXPECTED = "observed_over_expected"
    NET_BENEFIT = "net_benefit"
    MSE = "mse"
    R_SQUARED = "r_squared"
    SPEARMAN = "spearman"
    # Against the model with all features, on the same rows.
    AUROC_DIFFERENCE = "auroc_difference"
    LOG_LOSS_DIFFERENCE = "log_loss_difference"
    MSE_DIFFERENCE = "mse_difference"
    # Over the baseline, or in a comparison over the first named, on the same rows. More is better.
    AUROC_GAIN = "auroc_gain"
    NET_BENEFIT_GAIN = "net_benefit_gain"
    MSE_GAIN = "mse_gain"
    # Of the patients who are flagged.
    ALERT_RATE = "alert_rate"
    SENSITIVITY = "sensitivity"
    PPV = "ppv"
    NUMBER_NEEDED = "number_needed_to_evaluate"
    # Where predictions repeat during a stay, after snoozing.
    PATIENTS_FLAGGED = "patients_flagged"
    PATIENTS_CAUGHT = "patients_caught"
    LEAD_TIME = "lead_time_hours"
    ALERTS_PER_PATIENT_DAY = "alerts_per_patient_day"

    @property
    def gain(self) -> Metric:
        return Metric[f"{self.name}_GAIN"]

    @property
    def difference(self) -> Metric:
        return Metric[f"{self.name}_DIFFERENCE"]

    @property
    def higher_is_better(self) -> bool:
        return self in (Metric.AUROC, Metric.R_SQUARED, Metric.NET_BENEFIT)

    @property
    def label(self) -> str:
        return _LABELS.get(self) or self.replace("_", " ").capitalize()

    def heterogeneity(self, part: Spread) -> str:
        return f"{self}_heterogeneity_{part}"


BINARY_METRICS = (
    Metric.AUROC,
    Metric.AVERAGE_PRECISION,
    Metric.BRIER,
    Metric.LOG_LOSS,
    Metric.SLOPE,
    Metric.INTERCEPT,
    Metric.OBSERVED_OVER_EXPECTED,
    Metric.NET_BENEFIT,
)
CONTINUOUS_METRICS = (Metric.MSE, Metric.R_SQUARED, Metric.SLOPE, Metric.INTERCEPT)
_BY_ROW = (Metric.ALERT_RATE, Metric.SENSITIVITY, Metric.PPV, Metric.NUMBER_NEEDED)
_BY_PATIENT = (Metric.PATIENTS_FLAGGED, Metric.PATIENTS_CAUGHT, Metric.LEAD_TIME, Metric.ALERTS_PER_PATIENT_DAY)
ALERT_METRICS = (*_BY_ROW, *_BY_PATIENT)
_SHARES = (Metric.AUROC, Metric.AVERAGE_PRECISION, Metric.BRIER, Metric.ALERT_RATE, Metric.SENSITIVITY, Metric.PPV)
# The values that a metric can take, and so the widest that an interval of it can be.
LIMITS: dict[str, tuple[float, float]] = {
    **dict.fromkeys((*_SHARES, Metric.PATIENTS_FLAGGED, Metric.PATIENTS_CAUGHT), (0.0, 1.0)),
    **dict.fromkeys((Metric.LEAD_TIME, Metric.ALERTS_PER_PATIENT_DAY), (0.0, math.inf)),
    **dict.fromkeys((Metric.AUROC_DIFFERENCE, Metric.AUROC_GAIN), (-1.0, 1.0)),
    **dict.fromkeys((Metric.LOG_LOSS, Metric.MSE, Metric.OBSERVED_OVER_EXPECTED), (0.0, math.inf)),
    **dict.fromkeys((Metric.R_SQUARED, Metric.NET_BENEFIT), (-math.inf, 1.0)),
    Metric.NUMBER_NEEDED: (1.0, math.inf),
}
_LABELS = {
    Metric.AUROC: "AUROC",
    Metric.BRIER: "Brier score",
    Metric.OBSERVED_OVER_EXPECTED: "Observed / expected",
    Metric.MSE: "MSE",
    Metric.PPV: "PPV",
    Metric.PATIENTS_CAUGHT: "Patients caught in time",
    Metric.LEAD_TIME: "Lead time, hours",
    Metric.ALERTS_PER_PATIENT_DAY: "Alerts per patient-day",
    Metric.AUROC_GAIN: "Gain in AUROC",
    Metric.MSE_GAIN: "Fall in MSE",
    Metric.NET_BENEFIT_GAIN: "Gain in net benefit",
    Metric.R_SQUARED: "R²",
}
