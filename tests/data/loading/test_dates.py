import json

import numpy as np
import pandas as pd
import pytest

import ispec_tasks as package
from ispec_tasks.common import InputError
from ispec_tasks.data.loading import Inputs
from tests.support.tables import prepare

START, DAY = pd.Timestamp("2022-01-01"), pd.Timedelta(days=1)
AS_NUMBERS = {
    "spreadsheet": lambda times: (times - pd.Timestamp("1899-12-30")) / DAY,
    "seconds": lambda times: (times - pd.Timestamp(0)) // pd.Timedelta(seconds=1),
    "milliseconds": lambda times: (times - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1),
    "julian": lambda times: pd.DatetimeIndex(times).to_julian_date(),
}


def admissions(n_rows=1200, n_days=730, seed=0):
    rng = np.random.default_rng(seed)
    sickness = rng.normal(size=n_rows)
    died = 1 * (rng.logistic(size=n_rows) < sickness - 1)
    return pd.DataFrame(
        {"sickness": sickness, "died": died, "admitted": START + DAY * rng.integers(n_days, size=n_rows)}
    )


def read(folder, table, data=None, target="died", **settings):
    table.to_csv(folder / "t.csv", index=False)
    return prepare(folder, data={"table": "t.csv"} | (data or {}), target=target, **settings)


@pytest.mark.parametrize("date", ["2032-02-06", "2024-06-01", "9999-12-31", "1900-01-01", "2002-05-05"])
def test_no_single_date_decides_when_the_data_end(tmp_path, date):
    table = admissions().astype({"admitted": str})
    time = {"column": "admitted", "known_after_days": 270}
    clean = read(tmp_path, table[1:], time=time).cohort
    table.loc[0, "admitted"] = date
    found = read(tmp_path, table, time=time).cohort
    assert clean.n_rows == (table["admitted"][1:] <= str(pd.Timestamp(table["admitted"][1:].max()) - 270 * DAY)).sum()
    assert found.frame.equals(clean.frame)
    assert list(found.timeline.by_period()) == list(clean.timeline.by_period())


def with_pending(seed):
    """Extracted after half a year. Deaths take days, and discharges weeks."""
    table = admissions(1800, 181, seed)
    stay = np.random.default_rng(seed + 1).gamma(3, np.where(table["died"] == 1, 1, 7))
    return table, table.assign(died=table["died"].mask((table["admitted"] - START) / DAY + stay > 181))


@pytest.mark.parametrize("settings", [{}, {"time": "admitted"}, {"data": {"admitted": "admitted"}}])
def test_the_stretch_with_pending_outcomes_is_left_out(tmp_path, settings):
    whole, extract = with_pending(0)
    rows = read(tmp_path, extract, **settings).rows
    assert extract["died"].mean() > whole["died"].mean() + 0.015
    last = whole["admitted"][rows].max()
    assert whole["died"][rows].mean() == pytest.approx(whole["died"][whole["admitted"] <= last].mean(), abs=0.002)
    assert last > START + 110 * DAY


def test_pending_outcomes_raise_no_alarm():
    model = package.ISpecClassifier(mutable=[])
    earlier = admissions(seed=9)
    model.fit(earlier[["sickness"]], earlier["died"])
    assert "Alarm" not in str(package.evaluate(model, with_pending(0)[1], date="admitted"))


def test_outcomes_that_are_missing_by_chance_or_at_a_late_site_cost_no_other_row(tmp_path):
    table = admissions(3000)
    chances = np.where(table["admitted"] > START + 400 * DAY, 0.2, 0.03)
    is_missing = np.random.default_rng(1).random(3000) < chances
    assert read(tmp_path, table.assign(died=table["died"].mask(is_missing))).cohort.n_rows == (~is_missing).sum()


@pytest.mark.parametrize(
    ("cells", "periods"),
    [
        (["2008 - 2010", "2011 - 2013", "2014 - 2016"], ["2008", "2011", "2014"]),
        (["2010/11", "2011/12", "2012/13"], ["2010", "2011", "2012"]),
        (["2010-11", "2011-12"], ["2010", "2011"]),
        (["FY2019", "FY20"], ["2019", "2020"]),
        (["2011-10", "2011-11", "2011-12"], ["2011-10", "2011-11", "2011-12"]),
        ([201903, 201904, 201905], ["2019-03", "2019-04", "2019-05"]),
    ],
)
def test_whole_periods_are_put_in_order(tmp_path, cells, periods):
    table = admissions(120).assign(admitted=np.resize(cells, 120))
    assert list(read(tmp_path, table, time="admitted").cohort.timeline.labels()) == list(np.resize(periods, 120))


