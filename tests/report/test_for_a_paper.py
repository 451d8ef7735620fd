"""What a run says of calibration, and what it gives an analyst: predictions, a Table 1 and odds ratios."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import ispec_tasks as package
from ispec_tasks.report.characteristics import WITHHELD, describe_patients
from ispec_tasks.report.results import summarise_cohort
from tests.support.steps import evaluated, figures, study_with
from tests.support.tables import clinic, cohort_of

KEYS = {"target": "died", "site": "hospital", "mutable": [], "learner": "logistic", "progress": False}
QUICK = {"evaluation": {"repeats": 1}}


def patients(levels, n_rows=1000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=n_rows * len(levels)).round(3)})
    table["hospital"] = np.repeat([f"H{number}" for number in range(len(levels))], n_rows)
    latent = table["x"] - 1 + np.repeat(levels, n_rows) + rng.logistic(size=len(table))
    return table.assign(died=(latent > 0) * 1), latent


@pytest.mark.slow
def test_sites_that_differ_are_said_to_on_the_page_in_the_terminal_and_on_the_card(tmp_path):
    results = package.run(patients([-0.9, -0.4, 0, 0.4, 0.9])[0], tmp_path, **KEYS, **QUICK)
    new_site = results.model.model_.record.new_site
    low, high = new_site.expected
    ratios = results.metrics.query("protocol == 'leave_one_site_out' and metric == 'observed_over_expected'")["value"]
    assert new_site.were_left_out and 0.2 < low < ratios.min() and ratios.max() < high < 2.6
    page = (tmp_path / "report.html").read_text()
    for said in (str(results), page[: page.index("What to do next")], (tmp_path / "model/model_card.md").read_text()):
        said = " ".join(said.split())
        assert f"{low:.2f} to {high:.2f} (90% range)" in said and "recalibrate there before" in said
        assert f"about {new_site.n_outcomes} local outcomes" in said
    assert f"{ratios.min():.2f} to {ratios.max():.2f}" in results.recommendation.calibration
    assert "Recalibrate" in results.headline
    assert json.loads((tmp_path / "summary.json").read_text())["recommendation"]["calibration"]
    for name in ("characteristics", "coefficients"):
        written = pd.read_csv(tmp_path / f"{name}.csv").replace("^'", "", regex=True)  # guarded for spreadsheets
        pd.testing.assert_frame_equal(written, results.tables[name], check_dtype=False)
        assert f'id="{name}"' in page
    slope = results.tables["coefficients"].set_index("term").loc["x"]
    assert slope["lower"] < slope["odds_ratio"] < slope["upper"] and f"{slope['odds_ratio']:.4g}" in page


@pytest.mark.parametrize(
    ("n_sites", "phrase"), [(1, "No range"), (2, "No range"), (3, "only 3 hospitals"), (6, "(90% range). Correcting")]
)
def test_sites_that_agree_raise_no_alarm_and_few_promise_little(n_sites, phrase):
    results = package.run(patients([0] * n_sites, 3000)[0], **KEYS, **QUICK)
    assert phrase in results.recommendation.calibration and "O/E) was" in results.recommendation.calibration
    assert results.headline == "Deploy the ordinary model."
    assert (results.predictions is None) == (n_sites == 1)


def test_a_continuous_outcome_s_range_is_in_its_own_unit():
    table, latent = patients([-1, -0.5, 0, 0.5, 1], 300)
    results = package.run(table.assign(died=(100 * latent).round()), **KEYS, **QUICK)
    low, high = map(float, re.search(r"mean error of (\S+) to (\S+)", results.recommendation.calibration).groups())
    assert -low == high and 100 < high < 250


def test_predictions_line_up_with_the_user_s_rows_and_give_the_run_s_figures(tmp_path):
    table = patients([-0.5, 0, 0.5])[0].sample(frac=1, random_state=0).rename(index="row {}".format)
    table.loc[table.index[:20], "died"] = np.nan
    table.loc[table.index[30]] = np.nan
    found = package.discover(table, target="died", site="hospital", progress=False)
    for given, keys in ((table, KEYS), (table, KEYS), (found, {"learner": "logistic"})):  # the second is cached
        results = package.run(given, **keys, **QUICK)
        assert results.predictions.isna().equals(table["died"].isna().rename("prediction"))
        for site, rows in table.dropna().groupby("hospital"):
            stated = figures(results).get("leave_one_site_out", "ispec", site, "auroc").value
            assert roc_auc_score(rows["died"], results.predictions[rows.index]) == pytest.approx(stated)

    table.dropna().assign(stay_id=lambda rows: rows.index).to_csv(tmp_path / "stays.csv", index=False)
    of_file = package.run(tmp_path / "stays.csv", data={"stay": "stay_id"}, **KEYS, **QUICK).predictions
    np.testing.assert_allclose(of_file, package.run(table, **KEYS, **QUICK).predictions[of_file.index])


def test_no_prediction_goes_into_the_cache_on_disk():
    evaluation = evaluated(cohort_of(patients([0, 0], 300)[0]), study_with([], **QUICK))[2]
    stored = pickle.dumps(evaluation)
    assert not any(risk.tobytes() in stored for risk in evaluation.left_out["ispec"][:50])
    assert pickle.loads(stored).metrics.to_frame().equals(evaluation.metrics.to_frame())


def table_1(rows):
    cohort = cohort_of(rows)
    return describe_patients(cohort, summarise_cohort(cohort)).set_index("characteristic")


def test_the_table_by_site_is_what_pandas_counts():
    rows = clinic()
    table = table_1(pd.concat([rows, rows[:500]]))
    for site, part in [("(all)", rows), *rows.groupby("hospital")]:
        cells, is_emergency, is_missing = table[site], part["admission"] == "emergency", part["lactate"].isna()
        assert cells["Patients"] == f"{len(part):,}"
        assert cells["age, median (quartiles)"] == "{:g} ({:g} to {:g})".format(
            *part["age"].quantile([0.5, 0.25, 0.75]).round()
        )
        for name, flags in (
            ("admission = emergency", is_emergency),
            ("lactate missing", is_missing),
            ("died = 1", part["died"]),
        ):
            assert cells[f"{name}, n (%)"] == f"{flags.sum():,} ({flags.mean():.1%})"


def test_no_small_count_is_shown_or_follows_from_a_total(rng):
    for seed in range(10):
        rows = clinic(400, seed, sites=list("ABCD"))
        rows["origin"] = rng.choice(list("wxyz"), 400, p=[0.6, 0.3, 0.06, 0.04])
        rows.loc[0, ["origin", "hospital"]] = "Fabry disease", "Tiny"
        table = table_1(rows)
        assert "Fabry" not in table.to_csv() and "Tiny" not in table
        counts = table[table.index.str.endswith("n (%)")].stack()
        assert not counts.str.match(r"[1-4] ").any()
        is_withheld = table[table.index.str.startswith("origin")] == WITHHELD
        assert 0 < is_withheld.to_numpy().mean() < 0.7
        assert 1 not in (*is_withheld.sum(axis=0), *is_withheld.sum(axis=1))
