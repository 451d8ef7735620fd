import numpy as np
import pandas as pd
import pytest

from ispec_tasks import Knowledge, learn_pag, rank_shifts


def test_each_kind_of_shift_is_sized_and_placed(rng):
    n = 30_000
    site = rng.choice(list("ABC"), n)
    cause = rng.normal(size=n)
    frame = pd.DataFrame(
        {
            "site": site,
            "cause": cause,
            "level": rng.normal(size=n) + 2 * (site == "A"),
            "slope": (0.5 + (site == "B")) * cause + rng.normal(size=n),
            "spread": rng.normal(size=n) * np.where(site == "C", 2, 1),
            "missingness": np.where(rng.random(n) < 0.05 + 0.1 * (site == "A"), np.nan, rng.normal(size=n)),
        }
    )
    frame["downstream"] = frame["level"] + rng.normal(size=n)
    knowledge = Knowledge(cannot_cause=[("slope", "cause")])
    table = rank_shifts(frame, learn_pag(frame, "site", knowledge=knowledge)).set_index("variable")

    assert table["effect"].is_monotonic_decreasing
    for kind, odd_site in {"level": "A", "slope": "B", "spread": "C", "missingness": "A"}.items():
        assert tuple(table.loc[kind, ["kind", "site"]]) == (kind, odd_site)
    # Two of three pairs of sites differ by 2 standard deviations.
    assert table.loc["level", "effect"] == pytest.approx(2 * np.sqrt(2 / 3), rel=0.03)
    assert table.loc["downstream", "effect"] < 0.05


def test_many_small_sites_do_not_look_like_a_shift(rng):
    frame = pd.DataFrame({"site": np.arange(4000) // 10, "x": rng.normal(size=4000)})
    assert rank_shifts(frame, learn_pag(frame, "site"))["effect"].item() < 0.2


def test_a_property_of_the_site_is_sized_by_its_spread_between_sites(rng):
    frame = pd.DataFrame({"site": np.arange(4000) % 2, "x": rng.normal(size=4000)})
    frame["beds"] = np.where(frame["site"], 300, 900)
    table = rank_shifts(frame, learn_pag(frame, "site")).set_index("variable")
    assert table.loc["beds", "effect"] == pytest.approx(2, rel=0.01)
