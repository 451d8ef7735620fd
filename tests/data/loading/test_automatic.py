from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError, load_model, run
from ispec_tasks.common import limits
from ispec_tasks.model import score_rows
from ispec_tasks.study import load_study
from ispec_tasks.tracking.store import connect
from tests.support.tables import prepare, write_study

START = pd.Timestamp("2020-01-01 08:00")
LONG = {"file": "events.csv", "time_unit": "hours"}
STUDY = {"target": "died", "site": "site", "features_from_events": True}


def extracts(seed=0, n_stays=300):
    """A vital sign, a laboratory value, a text result, a flag, and a variable that hardly anyone has."""
    rng = np.random.default_rng(seed)
    stays = pd.DataFrame({"stay": range(n_stays), "site": rng.choice(list("ABC"), n_stays), "admitted": START})
    stays = stays.assign(age=rng.integers(20, 90, n_stays), died=rng.integers(2, size=n_stays))
    kinds = {
        "HR": (8, lambda died: (80 + 8 * died + rng.normal(0, 10, len(died))).round()),
        "Lactate": (1.2, lambda died: rng.lognormal(0.3 * died, 0.4).round(2)),
        "culture": (1, lambda died: rng.choice(["negative", "positive"], len(died))),
        "ventilated": (1, lambda died: np.ones(len(died))),
        "rare": (0.004, lambda died: rng.normal(size=len(died))),
    }
    parts = []
    for name, (rate, values) in kinds.items():
        owners = np.repeat(np.arange(n_stays), rng.poisson(rate, n_stays))
        times, results = rng.integers(0, 96, len(owners)) / 4, values(stays["died"].to_numpy()[owners])
        parts.append(pd.DataFrame({"stay": owners, "time": times, "variable": name, "value": results.astype(object)}))
    return stays, pd.concat(parts).drop_duplicates(["stay", "time", "variable"], ignore_index=True)


def data_section(folder, stays, events, layout="long"):
    stays.to_csv(folder / "stays.csv", index=False)
    data = {"table": "stays.csv", "stay": "stay", "admitted": "admitted"}
    if layout == "meds":
        numbers = pd.to_numeric(events["value"], errors="coerce")
        columns = {"subject_id": events["stay"], "time": START + pd.to_timedelta(events["time"], "h")}
        columns |= {"code": events["variable"], "numeric_value": numbers}
        pd.DataFrame(columns).assign(text_value=events["value"].astype(str).where(numbers.isna())).to_parquet(
            folder / "0.parquet"
        )
        return data | {"events": {"file": "0.parquet", "layout": "meds"}}
    if layout == "wide":
        events = events.set_index(["stay", "time", "variable"])["value"].unstack().reset_index()
    events.to_csv(folder / "events.csv", index=False)
    return data | {"events": LONG | {"layout": layout}}


def cohort_from(folder, stays, events, layout="long", **settings):
    return prepare(folder, data=data_section(folder, stays, events, layout), **STUDY | settings).cohort


@pytest.mark.parametrize("layout", ["long", "wide", "meds"])
def test_the_summaries_follow_the_density_and_agree_with_pandas(tmp_path, layout):
    stays, events = extracts()
    cohort = cohort_from(tmp_path, stays, events, layout)
    assert {
        name: sorted(member.removeprefix(f"{name}_") for member in own) for name, own in cohort.families.items()
    } == {
        "HR": ["count", "last", "max", "mean", "min", "trend"],
        "Lactate": ["count", "last"],
        "culture": ["count", "last"],
        "ventilated": ["count"],
    }
    assert "age" in cohort.features

    def by_stay(name):
        return events[events["variable"] == name].sort_values("time").infer_objects().groupby("stay")

    frame = cohort.frame
    for summary in ("last", "min", "max", "mean"):
        np.testing.assert_allclose(frame[f"HR_{summary}"], by_stay("HR")["value"].agg(summary).reindex(stays.index))
    np.testing.assert_array_equal(frame["Lactate_count"], by_stay("Lactate").size().reindex(stays.index, fill_value=0))
    expected = by_stay("culture")["value"].last().reindex(stays.index)
    assert frame["culture_last"].astype(object).fillna("").tolist() == expected.fillna("").tolist()
    slopes = {stay: np.polyfit(own["time"], own["value"], 1)[0] for stay, own in by_stay("HR") if len(own) > 3}
    np.testing.assert_allclose(frame["HR_trend"][list(slopes)], list(slopes.values()), atol=1e-9)


