"""What MLflow shows of a run before anything is opened: its name, its description and a dozen figures."""

from __future__ import annotations

import re
from collections.abc import Iterator

from mlflow import MlflowClient
from mlflow.entities import Run

from ispec_tasks.evaluation.measuring.metric_table import ALL, FORWARD, HELD_OUT_SITE, HOLDOUT, MEAN, WORST, MetricTable
from ispec_tasks.stats import Metric, OutcomeKind
from ispec_tasks.study import Study, differences, settings_of

DESCRIPTION = "mlflow.note.content"
_NUMBER_TAG = "ispec.number"
_OF_THE_METHOD = ("learner.params.", "discovery.", "search.", "time.", "target.horizon", "seed", "save", "alerts")
_LONGEST = 240


def study_parameters(study: Study) -> dict[str, str]:
    """Whatever it says otherwise than by default."""
    return {re.sub(r"[^\w.\- ]", "_", f"study.{key}")[:240]: text[:6000] for key, text in settings_of(study).items()}


def name_of_run(client: MlflowClient, experiment: str, study: Study, data_hash: str) -> tuple[str, dict[str, str]]:
    """How it differs from the run before comes first, since MLflow's list shows few letters. Tags come too."""
    found = client.search_runs([experiment], f"tags.`{_NUMBER_TAG}` != ''", max_results=1)
    number = int(found[0].data.tags[_NUMBER_TAG]) + 1 if found else 1
    change = f" {_against(found[0], study, data_hash)[:50]};" if found else ""
    name = f"#{number}{change} {study.name}{' (simulated)' * study.simulated}: {', '.join(_describe_method(study))}"
    return name[:_LONGEST], {_NUMBER_TAG: str(number)}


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


def _against(earlier: Run, study: Study, data_hash: str) -> str:
    theirs = {key: text for key, text in earlier.data.params.items() if key.startswith("study.")}
    changed = differences({"then": theirs, "now": study_parameters(study)})
    for key, values in changed.items():
        setting, value = key.removeprefix("study.").removesuffix(".name"), values["now"] or "as by default"
        return f"{setting} {value}" if len(value) <= 25 else f"other {setting}"
    return "again" if earlier.data.tags.get("data_hash") == data_hash else "new data"


def glance(metrics: MetricTable, model: str, kind: OutcomeKind, protocol: str) -> dict[str, float]:
    """Each with its bounds. `protocol` is the strictest that was run. The names sort before all others."""
    metric = kind.headline
    wanted = {
        f"{metric}": (protocol, MEAN, metric),
        f"{metric}_worst_site": (protocol, WORST, metric),
        f"{metric}_new_site": (HELD_OUT_SITE, MEAN, metric),
        f"{metric}_later": (FORWARD, MEAN, metric),
        f"{metric}_training_sites": (HOLDOUT, MEAN, metric),
        f"{metric}_less_ordinary": (protocol, MEAN, metric.difference),
        f"{metric.gain}": (protocol, MEAN, metric.gain),
    }
    further = (Metric.INTERCEPT, Metric.SLOPE, Metric.BRIER, Metric.NET_BENEFIT, Metric.SENSITIVITY, Metric.PPV)
    wanted |= {str(own): (protocol, ALL, own) for own in (*further, Metric.ALERT_RATE)}
    figures: dict[str, float] = {}
    for name, (where, site, own) in wanted.items():
        row = metrics.get(where, model, site, own)
        figures |= {name: row.value} if row.is_defined else {}
        figures |= {f"{name}.lower": row.lower, f"{name}.upper": row.upper} if row.has_interval else {}
    return {f"at_a_glance/{name}": value for name, value in figures.items()}


def link_to(experiment: str, run_id: str, label: str, artifact: str = "") -> str:
    """Within MLflow's own pages, wherever they are served."""
    return (
        f"[{as_markdown(label)}](#/experiments/{experiment}/runs/{run_id}{f'/artifacts/{artifact}' * bool(artifact)})"
    )


def as_markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>]", lambda found: f"\\{found[0]}", text)
