"""Read the cohort on which any model is judged: one of ours, or someone else's."""

from collections.abc import Sequence
from dataclasses import replace

from ispec_tasks.common import Finding, InputError, Kind, amount, listed, worst_first
from ispec_tasks.data.cohort import PREDICTED, Cohort
from ispec_tasks.data.loading import Rows
from ispec_tasks.data.quality import find_copies
from ispec_tasks.model.foreign import ForeignModel
from ispec_tasks.model.foreign_faults import refuse_faults
from ispec_tasks.model.foreign_scoring import read_foreign
from ispec_tasks.model.model import Model
from ispec_tasks.model.risk_model import RiskModel
from ispec_tasks.model.scoring import read_labelled, require_outcomes_of_both_kinds
from ispec_tasks.model.seen_rows import notes_on_seen_rows


def read_to_judge(
    model: RiskModel,
    rows: Rows,
    overrides: Sequence[str] = (),
    *,
    with_unscored: bool = False,
    allow_faulty_inputs: bool = False,
) -> tuple[RiskModel, Cohort, list[Finding]]:
    """The model, which now knows its outcome, the cohort, and what is amiss.

    Rows with no prediction are left out, unless they are wanted to pair this cohort with another model's.
    """
    if isinstance(model, Model):
        return model, *read_labelled(model, rows, overrides, allow_faulty_inputs=allow_faulty_inputs)
    assert isinstance(model, ForeignModel)
    model, prepared = read_foreign(model, rows, overrides)
    if not allow_faulty_inputs:
        refuse_faults(found for found in prepared.findings if found.column in model.scorer.inputs)
    if copies := find_copies(prepared.cohort):
        raise InputError(str(copies))
    require_outcomes_of_both_kinds(model, prepared)
    scored, findings = _with_a_prediction(model, prepared.cohort)
    findings = worst_first([*notes_on_seen_rows(model, scored, rows, overrides), *findings, *prepared.findings])
    return model, prepared.cohort if with_unscored else scored, findings


def _with_a_prediction(model: ForeignModel, cohort: Cohort) -> tuple[Cohort, list[Finding]]:
    has_one = cohort.frame[PREDICTED].notna().to_numpy()
    if has_one.all():
        return cohort, []
    name, count = model.scorer.name, int((~has_one).sum())
    lacking = [column for column in model.scorer.inputs if column in cohort.features]
    lacking = [column for column in lacking if cohort.frame[column][~has_one].isna().any()]
    why = f", where {listed(lacking, most=4)} is missing" if lacking else ""
    rows = f"{amount(count, 'row')} ({count / cohort.n_rows:.0%})"
    cause = f"{name} has no {model.kind.words.prediction} for {rows}{why}."
    if has_one.sum() < 2:
        raise InputError(f"{cause} Check it, and the columns that it uses.")
    scored = cohort.take(has_one)
    if scored.site:
        sites = scored.frame[scored.site].cat.remove_unused_categories()
        scored = replace(scored, frame=scored.frame.assign(**{scored.site: sites}))
    if gone := [site for site in cohort.site_names if site not in scored.site_names]:
        cause += f" Those are all the rows of {listed(gone, most=4)}."
    cause += " They were left out, so the figures describe only the other patients, who may be unlike them."
    return scored, [Finding(cause, Kind.EMPTY, count=count)]