def test_nothing_after_the_window_changes_a_feature_or_the_choice_of_them(tmp_path):
    stays, events = extracts()
    late = [
        events.assign(time=24 + events["time"], variable=name, value=1 + events.index) for name in ("LACTATE", "new")
    ]
    expected = cohort_from(tmp_path, stays, events).frame
    shuffled = pd.concat([events, *late]).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(cohort_from(tmp_path, stays, shuffled).frame, expected)


def test_the_outcome_and_nameless_rows_among_the_events_are_no_features(tmp_path):
    stays, events = extracts()
    leaks = [
        pd.DataFrame({"stay": stays["stay"], "time": 1, "variable": name, "value": stays["died"]})
        for name in ("Died", " ")
    ]
    assert (
        cohort_from(tmp_path, stays, pd.concat([events, *leaks])).features
        == cohort_from(tmp_path, stays, events).features
    )


def test_stray_text_among_numbers_is_counted_and_named(tmp_path):
    stays, events = extracts()
    events.loc[events.index[events["variable"] == "Lactate"][:3], "value"] = "haemolysed"
    prepared = prepare(tmp_path, data=data_section(tmp_path, stays, events), **STUDY)
    assert prepared.cohort.frame["Lactate_last"].dtype == float
    assert "3 readings of 'Lactate' held no number" in " ".join(map(str, prepared.audit.warnings))


