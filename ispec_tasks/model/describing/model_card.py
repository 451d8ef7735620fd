"""The model card: one page that travels with a model, for whoever must approve or use it.

Its last part follows the items of TRIPOD+AI [Collins 2024], and says which of them no program can answer.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from ispec_tasks.common import amount
from ispec_tasks.data.cohort import Variable
from ispec_tasks.model.describing.card import Figure
from ispec_tasks.model.describing.coefficients import coefficients_of
from ispec_tasks.model.model import Model
from ispec_tasks.model.restricting import worth_of_inputs
from ispec_tasks.model.verdict import Status
from ispec_tasks.study import Feature

_GENERAL_LIMITS = (
    "It is protected only against the shifts named under Assurance. Check its calibration at each new hospital.",
    "Its reasons and coefficients describe predictions. They do not say what a treatment would do.",
    "It has not been tested in clinical use, and is not a medical device.",
)
_CLASS_WEIGHTS = re.compile(r'"(class_weight|is_unbalance|scale_pos_weight|priors|class_prior)", (?!null|false)')
_FOR_THE_AUTHORS = (
    ("1, 2", "Title and abstract"),
    ("3, 4", "The clinical context, the intended users, known inequalities in health, and the objectives"),
    ("5, 6", "Where the data come from, their dates, the setting, and the treatments that patients received"),
    ("7", "Any cleaning before ispec read the data, and whether its checks (quality.json) differed between groups"),
    ("8, 9", "Why this outcome and these predictors, and who assessed them, blind to what"),
    ("10", "How the size of the study was decided"),
    ("12", "How the rows were split and the learner tuned. ispec's manual has its defaults"),
    ("14", "What was done about fairness, beyond measuring subgroups"),
    ("16", "How the data of any evaluation differ from these"),
    ("17", "Ethical approval and consent"),
    ("18", "Funding, conflicts of interest, protocol, registration, and access to data and code"),
    ("19", "The involvement of patients and the public"),
    ("20b, 20c", "The patients' characteristics and missing data, by site. The run's report has the latter"),
    ("21", "The number of patients and events in each analysis, beyond the training"),
    ("25, 26, 27", "Interpretation, the study's own limits, and how the model would be used in care"),
)


def render_card(model: Model) -> str:
    blocks = [f"# Model card: {_plain(model.card.study or model.estimand.target)}"]
    blocks += _verdict(model)
    if model.simulated:
        blocks.append("**Simulated data: this model describes no real patient or hospital.**")
    sections = {
        "Intended use": _intended_use,
        "Outcome": _outcome,
        "Inputs": _inputs,
        "Cohort": _cohort,
        "Assurance": _assurance,
        "The model": _formula,
        "Performance": _performance,
        "Limits": _limits,
        "TRIPOD+AI": _tripod,
    }
    for title, section in sections.items():
        blocks += [f"## {title}", *section(model)]
    return "\n\n".join(blocks) + "\n"


def _is_derived(model: Model) -> bool:
    """Whether its risks are no longer those that its run measured."""
    return bool(model.restriction or model.adaptation or model.recalibration)


def _is_withheld(model: Model) -> bool:
    return model.verdict is not None and model.verdict.is_withheld


def _verdict(model: Model) -> Iterator[str]:
    card, verdict = model.card, model.verdict
    if verdict is None:
        if card.recommendation and not _is_derived(model):
            yield f"This is the comparison's `{card.role}` model. The run's advice was: {_plain(card.recommendation)}"
    elif not _is_derived(model):
        yield f"**{_plain(str(verdict))}**"
    elif verdict.status is Status.RECOMMENDED:
        yield "**It was made from a recommended model, and has not itself been judged.**"
    else:
        yield f"**It was made from a model of which its run said: {_plain(str(verdict))}**"


def _stated(text: str, key: str, what: str) -> str:
    return _plain(text) if text else f"*The authors must state {what}, as `card.{key}` in the study file.*"


def _intended_use(model: Model) -> Iterator[str]:
    card = model.card
    yield _stated(card.stated.intended_use, "intended_use", "who will use it, when, and for which decision")
    if model.restriction:
        yield _plain(model.restriction.summary)
    if model.adaptation:
        yield f"It was adapted. {_plain(model.adaptation.summary)}"
    if model.recalibration:
        yield f"It was recalibrated on {model.recalibration.n_rows:,} rows of one site, and is for that site only."
    yield _stated(card.stated.authors, "authors", "who answers for it")


def _outcome(model: Model) -> Iterator[str]:
    yield f"It predicts {model.kind.words.predicts} {_plain(model.predicts)}."
    if model.alert and not _is_withheld(model):
        yield str(model.alert)
    yield _stated(model.card.stated.outcome, "outcome", "how and when the outcome was determined")


def _inputs(model: Model) -> Iterator[str]:
    features = model.columns.features if model.columns else {}
    rows = [_describe_input(model, variable, features.get(variable.name, Feature())) for variable in model.inputs]
    yield _table(["Input", "Made from", "Unit", "Values in training", "Accepted range"], rows)
    if worth := worth_of_inputs(model):
        yield (
            "Values in training are those of the middle 98% of patients. A value outside the accepted range counts as "
            "missing. "
            "A row that lacks a variable is scored from its other inputs, and without a habit also without what that "
            f"moves. Doing without each alone is expected to cost, in {model.kind.skill.label}: "
            f"{_plain(', '.join(f'{name} {cost:.3f}' for name, cost in worth.items()))}."
        )
        return
    yield (
        "Values in training are those of the middle 98% of patients. A missing value gets the training mean or "
        "commonest level, of the row's own site if that took part in training. So does a value outside the "
        "accepted range."
        + (" In the formula's guard, a missing value counts for nothing." if model.estimand.guarded else "")
    )


def _describe_input(model: Model, variable: Variable, feature: Feature) -> list[str]:
    source = ", ".join(feature.sources or [variable.name])
    if feature.summary and model.columns:
        which = "last" if model.columns.looks_back else "first"
        source = f"the {feature.summary} of {source} in the {which} {model.columns.window_hours:g} hours"
    usual = model.card.ranges.get(variable.name)
    values = f"{usual[0]:g} to {usual[1]:g}" if usual else "not recorded"
    if variable.n_classes:
        values = ", ".join(variable.levels or (f"{value:g}" for value in variable.class_values))
    unit = "" if variable.n_classes else "readings" if feature.summary == "count" else feature.unit or "not stated"
    return [
        variable.name,
        source,
        unit,
        values,
        f"{feature.range[0]:g} to {feature.range[1]:g}" if feature.range else "",
    ]


def _cohort(model: Model) -> Iterator[str]:
    yield _stated(model.card.stated.population, "population", "the setting, the dates and who was eligible")
    if training := model.training:
        events = "" if training.n_events is None else f", {training.n_events:,} with the outcome"
        rows = "stays" if training.n_rows == training.n_patients else "rows"
        yield (
            f"It was trained on {training.n_rows:,} {rows}{events}, of {training.n_patients:,} patients at "
            f"{amount(max(len(training.sites), 1), 'site')}."
        )
        if training.censored_rate is not None:
            yield (
                "Weights make them stand in for those lost to follow-up. With those, the rate of the outcome is "
                f"{training.censored_rate:.1%}."
            )
    if model.card.cohort_steps:
        yield _table(["Step", "Rows"], ([step, f"{count:,}"] for step, count in model.card.cohort_steps))


def _assurance(model: Model) -> Iterator[str]:
    claim = "partial protection against" if model.is_partly_protected else "stability to"
    yield f"It claims {claim} shifts in: {_plain(', '.join(model.mutable)) or 'nothing'}. {model.assurance}"
    knowledge = [f"It was told that {sentence}." for sentence in model.knowledge.sentences()]
    if lines := [*model.assurance.evidence, *knowledge, *(f"To raise it: {own}" for own in model.assurance.to_raise)]:
        yield _bullets(lines)


def _formula(model: Model) -> Iterator[str]:
    how = "projected from a model with more inputs that was fitted" if model.restriction else "fitted"
    yield f"Its formula is {_plain(str(model.estimand))}, {how} by {model.learner_name}."
    if _is_withheld(model):
        return
    if coefficients := coefficients_of(model):
        yield (
            f"For a row with every input, the {model.kind.words.score} is the sum of each term times its coefficient. "
            "A level counts as 1 where a row has it, and each category's first level is the reference."
        )
        yield _table(["Term", "Coefficient"], ([name, f"{value:.6g}"] for name, value in coefficients))
    else:
        yield "It is no plain regression, so it has no table of coefficients. Its folder is needed to compute it."


def _measured(model: Model) -> tuple[Sequence[Figure], Sequence[Figure]]:
    """The figures that are of this model's own risks: overall, and by subgroup."""
    if _is_withheld(model):
        return (), ()
    if not _is_derived(model):
        return model.card.performance, model.card.subgroups
    return model.adaptation.performance if model.adaptation and not model.recalibration else (), ()


