"""Fill a template. Each page is one file that loads nothing, and every name in it is escaped."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import jinja2
from markupsafe import Markup

from ispec_tasks.common import MOST_WARNINGS, as_finding, listed
from ispec_tasks.evaluation import ALL, EXTERNAL, FORWARD, HELD_OUT_SITE, HOLDOUT, MEAN, NEXT, WORST
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.stats import ALERT_METRICS, Metric, Spread


def render(template: str, shared: Mapping[str, Any], **context: Any) -> str:
    """`shared` values are seen by the macros too."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ispec_tasks.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=_number,
        count="{:,}".format,
        percent="{:.0%}".format,
        risk=lambda risk: f"{100 * risk:.4g}%",
        model_label=_model_label,
        metric_label=lambda metric: Metric(metric).label,
        svg=lambda picture: Markup(picture.svg()),
        some=lambda names: listed(names, most=3),
        as_finding=as_finding,
    )
    environment.globals.update(
        ALL=ALL, MEAN=MEAN, WORST=WORST, NEXT=NEXT, EXTERNAL=EXTERNAL, HELD_OUT_SITE=HELD_OUT_SITE, HOLDOUT=HOLDOUT,
        FORWARD=FORWARD, ISPEC=ISPEC, Metric=Metric, Spread=Spread, ALERT_METRICS=ALERT_METRICS,
        MOST_WARNINGS=MOST_WARNINGS, **shared,
    )  # fmt: skip
    return environment.get_template(template).render(context)


def _model_label(model: str) -> str:
    from ispec_tasks.report.figures.style import look_of

    return look_of(model).label


def _number(value: float) -> str:
    if math.isnan(value):
        return "–"
    text = f"{value:.3f}" if abs(value) < 100 else f"{value:,.0f}"
    return "0.000" if text == "-0.000" else text.replace("-", "−")
