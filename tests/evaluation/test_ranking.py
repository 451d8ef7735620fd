import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import ispec_tasks as package
from ispec_tasks import InputError, ISpecClassifier
from ispec_tasks.evaluation import ALL, MEAN, Variant, rank_variants
from ispec_tasks.evaluation.measurement import Predictions
from ispec_tasks.evaluation.ranking import find_lead
from ispec_tasks.tracking.store import connect
from tests.support.steps import figures
from tests.support.tables import CLINIC_STUDY, clinic, cohort_of, write_study

KEYS = {"target": "died", "site": "hospital", "mutable": [], "progress": False}


def rivals(rng, n_rows, noises, n_sites=4):
    """Each sees one true score through noise of its own."""
    died = rng.random(n_rows) < 0.15
    score = rng.normal(size=n_rows) + 1.5 * died
    frame = pd.DataFrame({"x": score, "hospital": rng.integers(n_sites, size=n_rows).astype(str), "died": died * 1})
    risks = {f"v{i}": stats.logistic.cdf(score - 2 + noise * rng.normal(size=n_rows)) for i, noise in enumerate(noises)}
    return Predictions(cohort_of(frame), risks)


def delong(died, first, second):
    """The difference and its standard error, from every pair of a death and a survivor."""
    wins = [np.sign(own[died, None] - own[None, ~died]) / 2 + 0.5 for own in (first, second)]
    gaps = wins[1] - wins[0]
    variance = gaps.mean(axis=1).var(ddof=1) / died.sum() + gaps.mean(axis=0).var(ddof=1) / (~died).sum()
    return gaps.mean(), np.sqrt(variance)


def test_a_paired_interval_is_delongs(rng):
    predictions = rivals(rng, 3000, [0.9, 0.5], n_sites=1)
    cohort, risks = predictions.cohort, predictions.by_model
    ranking = rank_variants([Variant(name, {}) for name in risks], "external", predictions)
    gain = ranking.metrics.get("external", "v1", ALL, "auroc_gain")
    value, error = delong(cohort.outcomes == 1, *risks.values())
    assert gain.value == pytest.approx(value)
    assert (gain.lower, gain.upper) == pytest.approx((value - 1.96 * error, value + 1.96 * error), abs=error / 20)


def test_the_interval_over_sites_is_a_bootstraps(rng):
    predictions = rivals(rng, 2400, [0.9, 0.5], n_sites=3)
    cohort, risks = predictions.cohort, predictions.by_model
    gain = rank_variants([Variant(name, {}) for name in risks], "external", predictions).metrics.get(
        "external", "v1", MEAN, "auroc_gain"
    )

    def at_a_site(code):
        rows = rng.choice(np.flatnonzero(cohort.site_codes == code), (cohort.site_codes == code).sum())
        return delong(cohort.outcomes[rows] == 1, risks["v0"][rows], risks["v1"][rows])[0]

    draws = [np.mean([at_a_site(code) for code in range(3)]) for _ in range(300)]
    assert gain.upper - gain.lower == pytest.approx(2 * 1.96 * np.std(draws), rel=0.12)


@pytest.mark.slow
def test_among_five_equal_variants_a_winner_is_rarely_named(rng):
    verdicts = [find_lead(rivals(rng, 2000, [0.7] * 5)) for _ in range(200)]
    assert np.mean([own.best is not None for own in verdicts]) <= 0.07
    assert np.mean([bool(own.worse) for own in verdicts]) <= 0.08
    assert np.median([own.outcomes_needed or 0 for own in verdicts]) > 300


def test_a_variant_that_is_better_by_three_hundredths_is_named(rng):
    def noise_for(auroc):
        return np.sqrt((1.5 / stats.norm.ppf(auroc)) ** 2 / 2 - 1)

    noises = [noise_for(0.80)] * 4 + [noise_for(0.83)]
    assert np.mean([find_lead(rivals(rng, 5000, noises)).best == "v4" for _ in range(100)]) >= 0.8


def test_models_are_scored_on_the_same_table():
    training, new = clinic(), clinic(4000, seed=1)
    inputs = {"age only": ["age"], "all": ["age", "lactate", "admission"]}
    models = {
        name: ISpecClassifier(mutable=[], site="hospital").fit(training[[*own, "hospital"]], training["died"])
        for name, own in inputs.items()
    }
    compared = package.compare(models, new, progress=False)
    north = new[new["hospital"] == "North"]
    aurocs = [roc_auc_score(north["died"], own.predict_proba(north)[:, 1]) for own in models.values()]
    assert figures(compared).get("external", "all", "North", "auroc_gain").value == pytest.approx(aurocs[1] - aurocs[0])
    assert (compared.best, list(compared.settings["setting"])[-1:]) == ("all", ["inputs"])
    assert "<svg" in compared._repr_html_()

    other = ISpecClassifier(mutable=[]).fit(training[["lactate"]], (training["age"] > 70).rename("old"))
    with pytest.raises(InputError, match="Models of different outcomes"):
        package.compare([models["all"], other], new)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": {"column": "lab_time", "event": "night"}}, "predict different outcomes"),
        ({"site": "admission"}, "different cohorts: their sites differ"),
        ({"cohort": {"min_age": 50}}, "different cohorts, of 600 and"),
    ],
)
def test_studies_of_other_patients_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        package.compare([{}, change], clinic(600), features=["age", "lactate"], **KEYS)