def test_dates_that_were_shifted_for_privacy_order_nobody(tmp_path):
    table = admissions(300, 30_000)
    prepared = read(tmp_path, table.assign(admitted=table["admitted"] + 32_000 * DAY), time="admitted")
    assert (prepared.cohort.timeline, prepared.cohort.n_rows) == (None, 300)
    assert "shifted for privacy" in prepared.audit.warnings[0].cause


@pytest.mark.parametrize("spell", [lambda times: times.dt.strftime("%Y%m%d"), AS_NUMBERS["spreadsheet"]])
def test_follow_up_may_end_on_a_date_that_is_a_number(tmp_path, spell):
    table, days = admissions(300), np.arange(300) % 100
    table = table.assign(last=spell(table["admitted"] + DAY * np.where(table["died"] == 1, days, 200)))
    target = {"column": "died", "time": "last", "horizon": 50}
    cohort = read(tmp_path, table, {"admitted": "admitted"}, target).cohort
    assert list(cohort.outcomes) == list((table["died"] == 1) & (days <= 50))


STAYS = pd.DataFrame(
    {"stay": range(48), "admitted": START + pd.to_timedelta(24.5 * np.arange(48) + 0.25, "h"), "died": [0, 1] * 24}
).assign(site=np.repeat(["A", "B"], 24))


def readings(**hours):
    """Each stay has a lactate at each of these hours, whose value is the hour."""
    parts = [STAYS[["stay"]].assign(time=STAYS["admitted"] + pd.Timedelta(hours=h), value=h) for h in hours.values()]
    return pd.concat(parts, ignore_index=True).assign(variable="lactate")


def highest(folder, events, stays=STAYS, data=None, section=None, **settings):
    events.to_csv(folder / "e.csv", index=False)
    data = {"stay": "stay", "admitted": "admitted", "events": {"file": "e.csv"} | (section or {})} | (data or {})
    return read(folder, stays, data, features={"lactate": {"summary": "max"}}, **settings).frame["lactate"]


@pytest.mark.parametrize(
    ("way", "data", "section"),
    [
        *((way, {}, {}) for way in AS_NUMBERS),
        ("seconds", {"time_unit": "seconds"}, {}),
        ("seconds", {"time_unit": "seconds"}, {"time_unit": "seconds"}),
    ],
)
def test_times_may_be_counted_from_a_well_known_day(tmp_path, way, data, section):
    events, count = readings(early=2, last=23.9, late=24.1), AS_NUMBERS[way]
    stays = STAYS.assign(admitted=count(STAYS["admitted"]))
    assert set(highest(tmp_path, events.assign(time=count(events["time"])), stays, data, section)) == {23.9}


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y-%m-%d 00:00:00"])
@pytest.mark.parametrize("undated", ["all", "one site", "some rows"])
def test_a_reading_with_no_time_of_day_never_brings_in_what_came_after_the_window(tmp_path, spelling, undated):
    events = readings(early=2, late=30)
    rows = {"all": events["stay"] >= 0, "one site": events["stay"] < 24, "some rows": events["stay"] % 3 == 0}[undated]
    times = events["time"].astype(str).mask(rows, events["time"].dt.strftime(spelling))
    found = highest(tmp_path, events.assign(time=times), site="site")
    assert set(found.dropna()) == {2}
    assert found[STAYS["admitted"].dt.hour < 22].notna().all()


def test_nor_what_came_after_a_prediction_or_a_short_window(tmp_path):
    events = readings(before=-26, after=1)
    by_day = events.assign(time=events["time"].dt.date)
    found = highest(tmp_path, by_day, data={"admitted": None}, time="admitted", cohort={"window_hours": 48})
    assert set(found) == {-26}
    in_days = events.assign(time=events["value"] // 24)
    assert set(highest(tmp_path, in_days, section={"time_unit": "days"}, cohort={"window_hours": 12})) == {-26}


def test_a_true_midnight_among_hourly_readings_stays_where_it_is(tmp_path):
    stays = STAYS.assign(admitted=STAYS["admitted"].dt.floor("h"))
    events = readings(last=23)
    assert set(highest(tmp_path, events.assign(time=events["time"].dt.floor("h")), stays, site="site")) == {23}


def test_a_reading_is_carried_for_a_week(tmp_path):
    events = pd.concat([readings(recent=-160)[:24], readings(old=-180)[24:]])
    assert list(highest(tmp_path, events).notna()) == [True] * 24 + [False] * 24
    assert highest(tmp_path, events, cohort={"locf_max_age_hours": 200}).notna().all()
    stored = json.loads('{"target": "died", "locf_max_age_hours": null}')
    assert Inputs.model_validate(stored).locf_max_age_hours == 168


def test_sites_by_periods_keep_to_the_limit_on_sites(tmp_path):
    table = admissions(12_000, 1460).assign(site=np.arange(12_000) % 200)
    with pytest.raises(InputError, match="environments; the limit is 5,000"):
        read(tmp_path, table, site="site", time={"column": "admitted", "period": "month", "environments": "both"})