def _performance(model: Model) -> Iterator[str]:
    overall, subgroups = _measured(model)
    if _is_withheld(model):
        yield "No figure is given for a model that was withheld."
        return
    if _is_derived(model) and model.card.performance:
        yield "Its run measured the model that it was made from. Those figures do not describe this one."
    if not overall:
        yield "It was not measured. `ispec evaluate` does that, on patients whom the model has not seen."
        return
    yield _figures("Where", overall)
    yield _figures("Subgroup", subgroups) if subgroups else "It was measured in no subgroup."


def _limits(model: Model) -> Iterator[str]:
    of_its_risks = () if _is_derived(model) or _is_withheld(model) else model.card.limits_of_risks
    yield _bullets([*model.card.limits, *of_its_risks, *model.notes, *_GENERAL_LIMITS])


def _tripod(model: Model) -> Iterator[str]:
    card = model.card
    overall, subgroups = _measured(model)
    is_updated = bool(model.recalibration or model.adaptation)
    has_intervals = bool(overall) and all(figure.has_interval for figure in overall)
    has_sites = any(figure.is_between_sites for figure in overall)
    has_flow = bool(card.cohort_steps and model.training and (model.training.n_events or not model.is_binary))
    answered = [
        ("8a", "The outcome's definition", "Outcome, above", bool(card.stated.outcome)),
        ("9b", "How the predictors are made from the data", "Inputs, above", True),
        ("11", "How missing data are handled", "Inputs, above", True),
        ("13", "Class imbalance", _about_weights(model), bool(_about_weights(model))),
        ("15", "The model's output", "Outcome, above" + ". It applies no threshold" * (model.alert is None), True),
        ("20a", "The flow of participants", "Cohort, above", has_flow),
        ("22", "The full model", "The model, above", bool(coefficients_of(model)) and not _is_withheld(model)),
        ("23a", "Performance, with intervals", "Performance, above", has_intervals),
        ("23a", "Performance in subgroups", "Performance, above", bool(subgroups)),
        ("23b", "Performance between sites", "Performance, above", has_sites),
        ("26", "Limits that the data show", "Limits, above", bool(card.limits)),
    ]
    if is_updated:
        answered.append(
            ("24", "The update, and the performance after it", "Intended use and Performance", bool(overall))
        )
    yield "The run answers these items:"
    yield _table(["Item", "Topic", "Where"], (row[:3] for row in answered if row[3]))
    yield "The authors must answer these:"
    left = [row[:2] for row in answered if not row[3]]
    yield _table(["Item", "Topic"], [*_FOR_THE_AUTHORS, *left])
    if card.provenance:
        yield _bullets(f"{key.replace('_', ' ')}: {value}" for key, value in card.provenance.items())


def _about_weights(model: Model) -> str:
    """Empty if it is not known, as for a learner of the user's own."""
    record = model.record
    if record is None or record.is_weighted is None:
        return ""
    learner = json.dumps(record.parameters.get("estimator"))
    if record.is_weighted or _CLASS_WEIGHTS.search(learner):
        return (
            "Rows or classes were reweighted to fit it, so its predictions may be too high or too low. Recalibrate it"
        )
    return "" if '"unknown"' in learner else "No rows were resampled or reweighted to balance the outcome"


def _figures(title: str, figures: Sequence[Figure]) -> str:
    return _table([title, "Metric", "Value"], ([figure.setting, figure.metric, figure.text] for figure in figures))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *([_plain(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {_plain(line)}" for line in lines)


def _plain(text: str) -> str:
    """A name from the data must not become markup."""
    return re.sub(r"[\\`*\[\]|]|<(?=\S)", lambda found: f"\\{found[0]}", " ".join(text.split()))
