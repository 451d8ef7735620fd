"""Everything that the stability stage assumes before it sees data. benchmarks/ablation.py measures what each earns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Priors:
    # Which columns a habit reaches.
    reached: float = 0.3  # the chance that any of the habits reaches a variable with which none is correlated
    tie_bonus: float = 8.0  # added to the log-odds of reach, times a variable's squared correlation with the habit
    share_of_causes: float = 0.7  # of the unreached variables, which bear on the habit directly
    same_variable: float = 0.7  # columns that correlate more are one thing, as are a lowest and a mean heart rate

    # How far it moves them. A habit that is recorded with errors moves them further than their slopes say.
    poorly_recorded: float = 0.25  # the chance of that
    slack: float = 0.45  # its standard deviation, as a share of the slopes

    # What is guarded against.
    price: float = 0.7  # what a shift costs at first order, as a share of the outcome's variance
    # `auto` guards in proportion to the variance of a habit's slope between sites, and in full once the standard
    # deviation is this share of the slope.
    full_spread: float = 0.6

    # A habit counts as a cause of the outcome once the sites' policies show it by this many standard errors.
    convincing: float = 2.5

    # The contest between models.
    rejecting: float = 6.0  # the chi-square by which a model must trail a rival, on top of two standard errors
    uneven_share: float = 0.3  # of the misfit that owes nothing to the habits, which two models can show unequally
    concentration: float = 4.0  # how many times more of it lies along a habit's predictors than along any column
    worthwhile: float = 0.015  # the AUROC or R² that one accepted model must gain on another


PRIORS = Priors()
