"""How often each interval, verdict, alarm and gate decision is wrong, and how often it finds what is there."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measuring import table, two_workers
from tests.support import decisions as worlds
from tests.support.decisions import UNEVEN_NOISE, Cell

_DRAWS, _SEED = 400, 1_000  # the tests and the design used seeds below 100
_DRAWS_IF_SLOW = 200
_CELLS = (
    Cell(2, 25, 0.3), Cell(3, 200, 0.15), Cell(4, 1_000, 0.1), Cell(3, 3_000, 0.15), Cell(2, 10_000, 0.02),
    Cell(10, 300, 0.02), Cell(20, 150, 0.1), Cell(40, 30, 0.1), Cell(60, 25, 0.02), Cell(60, 25, 0.3),
    Cell(6, 1_800, 0.1, stays=6),
)  # fmt: skip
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


def _pair_rates(world: str) -> list[str]:
    rng = np.random.default_rng(_SEED)
    trial = partial(worlds.pair_is_rejected, world, rng)
    return [
        world,
        f"{np.mean([trial() for _ in range(1_000)]):.1%}",
        f"{np.mean([trial(0.2) for _ in range(200)]):.0%}",
    ]


def error_rates() -> Iterator[str]:
    yield "## Error rates of the decisions"
    yield (
        f"Each column is sites × rows at each, with the share of events. A cell has {_DRAWS} draws, or "
        f"{_DRAWS_IF_SLOW} for verdicts and shifts, so a rate of 5% is known to within 2 or 3 points. A patient's "
        "stays are copies of each other, which is the hardest case. All figures are percentages."
    )
    with two_workers() as parallel:
        tallies = [parallel(_run, [(trial, cell) for cell in _CELLS]) for trial in _TRIALS]
        pairs = parallel(_pair_rates, list(UNEVEN_NOISE))
    found = [pd.concat(own, axis=1) for own in zip(*tallies, strict=True)]

    def rates(name: str, *, covered: bool = False) -> list[str]:
        columns = [draws[name].dropna() if name in draws else [] for draws in found]
        shares = [(1 - own.mean() if covered else own.mean()) if len(own) >= 100 else None for own in columns]
        return ["–" if share is None else f"{100 * share:.{0 if covered or share > 0.1 else 1}f}" for share in shares]

    yield (
        "**Coverage of 95% intervals**, among the draws that gave one. None is given below five patients of either "
        "outcome, and a dash is where under 100 draws had one."
    )
    yield table(["Interval", *_CELLS], ([name.replace("_", " "), *rates(name, covered=True)] for name in _INTERVALS))
    yield "**False claims.**"
    rows = ([name, f"{100 * level:g}", *rates(name)] for name, level in _FALSE_CLAIMS.items())
    yield table(["Claim", "Stated", *_CELLS], rows)
    yield "**Power.**"
    others = [name for name in found[3] if name not in (*_INTERVALS, *_FALSE_CLAIMS, *_GATE)]
    yield table(["Finding", *_CELLS], ([name, *rates(name)] for name in others))
    yield (
        "**The gate's comparison with the champion**, on a fifth of the rows. A site with under 150 held-out patients "
        "holds a model back only if it clearly suffers, so a loss at one small site mostly passes."
    )
    yield table(["Decision", *_CELLS], ([name, *rates(name)] for name in _GATE))
    yield "**The test of a pair** at alpha 0.01, in 1,000 draws of independence and 200 with a weak link."
    yield table(["Uneven noise", "False edges", "Weak link found"], pairs)
