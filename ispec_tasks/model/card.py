"""The model card: one page that travels with a model, for whoever must approve or use it.

Its text is templates/model_card.md. The last part follows the items of TRIPOD+AI [Collins 2024], and says which of
them no program can answer.
"""

from __future__ import annotations

import json
import re
from functools import cache
from typing import TYPE_CHECKING

from ispec_tasks.common import Words, amount
from ispec_tasks.data.cohort import Variable
from ispec_tasks.model.coefficients import coefficients_of
from ispec_tasks.model.model import Model
from ispec_tasks.model.restricting import worth_of_inputs
from ispec_tasks.model.site_levels import describe_new_site

if TYPE_CHECKING:
    import jinja2

_CLASS_WEIGHTS = re.compile(r'"(class_weight|is_unbalance|scale_pos_weight|priors|class_prior)", (?!null|false)')


def render_card(model: Model) -> str:
    return _template().render(
        model=model,
        inputs=[_describe_input(model, variable) for variable in model.variables],
        worth=worth_of_inputs(model),
        coefficients=list(coefficients_of(model).itertuples()),
        at_a_new_site=describe_new_site(model.record.new_site, model.kind, Words("site")),
        was_reweighted=_was_reweighted(model),
        amount=amount,
    )


@cache
def _template() -> jinja2.Template:
    import jinja2  # a served model imports this module, and needs no card

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        finalize=_escaped,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("model_card.md")


def _escaped(value: object) -> str:
    """A name from the data must not become markup."""
    return re.sub(r"[\\`*\[\]|]|<(?=\S)", lambda found: f"\\{found[0]}", " ".join(str(value).split()))


def _describe_input(model: Model, variable: Variable) -> list[str]:
    """Its name, what it is made from, its unit, its values in training and its accepted range."""
    feature = model.feature(variable.name)
    source = ", ".join(feature.sources or [variable.name])
    if feature.summary:
        which = "last" if model.inputs.looks_back else "first"
        source = f"the {feature.summary} of {source} in the {which} {model.inputs.window_hours:g} hours"
    if variable.n_classes:
        unit, values = "", ", ".join(variable.levels or (f"{value:g}" for value in variable.class_values))
    else:
        unit = "readings" if feature.summary == "count" else feature.unit or "not stated"
        values = _span(model.record.card.ranges.get(variable.name)) or "not recorded"
    return [variable.name, source, unit, values, _span(feature.range)]


def _span(bounds: tuple[float, float] | None) -> str:
    return f"{bounds[0]:g} to {bounds[1]:g}" if bounds else ""


def _was_reweighted(model: Model) -> bool | None:
    """None if it is not known, as for a learner of the user's own."""
    record = model.record
    if record.is_weighted is None:
        return None
    learner = json.dumps(record.parameters.get("estimator"))
    if record.is_weighted or _CLASS_WEIGHTS.search(learner):
        return True
    return None if '"unknown"' in learner else False
