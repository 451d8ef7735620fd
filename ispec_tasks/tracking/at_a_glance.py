"""What MLflow's list shows of a study's run: its name, its parameters and its metrics.

Metrics come as a table with the columns of metrics.csv.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import product

import pandas as pd

from ispec_tasks.stats import Metric, Protocol
from ispec_tasks.study import Study, differences, settings_of
from ispec_tasks.tracking.runs import Run, as_params, experiment_id, log_to_run, start_run
from ispec_tasks.tracking.store import connect

_NUMBER_TAG = "ispec.number"
_OF_THE_METHOD = ("learner.params.", "discovery.", "search.", "time.", "target.horizon", "seed", "save", "alerts")
_OF_ALL_ROWS = (Metric.INTERCEPT, Metric.SLOPE, Metric.BRIER, Metric.NET_BENEFIT)
_OF_ALERTS = (Metric.SENSITIVITY, Metric.PPV, Metric.ALERT_RATE)
_MOST_SITES = 12  # metrics.csv has them all


def start_study_run(study: Study, provenance: Mapping[str, str], parent: Run | None = None) -> Run:
    """Its name opens with how it differs from the run before, since the list shows few letters."""
    params = as_params({f"study.{key}": text for key, text in settings_of(study).items()})
    with connect() as client:
        experiment = parent.experiment if parent else experiment_id(client, study.name)
        earlier = client.search_runs([experiment], f"tags.`{_NUMBER_TAG}` != ''", max_results=1)
    number, change = 1, ""
    if earlier:
        before = earlier[0].data
        number = int(before.tags[_NUMBER_TAG]) + 1
        has_same_data = before.tags.get("data_hash") == provenance.get("data_hash")
        change = _first_change(before.params, params) or ("again" if has_same_data else "new data")
        change = f" {change[:50]};"
    title = f"{study.name} (simulated)" if study.simulated else study.name
    name = f"#{number}{change} {title}: {', '.join(_describe_method(study))}"
    tags = {**provenance, "simulated": str(study.simulated).lower(), _NUMBER_TAG: str(number)}
    run = start_run(name, tags, study=study.name, parent=parent)
    method = {
        "knowledge": "; ".join(study.knowledge.sentences()),
        "procedure": study.search.procedure,
        "method": study.discovery.method,
        "test": study.discovery.test,
        "alpha": study.discovery.alpha,
        "repeats": study.evaluation.repeats,
        "seed": study.seed,
        "target": study.target.column,
        "protection": study.protection,
    }
    log_to_run(run, params=params | method)  # now, so that a run that fails has them too
    return run


def _first_change(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    for key, values in differences({"before": before, "now": now}).items():
        if key.startswith("study."):
            setting = key.removeprefix("study.").removesuffix(".name")
            value = values["now"] or "as by default"
            return f"{setting} {value}" if len(value) <= 25 else f"other {setting}"
    return None


def _describe_method(study: Study) -> Iterator[str]:
    yield study.learner.name or "regression"
    if study.mutable in (None, "shifted"):
        yield f"protection {study.protection}"
    elif study.mutable:
        habits = " + ".join(study.mutable) if len(study.mutable) <= 2 else f"{len(study.mutable)} habits"
        yield f"protection {study.protection} against {habits}"
    else:
        yield "no habits"
    if study.knowledge:
        yield "with knowledge"
    for key, text in settings_of(study).items():
        if key.startswith(_OF_THE_METHOD) and (key, text) != ("save", "recommended"):
            yield f"{key.rpartition('.')[2]} {text}"


def headline_metrics(metrics: pd.DataFrame, model: str, protocol: str, headline: Metric) -> dict[str, float]:
    """A dozen figures with their bounds, under names that sort first. `protocol` is the strictest."""
    names: dict[str, tuple[str, str, str]] = {
        f"{headline}": (protocol, "(mean)", headline),
        f"{headline}_worst_site": (protocol, "(worst)", headline),
        f"{headline}_new_site": (Protocol.HELD_OUT_SITE, "(mean)", headline),
        f"{headline}_later": (Protocol.FORWARD, "(mean)", headline),
        f"{headline}_training_sites": (Protocol.HOLDOUT, "(mean)", headline),
        f"{headline}_apparent": (Protocol.APPARENT, "(mean)", headline),
        f"{headline}_less_ordinary": (protocol, "(mean)", headline.difference),
        f"{headline.gain}": (protocol, "(mean)", headline.gain),
    }
    names |= {f"{metric}": (protocol, "(all)", metric) for metric in (*_OF_ALL_ROWS, *_OF_ALERTS)}
    rows = {(row.protocol, row.test_site, row.metric): row for row in _rows_of(metrics, model).itertuples()}
    figures = {}
    for name, key in names.items():
        if row := rows.get(key):
            figures[f"at_a_glance/{name}"] = row.value
            figures[f"at_a_glance/{name}.lower"] = row.lower
            figures[f"at_a_glance/{name}.upper"] = row.upper
    return {name: value for name, value in figures.items() if not math.isnan(value)}


def named_metrics(metrics: pd.DataFrame, model: str, slugs: Mapping[str, str]) -> dict[str, float]:
    """As protocol/metric/site. In the paper's protocol the training sites come before the test site."""
    pairs = {f"{a} vs {b}": f"{slugs[a]}_vs_{slugs[b]}" for a, b in product(slugs, slugs)}
    training_slugs = pairs | dict(slugs)
    figures = {}
    for row in _rows_of(metrics, model).itertuples():
        parts = [row.protocol, row.metric, slugs.get(row.test_site, "")]
        if row.protocol == Protocol.REPEATED:
            parts.insert(2, training_slugs.get(row.train_site, ""))
        if all(parts):
            figures["/".join(parts)] = row.value
    return figures


def site_slugs(largest_first: Iterable[str]) -> dict[str, str]:
    """MLflow refuses many characters in a metric's name, and two sites must not share one."""
    slugs = {f"({name})": name for name in ("all", "mean", "worst", "new")}
    for site in list(largest_first)[:_MOST_SITES]:
        slug = re.sub(r"[^\w-]+", "_", site).strip("_")[:60] or "site"
        while slug.casefold() in map(str.casefold, slugs.values()):
            slug += "_"
        slugs[site] = slug
    return slugs


def _rows_of(metrics: pd.DataFrame, model: str) -> pd.DataFrame:
    is_of_all_periods = metrics["period"] == ""
    return metrics[is_of_all_periods & (metrics["model"] == model)].dropna(subset="value")
