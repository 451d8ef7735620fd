"""The graph proposes and the sites test, judged against a regression on rows whose habits were set by lot."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ispec_tasks as ispec
from ispec_tasks import PAG, ISpecClassifier, ISpecRegressor, identify, is_invariant, load_model, simulate_ward
from ispec_tasks.simulation.systems import Family, System, simulate_mediator, simulate_system
from ispec_tasks.stability import Trainer
from tests.support.steps import study_with
from tests.support.systems import at_new_site, fit_system, limit_of, skill_at_new_site, with_all_features
from tests.support.tables import cohort_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def small_system(rng, *, effect, ties=(0.6, 1.0, 1.4, 1.8), hidden_in_outcome=1.0, hidden_in_lab=0.0):
    """reason, whim -> habit -> lab <- y <- risk, with a hidden cause of the habit and of the outcome or the lab."""

    def site(name, tie, by_lot=False):
        reason, whim, risk, hidden, *noise = rng.normal(size=(7, 4000))
        habit = 1.5 * noise[0] if by_lot else 0.7 * reason + 0.5 * whim + tie * hidden + 0.7 * noise[0]
        y = risk + effect * habit + hidden_in_outcome * hidden + 0.5 * noise[1]
        lab = habit + 0.8 * y + hidden_in_lab * hidden + 0.7 * noise[2]
        return pd.DataFrame({"reason": reason, "whim": whim, "risk": risk, "habit": habit, "lab": lab, "y": y}).assign(
            site=name
        )

    training = pd.concat([site(f"s{number}", tie) for number, tie in enumerate(ties)], ignore_index=True)
    return System(training, site("new", -1.5), site("trial", 0, by_lot=True), {"habit": "sign"})


@pytest.mark.slow
@pytest.mark.parametrize(("is_binary", "tolerance"), [(False, 0.02), (True, 0.01)], ids=["R²", "AUROC"])
@pytest.mark.parametrize("role", ["sign", "cause"])
def test_four_sites_come_near_the_limit_and_are_checked(role, is_binary, tolerance):
    systems = [simulate_system(seed, Family(roles=[role], is_binary=is_binary, n_rows=12_000)) for seed in range(4)]
    models = [fit_system(system) for system in systems]
    shortfalls = [limit_of(own) - skill_at_new_site(own, model) for own, model in zip(systems, models, strict=True)]
    assert np.mean(shortfalls) < tolerance
    assert [model.assurance_ for model in models].count("checked") >= 2


@pytest.mark.parametrize(
    ("role", "seed"),
    [("sign", 10_003), ("cause", 18), ("cause", 23)],
    ids=["a sign that lines take for a cause", "a cause that the ordinary model fits", "a graph that the sites reject"],
)
def test_straight_lines_do_not_displace_a_model_that_fits_a_bent_system_better(role, seed):
    system = simulate_system(seed, Family(roles=[role], is_bent=True))
    assert skill_at_new_site(system, fit_system(system)) > limit_of(system) - 0.05


def test_the_outcomes_own_level_at_each_site_rejects_no_model(rng):
    system = small_system(rng, effect=0)
    levels = system.training["site"].map({"s0": -1.0, "s1": 0.5, "s2": 0.0, "s3": 1.0})
    training = system.training.assign(y=system.training["y"] + levels, lab=system.training["lab"] + 0.8 * levels)
    assert fit_system(replace(system, training=training)).assurance_ == "checked"


def test_a_hidden_tie_that_differs_between_sites_is_no_policy(rng):
    """Within outcome it ties the habit to `risk`, differently at each site."""
    system = small_system(rng, effect=0)
    contest = Trainer(cohort_of(system.training, "y", "site"), study_with()).contest(frozenset(["habit"]))
    assert not contest.proposals.model.habits[0].role.has_effect
    model = fit_system(system)
    assert skill_at_new_site(system, model) > limit_of(system) - 0.01 > with_all_features(system) + 0.1
    assert model.assurance_ == "checked"


@pytest.mark.parametrize("world", [{"effect": 0.8}, {"effect": 0, "hidden_in_lab": -1.5}], ids=["outcome", "lab"])
def test_the_sites_find_an_effect_that_a_hidden_cause_keeps_from_any_graph(rng, world):
    system = small_system(rng, **world)
    model = fit_system(system)
    assert skill_at_new_site(system, model) > limit_of(system) - 0.02 > with_all_features(system) + 0.03
    assert model.model_.record.basis.criterion is None


def test_an_effect_that_the_sites_can_only_roughly_estimate_is_not_checked(rng):
    strong, weak = (fit_system(small_system(rng, effect=0.8, ties=ties)) for ties in [(0.6, 1.2, 1.8), (1.0, 1.35)])
    assert (strong.assurance_, weak.assurance_) == ("checked", "unchecked")
    assert any("rough estimate" in line for line in weak.evidence_)


def test_a_column_of_noise_is_not_said_to_be_reached(rng):
    system = small_system(rng, effect=0.8, ties=(0.9, 1.4))
    noise = {f"noise{number}": rng.normal(size=len(system.training)) for number in range(6)}
    reach = fit_system(replace(system, training=system.training.assign(**noise))).reach_
    assert reach["lab"] > 0.9 > max(reach[name] for name in noise)


def test_a_habit_that_acts_through_another_column_gets_the_graphs_sum():
    system = simulate_mediator(0)
    model = fit_system(system)
    assert np.mean((at_new_site(system, model) - system.new_site["y"]) ** 2) < 0.9
    assert "Σ" in str(model.estimand_)
    assert (model.assurance_, model.model_.record.basis.criterion) == ("checked", "CIDP")
    assert model.without(["x"]).model_.record.basis.criterion is None


@pytest.mark.parametrize("world", [{"effect": 0}, {"effect": 0.8, "hidden_in_outcome": 0}], ids=["sign", "cause"])
def test_at_one_site_the_graph_tells_a_sign_from_a_cause(rng, world):
    system = small_system(rng, ties=[1.2], **world)
    model = fit_system(system)
    assert skill_at_new_site(system, model) > limit_of(system) - 0.01
    assert model.assurance_ == "unchecked"
    assert model.model_.record.basis.criterion == ("Theorem 30" if world["effect"] else "CIDP")


def test_a_habit_that_the_graph_cannot_place_is_half_kept(rng):
    risk, habit, noise = rng.normal(size=(3, 4000))
    table, y = pd.DataFrame({"risk": risk, "habit": habit}), risk + habit + noise
    model = ISpecRegressor(mutable=["habit"]).fit(table, y)
    slope = np.mean(model.predict(table.assign(habit=0.5)) - model.predict(table.assign(habit=-0.5)))
    assert slope == pytest.approx(0.5, abs=0.06)
    assert model.assurance_ == "unchecked"
    assert "half is kept" in " ".join(model.evidence_)


def test_the_papers_right_formula_is_checked_and_an_ordinary_model_refuted(rng):
    system = small_system(rng, effect=0)
    assert fit_system(system, procedure="paper").assurance_ == "checked"
    edges = [
        "site o-> habit",
        "reason o-> habit",
        "whim o-> habit",
        "habit --> y",
        "risk o-> y",
        "habit --> lab",
        "y --> lab",
    ]
    wrong = fit_system(system, pag=PAG.from_edges(edges, site="site"))
    assert wrong.assurance_ == "refuted"
    assert skill_at_new_site(system, wrong) < limit_of(system) - 0.1


def test_case_mix_and_the_outcomes_level_refute_nothing(rng):
    system = small_system(rng, effect=0.8, hidden_in_outcome=0, hidden_in_lab=0)
    table, number = system.training, system.training["site"].str[1].astype(int)
    shift = 0.4 * number * table["risk"] + 0.5 * number + np.array([0.5, -0.5, 0.2, 0])[number]
    table["risk"] += 0.4 * number * table["risk"] + 0.5 * number
    table[["y", "lab"]] += np.outer(shift, [1, 0.8])
    model = fit_system(system)
    assert (model.assurance_, model.estimand_.kind) == ("checked", "conditional")
    assert "habit" in model.estimand_.inputs


def test_a_site_with_more_deaths_of_its_own_makes_no_sign_a_cause(rng):
    site = np.repeat([0, 1, 2], 2000)
    risk = rng.normal(size=len(site))
    y = (rng.logistic(size=len(site)) < 1.5 * risk - 1.5) | ((site == 2) & (rng.random(len(site)) < 0.3))
    table = pd.DataFrame({"risk": risk, "habit": rng.random(len(site)) < 0.2 + 0.6 * y, "site": site})
    model = ISpecClassifier(mutable=["habit"], site="site").fit(table, y)
    assert not model.model_.record.protection.causes
    assert model.assurance_ == "unchecked"


def test_the_order_of_the_rows_changes_nothing(rng):
    system = small_system(rng, effect=0.8)
    shuffled = System(system.training.sample(frac=1, random_state=0), system.new_site, system.randomised, system.roles)
    np.testing.assert_allclose(*(at_new_site(system, fit_system(own)) for own in (system, shuffled)), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_graph_that_is_shown_agrees_with_the_formula(seed, tmp_path):
    ward = simulate_ward(seed, [["follows_outcome"], ["causes_outcome"]][seed % 2], rows_per_site=1500)
    model = ISpecClassifier(mutable=ward.habits, site="site").fit(ward.training.drop(columns="y"), ward.training["y"])
    pag, estimand, basis = model.pag_, model.estimand_, model.model_.record.basis
    is_a_cause = bool(model.model_.record.protection.causes)
    assert ("habit" in pag.possible_ancestors(["y"])) == is_a_cause
    if not is_a_cause:
        assert pag.possible_descendants(["habit"]).isdisjoint(estimand.taken_as_they_are)
    if basis.criterion == "Theorem 30":
        assert is_invariant(pag, "y", ["habit"], estimand.inputs)
    if basis.criterion == "CIDP":
        assert identify(pag, "y", ["habit"], estimand.given).target == "y"
    assert (pag != model.model_.pag) == bool(basis.changed_edges)

    model.save(tmp_path / "model")
    assert load_model(tmp_path / "model").pag_ == pag


@pytest.mark.slow
def test_the_report_says_where_the_learned_graph_was_overruled(tmp_path):
    ward = simulate_ward(9, ["follows_outcome"])
    results = ispec.run(
        ward.training, target="y", site="site", mutable=["habit"], evaluation={"repeats": 1}, track=False
    )
    results.save(tmp_path)
    summary, shown = (
        json.loads((tmp_path / "summary.json").read_text()),
        PAG.from_text((tmp_path / "pag.txt").read_text()),
    )
    learned = PAG.from_text((tmp_path / "learned_pag.txt").read_text())
    assert "y" in learned.possible_descendants(["habit"]) - shown.possible_descendants(["habit"])
    assert any("takes it for a mere sign" in sentence for sentence in summary["overruled"])
    assert "takes it for a mere sign" in (tmp_path / "report.html").read_text(encoding="utf-8")
    verdicts = {check["proposed_by"]: check["by_sites"] for check in summary["checks"]}
    assert (summary["checks"][0]["by_sites"], verdicts["the ordinary model"]) == ("pass", "fail")
