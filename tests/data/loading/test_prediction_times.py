import numpy as np
import pandas as pd
import pytest

from ispec_tasks import InputError
from tests.support.tables import prepare
from tests.support.ward_events import HOUR, STUDY, ward, write_ward


def by_hand(stays, events):
    """A row for each prediction, from one patient and one time at a time."""
    events = events.assign(known=events["result_time"].fillna(events["time"])).sort_values("known")
    events = events[(events["variable"] != "lactate") | (events["value"] != "99.0")]
    rows = []
    for stay in stays.itertuples():
        readings = list(events[events["stay"] == stay.stay].itertuples())
        time = stay.admitted
        while time < stay.left and not time >= stay.onset:
            row = {"stay": stay.stay, "time": time, "onset": float(stay.onset - time <= 12 * HOUR)}
            for name in ("pulse", "lactate", "rhythm", "news"):
                usable = [e for e in readings if e.variable == name and time - 26 * HOUR <= e.known <= time]
                row[name] = usable[-1].value if usable else np.nan
            inside = [float(e.value) for e in readings if e.variable == "pulse" and time - 6 * HOUR <= e.known <= time]
            rows.append(row | {"pulse": max(inside, default=row["pulse"]), "pulses": len(inside)})
            time += 4 * HOUR
    return pd.DataFrame(rows)


@pytest.fixture
def tables(rng, tmp_path):
    stays, events = ward(rng, 150)
    write_ward(tmp_path, stays, events)
    return stays, events


def changed(**sections):
    return STUDY | {key: STUDY[key] | value if key in STUDY else value for key, value in sections.items()}


def test_times_labels_and_features_are_those_made_by_hand(tables, tmp_path):
    prepared, expected = prepare(tmp_path, **changed(baseline="news")), by_hand(*tables)
    frame = prepared.cohort.frame
    assert list(prepared.identifiers["stay"]) == list(expected["stay"])
    assert list(pd.to_datetime(prepared.times)) == list(expected["time"])
    for name in ("onset", "pulse", "lactate", "pulses"):
        np.testing.assert_array_equal(frame[name], expected[name].astype(float))
    assert list(frame["rhythm"].astype(object).fillna("")) == list(expected["rhythm"].fillna(""))
    np.testing.assert_array_equal(prepared.cohort.baseline, expected["news"].astype(float))
    assert "news" not in frame
    assert prepared.audit.steps[-1][1] == len(expected)
    assert prepared.cohort.people.n_patients == expected["stay"].nunique()
    assert {finding.kind for finding in prepared.audit.warnings} <= {"outside its range"}


def test_hours_since_admission_give_what_dates_give(tables, tmp_path):
    dated = prepare(tmp_path, **STUDY).cohort
    stays, events = tables
    start = events["stay"].map(stays.set_index("stay")["admitted"])
    events = events.assign(time=(events["time"] - start) / HOUR, result_time=(events["result_time"] - start) / HOUR)
    stays = stays.assign(**{name: (stays[name] - stays["admitted"]) / HOUR for name in ("left", "onset")})
    write_ward(tmp_path, stays.drop(columns="admitted"), events)
    data = {"admitted": None, "time_unit": "hours", "events": {"file": "events.csv", "time_unit": "hours"}}
    pd.testing.assert_frame_equal(prepare(tmp_path, **changed(data=data)).cohort.frame, dated.frame)


def test_the_users_own_times_get_labels_and_end_at_the_onset(tables, tmp_path):
    made = prepare(tmp_path, **STUDY).cohort.frame
    stays, events = tables
    times = stays.merge(pd.DataFrame({"hours": range(0, 60, 4)}), how="cross")
    times["at"] = times["admitted"] + times["hours"] * HOUR
    write_ward(tmp_path, times[times["at"] < times["left"]], events)
    own = prepare(tmp_path, **changed(cohort={"predict_every_hours": None}, time="at")).cohort.frame
    pd.testing.assert_frame_equal(own, made)


def test_one_prediction_is_made_when_the_first_window_is_over(tables, tmp_path):
    hours = (tables[0]["onset"] - tables[0]["admitted"]) / HOUR
    cohort = prepare(tmp_path, **changed(cohort={"predict_every_hours": None})).cohort
    np.testing.assert_array_equal(cohort.outcomes, hours[~(hours <= 6)] <= 18)


def test_stays_without_an_end_or_with_a_mistyped_year_are_left_out(tables, tmp_path):
    stays, events = tables
    healthy = stays.index[stays["onset"].isna()]
    stays.loc[healthy[0], "left"] = pd.NaT
    stays.loc[healthy[1], "left"] += pd.Timedelta(days=3650)
    write_ward(tmp_path, stays, events)
    prepared = prepare(tmp_path, **STUDY)
    assert set(prepared.identifiers["stay"]) == set(by_hand(stays.drop(healthy[:2]), events)["stay"])
    assert sum("left out" in finding.cause for finding in prepared.audit.warnings) == 2


@pytest.mark.parametrize(
    ("onsets", "complaint"),
    [
        (lambda stays: stays["onset"].notna() * 1, "time of each onset"),
        (lambda stays: stays["onset"].dt.date, "no time of day"),
        (lambda stays: stays["onset"].fillna(stays["admitted"]), "leave it empty"),
    ],
)
def test_a_column_that_cannot_be_the_onsets_is_refused(tables, tmp_path, onsets, complaint):
    write_ward(tmp_path, tables[0].assign(onset=onsets), tables[1])
    with pytest.raises(InputError, match=complaint):
        prepare(tmp_path, **STUDY)


@pytest.mark.parametrize(
    ("sections", "setting"),
    [
        ({"target": {"within_hours": None}}, "target.within_hours"),
        ({"data": {"discharged": None}}, "data.discharged"),
        ({"target": {"event": "yes"}}, "within_hours"),
        ({"alerts": {"per_day": 5}}, "patients"),
        ({"alerts": 5}, "alerts"),
    ],
)
def test_settings_that_do_not_go_together_are_named(tables, tmp_path, sections, setting):
    with pytest.raises(InputError, match=setting):
        prepare(tmp_path, **changed(**sections))


def test_a_readmission_takes_no_reading_from_the_stay_before(tables, tmp_path):
    by_stay = prepare(tmp_path, **STUDY).cohort.frame
    stays, events = tables
    # Each odd stay is moved to begin twelve hours after the one before it, as the same patient's.
    moves = (stays["left"].shift() + 12 * HOUR - stays["admitted"]).where(stays.index % 2 == 1, 0 * HOUR)
    stays[["admitted", "left", "onset"]] = stays[["admitted", "left", "onset"]].add(moves, axis=0)
    of_event = events["stay"].str[1:].astype(int)
    events[["time", "result_time"]] = events[["time", "result_time"]].add(moves[of_event].to_numpy(), axis=0)
    write_ward(tmp_path, stays.assign(who=stays.index // 2), events.drop(columns="stay").assign(who=of_event // 2))
    data = {"patient": "who", "ids": "shared", "events": {"file": "events.csv", "patient": "who"}}
    pd.testing.assert_frame_equal(prepare(tmp_path, **changed(data=data)).cohort.frame, by_stay)
