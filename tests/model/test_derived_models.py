"""A model that is made from another keeps nothing that rested on the other's risks."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import ispec_tasks as package
from ispec_tasks import InputError
from ispec_tasks.evaluation.recalibration import recalibrate
from ispec_tasks.model import LocalCorrection, Status, Verdict, read_labelled, render_card, restrict_model
from ispec_tasks.model.reasons import pushes
from ispec_tasks.storage.model_folder import read_model, write_model
from tests.support.steps import figures
from tests.support.tables import clinic

KEYS = {"target": "died", "site": "hospital", "mutable": [], "progress": False}
QUICK = {"evaluation": {"repeats": 1, "max_folds": 2}}


def patients(n_rows, seed, level=0.0, sites=("North", "South", "West")):
    rng = np.random.default_rng(seed)
    table = clinic(n_rows, seed, sites).drop(columns=["lab_time", "patient"]).fillna({"lactate": 1.8})
    table["pulse"] = rng.normal(85, 15, n_rows).round(1)
    scores = -1.6 + 0.06 * (table["age"] - 65) + 0.9 * (table["lactate"] - 1.8) + 0.02 * (table["pulse"] - 85)
    died = rng.random(n_rows) < expit(scores + level + 0.8 * (table["admission"] == "emergency"))
    return table.assign(died=died * 1, points=(scores + rng.normal(0, 0.7, n_rows)).round(1))


def sicker(seed):
    return patients(3000, seed, level=1.5, sites=["East"])


def recalibrated(model, table):
    return recalibrate(model, read_labelled(model, table)[0])


def ticked(card):
    answered = card[card.index("The run answers") : card.index("The authors must answer")]
    return set(re.findall(r"^\| (\d\w*) \|", answered, flags=re.MULTILINE))


def opened(model, folder):
    write_model(model, folder)
    return folder


@pytest.fixture(scope="module")
def general(tmp_path_factory):
    results = package.run(patients(3000, 0), learner="logistic", baseline="points", alerts=0.1, **KEYS, **QUICK)
    return read_model(results.save(tmp_path_factory.mktemp("general") / "run"))


@pytest.fixture(scope="module")
def local(general):
    return recalibrated(general, sicker(1))


def test_the_card_s_coefficients_give_the_model_s_risks(general, local):
    rows = patients(50, 5)
    for model in (general, local):
        card = render_card(model)
        section = card[card.index("| Term |") : card.index("## Performance")]
        terms = dict(re.findall(r"^\| ([^|]+) \| (-?[\d.e-]+\d) \|", section, flags=re.MULTILINE))
        design = pd.get_dummies(rows, prefix_sep=" = ").assign(**{"(intercept)": 1})
        scores = design[list(terms)].to_numpy(float) @ np.array(list(terms.values()), dtype=float)
        np.testing.assert_allclose(scores, logit(model.predict(rows)), atol=1e-4)
        assert "22" in ticked(card)


def test_the_card_opens_with_the_verdict_and_ticks_only_what_it_shows(general, local):
    card = render_card(general)
    assert card.split("\n\n")[1].startswith("**This model is recommended.")
    assert {"23a", "23b"} <= ticked(card)
    assert "8a" not in ticked(card)
    fewer = restrict_model(general, ["lactate"])
    assert "22" not in ticked(render_card(fewer))
    for derived in map(render_card, (fewer, local)):
        assert not any(figure.text in derived for figure in general.record.card.performance)
        assert not {"23a", "23b", "24"} & ticked(derived)
        assert "This model is recommended" not in derived


def test_an_adapted_model_s_card_has_its_own_figure(general, tmp_path):
    adapted = package.adapt(opened(general, tmp_path / "general"), sicker(1), tmp_path / "adapted")
    stated = re.search(r"cross-validation \| AUROC \| ([\d.]+)", (tmp_path / "adapted/model_card.md").read_text())
    measured = figures(package.evaluate(adapted, sicker(2))).get("external", "ispec", "(all)", "auroc")
    assert float(stated[1]) == pytest.approx(measured.value, abs=0.025)


def test_the_baseline_gets_the_site_s_level_too(local):
    found = package.evaluate(local, sicker(2))
    assert abs(figures(found).get("external", "baseline", "(all)", "calibration_intercept").value) < 0.1
    assert figures(found).get("external", "ispec", "(all)", "alert_rate").value == pytest.approx(0.1, abs=0.02)


def test_a_site_s_fit_is_not_carried_over_to_fewer_inputs(local):
    with pytest.raises(InputError, match="Restrict the general model first"):
        restrict_model(local, ["lactate"])


def test_a_withheld_model_gives_rise_to_no_other(general):
    withheld = general.with_record(verdict=Verdict(Status.WITHHELD, "It uses a leak."))
    for make in (package.evaluate, package.adapt, recalibrated, lambda model, _: restrict_model(model, ["lactate"])):
        with pytest.raises(InputError, match="It uses a leak"):
            make(withheld, sicker(1))


def test_seen_rows_are_recognised_by_every_model_made_from_them(general, local):
    fewer = restrict_model(general, ["pulse"])
    assert package.evaluate(fewer, patients(3000, 0)[:1500]).was_seen
    assert not package.evaluate(fewer, patients(3000, 3)).was_seen
    assert package.evaluate(local, sicker(1)).was_seen
    assert not package.evaluate(local, sicker(2)).was_seen


def test_rows_that_trained_a_model_advise_nothing(tmp_path):
    table = patients(1500, 0).drop(columns="points")
    model = package.run(table, learner="gradient_boosting", **KEYS, **QUICK).model.model_
    for name, rows in table.groupby("hospital"):
        package.evaluate(model, rows, tmp_path / name)
    for found in (package.pool([tmp_path / name for name in set(table["hospital"])]), package.evaluate(model, table)):
        said = " ".join(str(found).split())
        assert "cannot tell whether it needs recalibrating" in said
        assert "ispec recalibrate" not in said and "95% sure" not in said
        assert "(next)" not in set(found.tables["metrics"]["test_site"])
    for make in (package.adapt, recalibrated):
        with pytest.raises(InputError, match="trained the model"):
            make(model, table)
    other = package.run(patients(1500, 1).drop(columns="points"), learner="logistic", **KEYS, **QUICK).model.model_
    with pytest.raises(InputError, match="rows that trained 'seen'"):
        package.compare({"seen": model, "other": other}, table)


def followed(n_rows, seed, marker_slope):
    """Patients with a high marker leave early. Returns the table, and each one's true risk by day 100."""
    rng = np.random.default_rng(seed)
    age, marker = rng.normal(size=(2, n_rows)).round(2)
    risks = expit(-1.2 + 0.8 * age + marker_slope * marker)
    dies_on = np.where(rng.random(n_rows) < risks, rng.uniform(0, 100, n_rows), np.inf)
    leaves_on = np.minimum(rng.exponential(110 * np.exp(-0.5 * marker)), 150)
    columns = {"age": age, "marker": marker, "hospital": rng.choice(["A", "B"], n_rows)}
    return pd.DataFrame(columns).assign(died=(dies_on < leaves_on) * 1, days=np.minimum(dies_on, leaves_on)), risks


