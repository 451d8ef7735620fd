"""Stays with onsets and raw events, and features and alerts recounted one patient at a time."""

import numpy as np
import pandas as pd

HOUR = pd.Timedelta(hours=1)
STUDY = {
    "data": {
        "table": "stays.csv",
        "stay": "stay",
        "admitted": "admitted",
        "discharged": "left",
        "events": {"file": "events.csv"},
    },
    "target": {"column": "onset", "within_hours": 12},
    "site": "site",
    "cohort": {"predict_every_hours": 4, "window_hours": 6, "locf_max_age_hours": 20},
    "features": {
        "age": {},
        "pulse": {"summary": "max"},
        "lactate": {"summary": "last", "range": [0, 30], "unit": "mmol/L"},
        "rhythm": {"summary": "last", "type": "category"},
        "pulses": {"from": "pulse", "summary": "count"},
    },
    "mutable": [],
    "evaluation": {"repeats": 1},
}


def ward(rng, n_stays=500):
    """Pulse and lactate rise before an onset. A lactate is known two hours after it is drawn. `news` is a score."""
    admitted = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300 * 48, size=n_stays) * 30, unit="min")
    lengths = rng.integers(8, 60, n_stays)
    onsets = np.where(rng.random(n_stays) < 0.3, rng.integers(0, lengths + 6), np.nan)
    stays = pd.DataFrame({"stay": [f"S{i}" for i in range(n_stays)], "site": rng.choice(["A", "B"], n_stays)})
    stays = stays.assign(age=rng.integers(20, 90, n_stays), admitted=admitted, left=admitted + lengths * HOUR)
    stays["onset"] = admitted + pd.to_timedelta(onsets, unit="h")

    of_stay = np.repeat(np.arange(n_stays), lengths)
    hours = rng.integers(0, 2 * lengths[of_stay]) / 2
    illness = np.nan_to_num(np.exp(-np.maximum(onsets[of_stay] - hours, 0) / 10))
    variables = rng.choice(["pulse", "lactate", "rhythm", "news"], len(hours), p=[0.55, 0.1, 0.1, 0.25])
    noise = rng.normal(size=len(hours))
    values = {
        "pulse": (80 + 35 * illness + 10 * noise).round(),
        "lactate": np.where(rng.random(len(hours)) < 0.1, 99, np.exp(illness + 0.3 * noise).round(1)),
        "rhythm": np.where(noise + illness > 1, "irregular", "sinus"),
        "news": (2 + 3 * illness + 1.5 * noise).round().clip(0),
    }
    events = pd.DataFrame({"stay": stays["stay"].to_numpy()[of_stay], "time": admitted[of_stay] + hours * HOUR})
    events["variable"] = variables
    events["value"] = np.select([variables == name for name in values], [v.astype(str) for v in values.values()], "")
    events["result_time"] = (events["time"] + 2 * HOUR).where(variables == "lactate")
    return stays, events.drop_duplicates(["stay", "time", "variable"]).reset_index(drop=True)


def write_ward(folder, stays, events):
    stays.to_csv(folder / "stays.csv", index=False)
    events.to_csv(folder / "events.csv", index=False)


def recount_alerts(rows, threshold, snooze_hours, within_hours):
    """`rows` has `stay`, `risk`, and in hours the `time`, the `onset` and the `end` of the stay's monitoring."""
    flagged = alerts = days = onsets = 0
    lead_times = []
    for _, stay in rows.sort_values("time").groupby("stay"):
        raised = []
        for time, risk in zip(stay["time"], stay["risk"], strict=True):
            if risk >= threshold and (not raised or time - raised[-1] >= snooze_hours):
                raised.append(time)
        onset, end = stay["onset"].iloc[0], stay["end"].iloc[0]
        flagged += bool(raised)
        alerts += len(raised)
        days += (end - stay["time"].min()) / 24
        onsets += bool(onset <= end or onset - stay["time"].max() <= within_hours)
        lead_times += [onset - time for time in raised if onset - time <= within_hours][:1]
    return {
        "patients_flagged": flagged / rows["stay"].nunique(),
        "patients_caught": len(lead_times) / onsets,
        "lead_time_hours": np.mean(lead_times),
        "alerts_per_patient_day": alerts / days,
    }