def test_the_same_study_twice_has_no_winner():
    compared = package.compare({"a": {}, "b": {}}, clinic(1500), features=["age", "lactate"], **KEYS)
    assert (compared.best, compared.answer) == (None, "'a' and 'b' are level, so take the simpler.")


@pytest.mark.slow
def test_the_command_compares_study_files_and_links_their_runs(ispec, tmp_path, own_home):
    table = clinic(4000)
    table.to_csv("clinic.csv", index=False)
    study = CLINIC_STUDY | {"name": "clinic", "evaluation": {"repeats": 1}}
    write_study(tmp_path, study, "all.yaml")
    write_study(tmp_path, study | {"features": ["age", "lab_time"]}, "few.yaml")
    ispec("run", "all.yaml", "--local", "--out", "run")
    assert "'all' is better." in ispec("compare", "few.yaml", "all.yaml", "--local", "--out", "out")

    compared, alone = (pd.read_csv(f"{folder}/metrics.csv") for folder in ("out", "run"))
    wanted = "protocol == 'leave_one_site_out' and metric == 'auroc' and test_site == 'West' and model == "
    assert compared.query(wanted + "'all'")["value"].item() == pytest.approx(
        alone.query(wanted + "'ispec'")["value"].item()
    )
    assert json.loads(Path("out/comparison.json").read_text())["best"] == "all"
    assert not any(table["patient"][0] in file.read_text(errors="ignore") for file in Path("out").iterdir())
    assert len(compared) < len(table) / 4

    with connect() as client:
        runs = client.search_runs([client.get_experiment_by_name("clinic").experiment_id])
    by_name = {run.info.run_name: run for run in runs}
    trained = by_name["#1 clinic: regression, protection full against lab_time, with knowledge"]
    assert trained.info.run_id in by_name["compare: few, all"].data.tags["mlflow.note.content"]
    assert by_name["all"].data.metrics["at_a_glance/auroc_gain.lower"] > 0
    first = sorted(trained.data.metrics)[:3]
    assert first == ["at_a_glance/auroc", "at_a_glance/auroc.lower", "at_a_glance/auroc.upper"]
    assert "artifacts/pag.png" in trained.data.tags["mlflow.note.content"]

    ispec("register", "run/model", "clinic")
    with connect() as client:
        assert client.get_model_version("clinic", "1").run_id == trained.info.run_id


@pytest.mark.slow
def test_a_run_s_name_opens_with_what_has_changed(ispec, tmp_path, own_home):
    clinic(600).to_csv("clinic.csv", index=False)
    write_study(tmp_path, CLINIC_STUDY | {"name": "clinic", "evaluation": {"repeats": 1, "max_folds": 0}})
    for protection in ("full", "0.5"):
        ispec("run", "study.yaml", "--local", "--protection", protection)
    with connect() as client:
        runs = client.search_runs([client.get_experiment_by_name("clinic").experiment_id])
    assert any(run.info.run_name.startswith("#2 protection 0.5; clinic: ") for run in runs)


def test_a_lead_that_less_protection_may_have_bought_comes_with_a_caution():
    variants = {"full": {}, "none": {"protection": 0}}
    keys = KEYS | {"mutable": ["lab_time"]}
    assert "not protected alike" in str(package.compare(variants, clinic(900).drop(columns="patient"), **keys))


def test_a_failed_run_has_its_parameters_and_its_reason(ispec, tmp_path, own_home):
    clinic(500).assign(age="old").to_csv("clinic.csv", index=False)
    write_study(tmp_path, CLINIC_STUDY | {"name": "broken", "features": {"age": {"type": "number"}, "lab_time": {}}})
    ispec("run", "study.yaml", "--local", "--out", "run", code=2)
    with connect() as client:
        (run,) = client.search_runs([client.get_experiment_by_name("broken").experiment_id])
    assert (run.info.status, run.data.params["study.mutable"]) == ("FAILED", "lab_time")
    assert "age" in run.data.tags["mlflow.note.content"]


def test_the_same_patients_in_another_order_are_paired(tmp_path):
    table = clinic(900)
    studies = {}
    for name, rows in {"as read": table, "by age": table.sort_values("age")}.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        settings = CLINIC_STUDY | {"data": {"table": f"{name}.csv", "patient": "patient"}, "mutable": []}
        studies[name] = write_study(tmp_path, settings | {"learner": {"name": "logistic"}}, f"{name}.yaml")
    assert package.compare(studies, progress=False).ranking.lead.gain.value == pytest.approx(0, abs=1e-6)
