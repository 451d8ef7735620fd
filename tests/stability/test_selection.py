"""The stability stage, judged by what a reversed site gets."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.ensemble import HistGradientBoostingClassifier

from ispec_tasks import PAG, InputError, ISpecClassifier, ISpecRegressor, Knowledge, NoStableDistribution, simulate_ward
from tests.support.wards import Baselines, is_binary, skill_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(ward, estimator=None, **settings):
    kind = ISpecClassifier if is_binary(ward) else ISpecRegressor
    return kind(estimator, ward.habits, "site", **settings).fit(ward.training.drop(columns="y"), ward.training["y"])


def skill(model, site):
    return skill_of(site, model.model_.predict(site.drop(columns="site")))


def clinic(rng, strengths, *, n_rows=3000, effect=0.0, follows_severity=False):
    """age -> dose -> pressure, age -> y -> pressure, and a dose that follows y or the hidden severity."""
    site = np.repeat(np.arange(len(strengths)), n_rows)
    age, severity, *noise = rng.normal(size=(5, len(site)))
    score, strength = severity + 0.7 * noise[0], np.array(strengths)[site]
    dose = 0.6 * age + noise[1] + (strength * severity if follows_severity else 0)
    y = rng.random(len(site)) < expit(-1.5 + 0.8 * age + 1.2 * severity + effect * dose)
    dose = dose if follows_severity else dose + strength * (y - 0.5)
    pressure = dose - 1.2 * y + noise[2]
    return pd.DataFrame({"age": age, "score": score, "dose": dose, "pressure": pressure, "site": site, "y": y})


def fit_clinic(table, **settings):
    return ISpecClassifier(mutable=["dose"], site="site", **settings).fit(table.drop(columns="y"), table["y"])


DIFFERING, SHARED = (0.3, 1.0, 2.0), (1.5, 1.5, 1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"roles": ["follows_outcome"] * 2},
        {"n_sites": 2},
        {"binary_outcome": False},
        {"roles": ["follows_severity"]},
    ],
    ids=str,
)
def test_wards_get_close_to_the_true_formula(options):
    wards = [simulate_ward(seed, rows_per_site=2000, **options) for seed in range(200, 203)]
    found = np.array([skill(fit(ward), ward.reversed_site) for ward in wards])
    assert (found >= [Baselines(ward).without_habits() - 0.03 for ward in wards]).all()
    assert found.mean() >= np.mean([Baselines(ward).formula() for ward in wards]) - 0.03


def test_an_effect_is_told_from_a_cause_and_adjusted_for(rng):
    model = fit_clinic(clinic(rng, DIFFERING))
    assert model.assurance_ == "checked"
    assert model.reach_["pressure"] > 0.95 > 0.1 > model.reach_["age"] and model.reach_["score"] < 0.2
    reversed_site = clinic(rng, [-2.5], n_rows=20_000)
    # By construction, pressure - dose is Gaussian around -1.2 y.
    exact = ISpecClassifier(mutable=[]).fit(reversed_site[["age", "score"]], reversed_site["y"])
    log_odds = np.log(np.divide(*exact.predict_proba(reversed_site).T[::-1]))
    best = skill_of(reversed_site, log_odds - 1.2 * (reversed_site["pressure"] - reversed_site["dose"]))
    assert skill(model, reversed_site) == pytest.approx(best, abs=0.01)


def test_sites_that_share_the_habit_cannot_check_it(rng):
    model = fit_clinic(clinic(rng, SHARED))
    assert model.assurance_ == "unchecked"
    assert "not shown to differ in how it goes with 'y'" in " ".join(model.evidence_)
    assert "affects" in " ".join(model.model_.record.assurance.to_raise)
    assert skill(model, clinic(rng, [-2.5])) > 0.65


def test_repeated_stays_give_no_power(rng):
    table = clinic(rng, SHARED, n_rows=150)
    stays = table.loc[table.index.repeat(30)]
    model = ISpecClassifier(mutable=["dose"], site="site").fit(stays.drop(columns="y"), stays["y"], groups=stays.index)
    assert "not shown to differ in how it goes with 'y'" in " ".join(model.evidence_)


def test_knowledge_stands_in_for_the_sites(rng):
    model = fit_clinic(clinic(rng, SHARED), knowledge=Knowledge(affects={"dose": ["pressure"]}))
    assert model.assurance_ == "knowledge"
    assert skill(model, clinic(rng, [-2.5])) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("knowledge", "named", "assurance"),
    [
        (Knowledge(causes_nothing=["dose"]), "seen to move 'pressure'", "refuted"),
        (Knowledge(affects={"dose": ["age"]}), "seen to move 'pressure'", "refuted"),
        (Knowledge(affects={"dose": ["age", "pressure"]}), "'age' goes with 'dose'", "unchecked"),
    ],
)
def test_wrong_knowledge_is_named_and_refuted_if_it_does_harm(rng, knowledge, named, assurance):
    table, reversed_site = clinic(rng, DIFFERING, n_rows=6000), clinic(rng, [-2.5])
    model = fit_clinic(table, knowledge=knowledge)
    assert model.assurance_ == assurance
    assert named in model.evidence_[0]
    is_harmed = skill(model, reversed_site) < skill(fit_clinic(table), reversed_site) - 0.05
    assert is_harmed == (assurance == "refuted")


def test_a_forced_graph_or_feature_set_is_obeyed_and_judged(rng):
    table = clinic(rng, DIFFERING)
    wrong = PAG.from_edges(["site o-> dose", "y --> dose", "age o-> y", "score o-> y", "y --> pressure"], site="site")
    with pytest.warns(UserWarning, match="Assurance: refuted"):
        forced = fit_clinic(table, pag=wrong)
    assert (forced.assurance_, "pressure" in forced.estimand_.inputs) == ("refuted", True)
    assert fit_clinic(table, pag=wrong, given=["age", "score"]).assurance_ == "checked"
    assert fit_clinic(clinic(rng, SHARED), pag=wrong).assurance_ == "unchecked"


def test_a_habit_that_only_causes_the_outcome_keeps_all_features():
    ward = simulate_ward(0, ["causes_outcome"])
    model = fit(ward)
    assert model.estimand_ == ward.stable_answer
    assert "taken for a cause, and kept" in " ".join(model.evidence_)


def treated_by_age(rng, effect, policies=(-1, 0.5, 2), n_rows=10_000):
    """Each site has its own policy on age. All treat the hidden severity alike."""
    site = np.repeat(np.arange(len(policies)), n_rows)
    age, severity, noise, *labs = rng.normal(size=(11, len(site)))
    dose = np.array(policies)[site] * age + severity + noise
    y = rng.random(len(site)) < expit(-1.5 + 0.8 * age + 1.2 * severity + effect * dose + 0.2 * sum(labs))
    return pd.DataFrame({"age": age, "dose": dose, "site": site, "y": y} | {f"lab{i}": v for i, v in enumerate(labs)})


@pytest.mark.slow
def test_a_treatment_of_hidden_severity_keeps_its_effect_and_no_more(rng):
    model, new = fit_clinic(treated_by_age(rng, effect=0.8)), treated_by_age(rng, 0.8, policies=[-3])
    rows = new.drop(columns=["y", "site"])
    with_more = model.predict_proba(rows.assign(dose=rows["dose"] + 0.5))[:, 1]
    slope = np.median(logit(with_more) - logit(model.predict_proba(rows)[:, 1])) / 0.5
    # Over the hidden severity, the true 0.8 flattens to about 0.65. An ordinary model's slope is over 1.2.
    assert slope == pytest.approx(0.7, abs=0.2)

    harmless = fit_clinic(treated_by_age(rng, effect=0))
    assert not harmless.model_.record.assurance.no_exact_model
    assert "dose" not in harmless.estimand_.inputs


@pytest.mark.parametrize("effect", [0, 0.5])
def test_a_treatment_that_follows_severity_is_not_missed(rng, effect):
    table = clinic(rng, (0, 0.7, 1.5), n_rows=5000, effect=effect, follows_severity=True)
    reversed_site = clinic(rng, [-1.5], n_rows=10_000, effect=effect, follows_severity=True)
    ordinary = ISpecClassifier(mutable=[]).fit(table.drop(columns=["y", "site"]), table["y"])
    unmoved = ISpecClassifier(mutable=[]).fit(table[["age", "score"]], table["y"])
    best_rival = max(skill(rival, reversed_site) for rival in (ordinary, unmoved))
    assert skill(fit_clinic(table), reversed_site) >= best_rival - 0.005


def test_a_flexible_learner_is_checked_as_itself(rng):
    model = fit_clinic(clinic(rng, DIFFERING), estimator=HistGradientBoostingClassifier(max_iter=40, max_depth=3))
    assert skill(model, clinic(rng, [-2.5])) > 0.83


@pytest.mark.parametrize("knowledge", [None, Knowledge(affects={"dose": ["pressure"]})], ids=["unaided", "knowledge"])
@pytest.mark.parametrize("share_missing", [0.2, 0.5])
def test_gaps_in_a_habit_cost_neither_the_protection_nor_the_features(rng, share_missing, knowledge):
    def with_gaps(table):
        return table.assign(dose=table["dose"].mask(rng.random(len(table)) < share_missing))

    table, reversed_site = with_gaps(clinic(rng, (1.5, 2.5, 3.5))), with_gaps(clinic(rng, [-2.5], n_rows=20_000))
    unmoved = ISpecClassifier(mutable=[]).fit(table[["age", "score"]], table["y"])
    assert skill(fit_clinic(table, knowledge=knowledge), reversed_site) >= skill(unmoved, reversed_site) - 0.02


def test_a_poorly_recorded_habit_is_not_trusted_to_adjust(rng):
    def blurred(table):
        return table.assign(dose=table["dose"] + 1.2 * rng.normal(size=len(table)))

    table, reversed_site = blurred(clinic(rng, (0.5, 1.5, 3))), blurred(clinic(rng, [-2.5], n_rows=20_000))
    unmoved = ISpecClassifier(mutable=[]).fit(table[["age", "score"]], table["y"])
    assert skill(fit_clinic(table), reversed_site) >= skill(unmoved, reversed_site) - 0.02


@pytest.mark.parametrize("share_charted", [0, 0.3])
def test_a_site_that_gives_the_habit_and_does_not_chart_it_makes_it_no_cause(rng, share_charted):
    table, reversed_site = clinic(rng, (3, 1.5, 0.5), n_rows=1500), clinic(rng, [-2.5], n_rows=10_000)
    table["dose"] = table["dose"].mask((table["site"] == 2) & (rng.random(len(table)) >= share_charted), 0)
    unmoved = ISpecClassifier(mutable=[]).fit(table[["age", "score"]], table["y"])
    assert skill(fit_clinic(table), reversed_site) >= skill(unmoved, reversed_site) - 0.02


def test_a_habit_that_only_one_site_records_is_not_checked(rng):
    table = treated_by_age(rng, effect=0.8, n_rows=1500).assign(
        y=lambda rows: rows["dose"] + rows["lab0"] + rows["lab1"]
    )
    table = table.drop(columns="lab1")
    rows = table.assign(dose=table["dose"].mask(table["site"] > 0)).drop(columns="y")
    model = ISpecRegressor(mutable=["dose"], site="site").fit(rows, table["y"])
    assert model.assurance_ == "unchecked"
    assert model.score(table.drop(columns="y"), table["y"]) > -0.5


def test_true_knowledge_of_a_cause_is_not_called_false(rng):
    site = np.repeat([0, 1, 2], 1500)
    age, severity, noise = rng.normal(size=(3, len(site)))
    dose = np.array([1.2, 0.6, 0.2])[site] * severity + noise
    y = rng.random(len(site)) < expit(-1.2 + 0.6 * age + 0.8 * severity + 0.9 * dose)
    table = pd.DataFrame({"age": age, "severity": severity, "dose": dose, "site": site, "y": y})
    model = fit_clinic(table, knowledge=Knowledge(affects={"dose": ["y"]}))
    assert model.assurance_ == fit_clinic(table).assurance_ == "checked"
    assert "contradict" not in " ".join(model.evidence_)


def test_twenty_idle_habits_cost_next_to_nothing(rng):
    def with_counts(table):
        counts = {f"count{i}": rng.poisson(np.exp(0.3 * table["score"] + 0.1 * table["age"])) for i in range(20)}
        return table.assign(**counts)

    table, reversed_site = with_counts(clinic(rng, DIFFERING)), with_counts(clinic(rng, [-2.5], n_rows=20_000))
    counts = [name for name in table if name.startswith("count")]
    many = ISpecClassifier(mutable=["dose", *counts], site="site").fit(table.drop(columns="y"), table["y"])
    assert skill(many, reversed_site) >= skill(fit_clinic(table.drop(columns=counts)), reversed_site) - 0.015


def test_a_habit_that_is_recorded_twice_is_one(rng):
    def twice(table):
        return table.assign(again=table["dose"] + 0.1 * rng.normal(size=len(table)))

    table = twice(clinic(rng, DIFFERING))
    for protection in ("full", "auto"):
        model = ISpecClassifier(mutable=["dose", "again"], site="site", protection=protection)
        assert skill(model.fit(table.drop(columns="y"), table["y"]), twice(clinic(rng, [-2.5]))) > 0.83


def test_an_empty_habit_is_refused(rng):
    with pytest.raises(InputError, match="'dose' has no values at all"):
        fit_clinic(clinic(rng, DIFFERING, n_rows=200).assign(dose=np.nan))


def test_a_habit_that_was_never_recorded_adjusts_nothing(rng):
    model = fit_clinic(clinic(rng, DIFFERING).assign(dose=np.nan), knowledge=Knowledge(affects={"dose": ["pressure"]}))
    assert model.estimand_.inputs == ("age", "score")


def test_an_effect_that_only_trees_can_use_does_not_get_in(rng):
    def with_interaction(table):
        sign = rng.choice([-1.0, 1.0], len(table))
        return table.assign(sign=sign, pressure=sign * table["dose"] + 0.3 * rng.normal(size=len(table)))

    model = fit_clinic(with_interaction(clinic(rng, (1, 2, 3), n_rows=1500)), estimator="auto")
    assert skill(model, with_interaction(clinic(rng, [-3]))) > 0.7


def test_it_refuses_only_when_nothing_useful_is_left(rng):
    table = clinic(rng, SHARED, n_rows=500)[["age", "dose", "site", "y"]]
    with pytest.raises(NoStableDistribution):
        fit_clinic(table, procedure="paper")
    assert "age" in fit_clinic(table).estimand_.inputs
    with pytest.raises(NoStableDistribution):
        fit_clinic(table.drop(columns="age"))


def test_the_result_follows_from_the_data_and_the_seed(rng):
    table = clinic(rng, DIFFERING, n_rows=500)
    first, second = fit_clinic(table), fit_clinic(table[table.columns[::-1]])
    assert (first.estimand_, first.evidence_) == (second.estimand_, second.evidence_)


@pytest.mark.slow
@pytest.mark.parametrize("mutable", [["led_3_ir", "pol_2"], ["ir_3", "vis_3"]], ids=["knobs", "sensors"])
def test_the_light_tunnel(public_data, mutable):
    training, test = (pd.read_csv(public_data / f"light_tunnel/d_spur_{part}.csv.gz") for part in ("train", "test"))
    features = list(dict.fromkeys(["red", "green", "blue", "ir_2", "vis_2", "ir_3", "vis_3", *mutable]))
    model = ISpecClassifier(mutable=mutable, site="E").fit(training[[*features, "E"]], training["Y"])
    for _, rows in test.rename(columns={"Y": "y", "E": "site"}).groupby("site"):
        assert skill(model, rows) >= 0.93


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ({"affects": {"dose": ["pressure"]}, "causes_nothing": ["dose"]}, "contradicts itself"),
        ({"affects": {"dose": ["age"], "age": ["pressure"]}}, "indirect effects"),
        ({"affects": ["dose"]}, "must map each habit"),
        ({"affects": {"dose": ["presure"]}}, "Did you mean 'pressure'"),
        ({"affects": {"dose": ["site"]}}, "nothing causes the site"),
    ],
)
def test_impossible_effects_are_refused(rng, statements, message):
    with pytest.raises(InputError, match=message):
        fit_clinic(clinic(rng, SHARED, n_rows=50), knowledge=Knowledge(**statements))
