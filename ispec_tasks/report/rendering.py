"""Fill a template. A page is one file that loads nothing, and every name in it is escaped."""

import math
import re
from functools import partial
from typing import Any

import jinja2
import yaml
from markupsafe import Markup

from ispec_tasks import evaluation, stats
from ispec_tasks.common import MOST_WARNINGS, Kind, amount, harmful, listed
from ispec_tasks.evaluation import lineup
from ispec_tasks.report import wording
from ispec_tasks.report.style import as_inline_svg, look_of


def render(template: str, **context: Any) -> str:
    return _TEMPLATES.get_template(template).render(context)


def sentences_of(template: str, **context: Any) -> Any:
    """The variables and macros that a template of prose defines, as attributes."""
    return _PROSE.get_template(template).make_module(context)


def one_line(text: object) -> str:
    return re.sub(r"\s*[\r\n]\s*", " ", str(text)).strip()


def _items(text: str) -> list[str]:
    """Each begins with a dash."""
    return [one_line(item) for item in re.split(r"(?m)^\s*- ", text) if item.strip()]


def _number(value: float) -> str:
    if math.isnan(value):
        return "–"
    text = f"{value:z.3f}" if abs(value) < 100 else f"{value:,.0f}"
    return text.replace("-", "−")


def _inline_yaml(value: Any) -> str:
    in_a_list = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, sort_keys=False, width=10_000)
    return in_a_list.strip()[1:-1]


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("ispec_tasks.report"),
    autoescape=jinja2.select_autoescape(["html"]),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(
    number=_number,
    count="{:,}".format,
    percent="{:.0%}".format,
    risk=lambda risk: f"{100 * risk:.4g}%",
    svg=lambda draw: Markup(as_inline_svg(draw())),
    model_label=lambda model: look_of(model).label,
    some=partial(listed, most=3),
    listed=listed,
    amount=amount,
    harmful=harmful,
    line=one_line,
    bullets=_items,
    inline_yaml=_inline_yaml,
    block_yaml=partial(yaml.safe_dump, sort_keys=False, allow_unicode=True),
)
for _module in (evaluation, lineup, stats):  # their constants and enumerations
    _TEMPLATES.globals.update({name: value for name, value in vars(_module).items() if name[0].isupper()})
_TEMPLATES.globals.update(Kind=Kind, MOST_WARNINGS=MOST_WARNINGS, wording=wording, exp=math.exp)
_TEMPLATES.tests.update(measured=lambda figure: isinstance(figure, stats.Interval), nan=math.isnan)
_PROSE = _TEMPLATES.overlay(finalize=one_line)
