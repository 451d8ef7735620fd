import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ispec_tasks import independence_test, learn_pag
from ispec_tasks.simulation.linear_system import simulate_sources
from tests.support.decisions import UNEVEN_NOISE, pair_is_rejected
from tests.support.nulls import KINDS, null_p_values, unchanged_logistic_mechanism


def test_the_degenerate_gaussian_test_gives_the_known_answers(vectors):
    data = pd.read_csv(vectors / "dg_data.csv").astype(dict.fromkeys("EBK", "category"))
    known = pd.read_csv(vectors / "dg_tests.csv", keep_default_na=False)
    test = independence_test(data, name="dg")
    found = [test(row.x, row.y, [name for name in row.given if name.isalpha()]) for row in known.itertuples()]
    assert len(found) == 44
    np.testing.assert_allclose(found, known["p"], rtol=1e-6)


def test_a_site_is_conditioned_on_as_its_indicators_would_be(rng):
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("xyz")).assign(s=rng.choice(list("ABC"), 400))
    with_site, without = (independence_test(frame, site, "dg") for site in ("s", None))
    assert with_site("x", "y", ["z"]) == pytest.approx(without("x", "y", ["z", "s"]))
    assert with_site("s", "y", ["z"]) == pytest.approx(without("s", "y", ["z"]))


@pytest.mark.slow
@pytest.mark.parametrize("test_name", ["dg", "site_aware"])
@pytest.mark.parametrize("kind", KINDS)
def test_true_independences_are_rarely_rejected(kind, test_name):
    # Too few draws to pin the rate down, which benchmarks/soundness.py does. These catch a rate above 2%.
    for question, p_values in null_p_values(
        kind, test_name, n_tables=8 if kind == "many levels" else 20, seed=0
    ).items():
        rejections = int((p_values < 0.01).sum())
        assert stats.binomtest(rejections, len(p_values), 0.02, "greater").pvalue > 0.01, question


def test_an_unchanged_logistic_mechanism_gets_no_site_edge(rng):
    frames = [unchanged_logistic_mechanism(rng) for _ in range(30)]
    assert independence_test(frames[0], "site", "dg")("site", "y", ["parent"]) < 0.01
    assert sum("y" in learn_pag(frame, "site").marks["site"] for frame in frames) <= 2


def test_only_the_site_aware_test_sees_the_papers_shift():
    table = simulate_sources(20_000, seed=0)
    assert independence_test(table, "E", "dg")("E", "X1") > 0.01
    assert independence_test(table, "E")("E", "X1") < 1e-20


def test_a_changed_slope_is_seen_though_level_and_spread_stay(rng):
    site, x = rng.integers(2, size=4000), rng.normal(size=4000)
    frame = pd.DataFrame({"site": site, "x": x, "y": np.where(site, 0.3, -0.3) * x + rng.normal(size=4000)})
    test = independence_test(frame, "site")
    assert test("site", "y") > 0.01
    assert test("site", "y", ["x"]) < 1e-10
    assert test("x", "y") < 1e-10


def test_noise_that_grows_with_a_cause_is_no_changed_slope(rng):
    rejections = 0
    for _ in range(60):
        cause = rng.lognormal(0, 0.5, 6000)
        frame = pd.DataFrame({"site": np.arange(6000) % 3, "cause": cause, "y": cause * rng.lognormal(0, 0.3, 6000)})
        rejections += independence_test(frame, "site")("site", "y", ["cause"]) < 0.01
    assert rejections <= 3


@pytest.mark.parametrize("world", UNEVEN_NOISE)
def test_uneven_noise_makes_no_edge_and_hides_none(rng, world):
    assert sum(pair_is_rejected(world, rng) for _ in range(30)) <= 2
    assert sum(pair_is_rejected(world, rng, link=0.3) for _ in range(5)) >= 4
    frames = [UNEVEN_NOISE[world](rng, 0) for _ in range(6)]
    assert sum("x" in learn_pag(frame, "site").marks["y"] for frame in frames) <= 1


def test_a_label_with_one_value_is_linked_to_nothing(rng):
    test = independence_test(pd.DataFrame({"site": np.arange(50) % 2, "x": rng.normal(size=50), "ward": "A"}), "site")
    assert test("site", "ward") == test("x", "ward") == 1