def test_adapting_and_the_repeated_splits_weight_those_who_were_followed():
    target = {"column": "died", "time": "days", "horizon": 100}
    table, risks = followed(8000, 0, marker_slope=-1.0)
    results = package.run(table, learner="logistic", **KEYS | {"target": target}, evaluation={"repeats": 8})
    order = np.argsort(risks)
    true_auroc = risks[order] @ np.cumsum(1 - risks[order]) / (risks.sum() * (1 - risks).sum())
    splits = results.tables["metrics"].query("protocol == 'repeated_splits' and model == 'ispec' and metric == 'auroc'")
    assert splits["value"].mean() == pytest.approx(true_auroc, abs=0.02)
    assert results.model.model_.record.training.outcome_rate == pytest.approx(risks.mean(), abs=0.015)

    new, risks = followed(8000, 1, marker_slope=0.0)
    adapted = package.adapt(results, new)
    assert adapted.step == "small corrections"
    assert adapted.estimator.predict_proba(new)[:, 1].mean() == pytest.approx(risks.mean(), abs=0.015)


def test_a_new_slope_stretches_every_reason_alike():
    table = package.simulate_ward(0).training
    model = package.ISpecClassifier(mutable=["habit"], site="site", protection=0.6)
    model = model.fit(table.drop(columns="y"), table["y"]).model_
    flatter = replace(model, recalibration=LocalCorrection(intercept=0.3, slope=0.5, n_rows=100))
    pd.testing.assert_frame_equal(pushes(flatter, table[:50]), 0.5 * pushes(model, table[:50]), atol=1e-8)


def test_the_card_gives_what_a_site_added_to_the_formula(general, local):
    assert "Its formula is" in render_card(general)
    assert "Its formula is" not in render_card(local)
    intercept, slope = map(float, re.findall(r"= (\S+) \+ (\S+) × old\.", render_card(local))[0])
    rows = patients(50, 5, sites=["East"])
    np.testing.assert_allclose(intercept + slope * logit(general.predict(rows)), logit(local.predict(rows)), atol=1e-4)

    table = sicker(2)
    adapted = package.adapt(general, table.assign(died=table["died"] | (table["pulse"] < 70))).model
    assert re.search(r"× old \+ a curve in each of .*pulse", render_card(adapted))