def test_at_the_limit_every_variable_keeps_its_last_value_before_any_gets_more(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VARIABLES", 9)
    prepared = prepare(tmp_path, data=data_section(tmp_path, *extracts()), **STUDY)
    assert len(prepared.cohort.features) == 9
    assert {"Lactate_last", "culture_last", "ventilated_count", "HR_min"} <= set(prepared.cohort.features)
    assert "3 summaries were left out" in " ".join(map(str, prepared.audit.warnings))


def test_a_listed_feature_joins_its_family_and_lends_its_range(tmp_path):
    listed = {"pulse": {"from": "HR", "summary": "max", "range": [70, 100]}}
    cohort = cohort_from(tmp_path, *extracts(), features=listed)
    assert "pulse" in cohort.families["HR"] and "HR_max" not in cohort.features
    assert cohort.frame["HR_min"].min() >= 70


def test_a_feature_that_is_named_by_itself_leaves_its_family(tmp_path):
    cohort = cohort_from(tmp_path, *extracts(), mutable=["Lactate_count", "hr"])
    assert {"Lactate_count", "Lactate", "hr"} <= set(cohort.nodes)
    assert (cohort.families["Lactate"], len(cohort.families["hr"])) == (("Lactate_last",), 6)
    with pytest.raises(InputError, match="names both 'HR' and 'HR_count'"):
        cohort_from(tmp_path, *extracts(), mutable=["HR"], specs={"less": ["HR_count"]})


@pytest.mark.slow
def test_a_model_makes_its_own_features_from_a_new_sites_events(ispec, tmp_path):
    stays, events = extracts(n_stays=600)
    settings = {"learner": {"name": "auto"}, "mutable": ["Lactate"], "evaluation": {"repeats": 1, "max_folds": 2}}
    write_study(
        tmp_path, STUDY | settings | {"data": data_section(tmp_path, stays, events), "cohort": {"window_hours": 20}}
    )
    ispec("run", "study.yaml", "--local", "--out", "out")
    model = load_model("out/model")
    assert model.mutable_ == ["Lactate_count", "Lactate_last"]
    assert set(model.pag_.nodes) == {"HR", "Lactate", "culture", "ventilated", "age", "died", "site"}
    assert "What the model uses" in Path("out/report.html").read_text()
    ispec("predict", "out/model", "study.yaml", "--out", "all.csv")

    # Three stays would suggest no feature at all, and their study states no window.
    (tmp_path / "new").mkdir()
    few = data_section(tmp_path / "new", stays[:3].drop(columns="died"), events[events["stay"] < 3], "wide")
    write_study(tmp_path / "new", {"data": few, "target": "died", "site": "site"})
    ispec("predict", "out/model", "new/study.yaml", "--out", "few.csv", "--reasons", 2)
    scored = pd.read_csv("few.csv")
    np.testing.assert_allclose(scored["prediction"], pd.read_csv("all.csv")["prediction"][:3], atol=1e-9)
    assert set(scored["reason_1"]) <= set(model.pag_.nodes)
    assert "window_hours: 20" in ispec(
        "predict", "out/model", "new/study.yaml", "--set", "cohort.window_hours=6", code=2
    )


def test_discover_writes_both_settings_and_lists_no_summary(ispec, tmp_path):
    write_study(tmp_path, {"data": data_section(tmp_path, *extracts()), "target": "died", "site": "site"})
    ispec("discover", "study.yaml", "--out", "found")
    written = Path("found/study.yaml").read_text()
    assert ("features_from_events: true" in written, "name: auto" in written) == (True, True)
    assert not [name for name in load_study(Path("found/study.yaml")).features if name.startswith("HR_")]
    ispec("prepare", "found/study.yaml", "--out", "cohort.csv")
    assert "HR_trend" in pd.read_csv("cohort.csv")
    assert set(load_study(Path("found/study.yaml")).mutable) == {
        "HR_count",
        "Lactate_count",
        "culture_count",
        "ventilated",
    }


def test_a_category_takes_only_the_last_level(tmp_path):
    with pytest.raises(InputError, match="no 'summary' but 'last'"):
        cohort_from(tmp_path, *extracts(), features={"culture": {"type": "category", "summary": "max"}})


@pytest.mark.slow
def test_the_gate_makes_the_summaries_that_only_the_champion_uses(ispec, prefect_api, tmp_path):
    stays, events = extracts(n_stays=2500)
    write_study(tmp_path, STUDY | {"data": data_section(tmp_path, stays, events), "evaluation": {"repeats": 1}})
    assert "Version 1 of 'study' is the champion" in ispec("retrain", "study.yaml", "--out", "out")
    assert "HR_trend" in load_model("out/model").model_.input_names

    # The heart rate is now taken so seldom that it gets only a count and a last value.
    data_section(tmp_path, stays, events[(events["variable"] != "HR") | (events["time"] < 3)])
    ispec("retrain", "study.yaml", "--out", "out")
    with connect() as client:
        verdict = client.get_model_version("study", "2").description
    assert "against the champion, the mean AUROC within sites changes by" in verdict


def test_a_test_that_was_not_ordered_is_a_finding_and_no_lack(tmp_path):
    stays, events = extracts(n_stays=2000)
    is_kept = (
        (events["variable"] != "Lactate") | (stays["died"].to_numpy()[events["stay"]] == 1) | (events["stay"] % 4 == 0)
    )
    events = events[is_kept & (events["variable"] != "HR")]
    cohort = cohort_from(tmp_path, stays, events, learner={"name": "auto"})
    model = run(tmp_path / "study.yaml", mutable=[], evaluation={"repeats": 1, "max_folds": 0}, progress=False).model
    unordered = cohort.frame[cohort.frame["Lactate_count"] == 0]
    assert model.model_.predict(unordered).mean() == pytest.approx(unordered["died"].mean(), abs=0.05)

    said = " ".join(map(str, score_rows(model.model_, unordered).warnings))
    assert "in whom it was not ordered" in said and "'restrict' makes a model without it, at an expected cost" in said
