"""How often each interval, verdict, alarm and gate decision is wrong, and how often it finds what is there."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.measuring import table, two_workers
from tests.support import decisions as worlds
from tests.support.decisions import Cell

_DRAWS, _SEED = 400, 1_000  # the tests and the design used seeds below 100
_DRAWS_IF_SLOW = 200
_CELLS = (
    Cell(2, 25, 0.3), Cell(3, 200, 0.15), Cell(4, 1_000, 0.1), Cell(3, 3_000, 0.15), Cell(2, 10_000, 0.02),
    Cell(10, 300, 0.02), Cell(20, 150, 0.1), Cell(40, 30, 0.1), Cell(60, 25, 0.02), Cell(60, 25, 0.3),
    Cell(6, 1_800, 0.1, stays=6),
)  # fmt: skip
_SHOWN = (1, 2, 5, 6, 8)  # the designs whose power is listed
_TRIALS = (
    worlds.intervals, worlds.alarms_that_are_due, worlds.verdicts, worlds.hospitals_of_one_population,
    worlds.gate, worlds.recalibration, worlds.shifts,
)  # fmt: skip
_QUICK = (worlds.intervals, worlds.gate, worlds.recalibration)
_INTERVALS = (
    "one site's auroc", "mean auroc", "worst site's auroc", "mean difference", "mean log_loss",
    *(f"pooled {name}" for name in ("auroc", "average_precision", "brier", "log_loss", "net_benefit")),
    *(f"pooled {name}" for name in ("calibration_slope", "calibration_intercept", "observed_over_expected")),
    "recalibration's level",
)  # fmt: skip
# Each false claim, with its stated level.
_FALSE_CLAIMS = {
    "an equal model is better or worse on average": 0.05,
    "an equal model is better or worse at a site": 0.05,
    "stability pays at new hospitals, where it does not": 0.025,
    "about as well, though a site loses 0.06": 0.025,
    "AUROC differs between sites": 0.05,
    "calibration differs between sites": 0.05,
    "the level is off": 0.05,
    "the slope is off": 0.05,
    "it is reversed": 0.05,
    "the outcome's mechanism differs": 0.05,
    "a shift is new or has grown": 0.025,
    "a false site edge": 0.01,
    "other patients are taken for training rows": 0.01,
    "a right model is moved by over 0.4": 0.05,
    "a reversed outcome is accepted": 0.05,
}
_GATE = (
    "an equal challenger passes",
    "one that is 0.05 worse everywhere passes",
    "one that is 0.05 worse at one site passes",
)


def _run(job: tuple) -> pd.DataFrame:
    trial, cell = job
    return worlds.tally(trial, cell, _DRAWS if trial in _QUICK else _DRAWS_IF_SLOW, _SEED)


def error_rates() -> Iterator[str]:
    yield "## Error rates of the decisions"
    yield (
        f"In {len(_CELLS)} designs, which the gate's table lists as sites × rows at each, with the share of events. "
        f"Each has {_DRAWS} draws, or {_DRAWS_IF_SLOW} for verdicts and shifts, so a rate of 5% is known to within 2 "
        "or 3 points. A patient's stays are copies of each other, the hardest case. All figures are percentages."
    )
    with two_workers() as parallel:
        tallies = [parallel(_run, [(trial, cell) for cell in _CELLS]) for trial in _TRIALS]
    found = [pd.concat(own, axis=1) for own in zip(*tallies, strict=True)]

    def rates(name: str) -> pd.Series:
        """By design. A rate needs 100 draws that gave an answer."""
        columns = (draws.get(name, pd.Series()).dropna() for draws in found)
        return pd.Series([100 * own.mean() if len(own) >= 100 else np.nan for own in columns], map(str, _CELLS))

    covered = pd.concat({name.replace("_", " "): 100 - rates(name) for name in _INTERVALS})
    yield (
        f"**95% intervals** of {len(_INTERVALS)} kinds held the truth in {covered.min():.0f} to {covered.max():.0f} of "
        f"100 draws. The lowest was for the {covered.idxmin()[0]}, at {covered.idxmin()[1]}."
    )
    rows = ([name, f"{100 * level:g}", f"{rates(name).max():.1f}"] for name, level in _FALSE_CLAIMS.items())
    yield table(["False claim", "Stated", "In the worst design"], rows)
    others = [name for name in found[3] if name not in (*_INTERVALS, *_FALSE_CLAIMS, *_GATE)]
    rows = ([name, *(f"{rates(name).iloc[number]:.0f}" for number in _SHOWN)] for name in others)
    yield table(["Power", *(_CELLS[number] for number in _SHOWN)], rows)
    yield (
        "**The gate** compares a challenger with the champion on a fifth of the rows. A site with under 150 held-out "
        "patients holds a model back only if it clearly suffers, so a loss at one small site often passes."
    )
    passing = pd.DataFrame({name: rates(name) for name in _GATE})
    yield table(["Design", *_GATE], ([cell, *(f"{rate:.0f}" for rate in own)] for cell, own in passing.iterrows()))
