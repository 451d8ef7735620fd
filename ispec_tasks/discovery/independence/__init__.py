"""Are two variables linked once others are known? The tests, and the covariances that they are read from."""

from ispec_tasks._released import keep_names

keep_names(
    __name__,
    FunctionTest="discovery.independence.interface",
    IndependenceTest="discovery.independence.interface",
    PValueFunction="discovery.independence.interface",
)
