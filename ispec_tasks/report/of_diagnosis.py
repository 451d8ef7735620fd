"""A diagnosis in words and in tables, with the advice that follows from it. It is part of `evaluate` and `pool`."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ispec_tasks.common import amount, listed
from ispec_tasks.data.quality import rounded
from ispec_tasks.evaluation import ALL, OTHERS, OUTCOMES_TO_DIAGNOSE, Diagnosis, External, Problem, Remedy
from ispec_tasks.report.result import Line

_SITES_PRINTED = 3  # under each heading; the tables have all
_PROBLEMS = {
    Problem.FAULT: "is faulty",
    Problem.REVERSED: "goes with the outcome the opposite way to what the model expects",
    Problem.OVERUSED: "tells less about the outcome than the model takes from it",
    Problem.UNDERUSED: "tells more about the outcome than the model takes from it",
}
_OF_INPUTS = ["site", "input", "loss", "p_value", "problem", "skill_gain"]
_OF_SITES = ["site", "patients", "case_mix", "level", "inputs", "slope", "worst_subgroup", "advice"]


def diagnosis_tables(external: External, suffix: str = "") -> dict[str, pd.DataFrame]:
    """By name, or with the suffix by the name of their files."""
    inputs, causes = [], []
    for found in external.summary.diagnoses:
        for blamed in found.inputs:
            inputs.append(
                (found.site, blamed.name, blamed.loss, blamed.p_value, str(blamed.problem), blamed.skill_gain)
            )
        losses = found.case_mix, found.level_loss, sum(blamed.loss for blamed in found.inputs), found.slope_loss
        advice = [remedy for remedy, sites in external.remedies.items() if {found.site, ALL} & set(sites)]
        subgroup = found.subgroup.description if found.subgroup else ""
        causes.append((found.site, found.n_patients, *losses, subgroup, ", ".join(advice)))
    tables = {
        f"diagnosis{suffix}": pd.DataFrame(sorted(inputs, key=lambda row: -row[2]), columns=_OF_INPUTS),
        f"causes{suffix}": pd.DataFrame(causes, columns=_OF_SITES),
    }
    # Digits beyond these vary with the processor.
    return {name: table.map(_rounded) for name, table in tables.items()}


def _rounded(cell: object) -> object:
    return rounded(cell, 4) if isinstance(cell, float) else cell


def fault_lines(external: External) -> Iterator[Line]:
    for fault in external.faults:
        yield "Fault", fault.cause
        if fault.remedy:
            yield "Remedy", fault.remedy


def diagnosis_lines(external: External, *, is_ours: bool) -> Iterator[Line]:
    """Only a model that `is_ours` can be restricted or adapted."""
    diagnoses = external.summary.diagnoses
    blamed = [found for found in diagnoses if found.is_blamed]
    for found in blamed[:_SITES_PRINTED] or diagnoses[:1]:
        yield "Diagnosis", " ".join(_about_losses(found, external, is_any_blamed=bool(blamed)))
    if more := blamed[_SITES_PRINTED:]:
        yield "Diagnosis", f"Inputs are to blame at {len(more):,} more, which the table of the diagnosis lists."
    if not diagnoses:
        scarce = external.summary.kind.words.scarce
        yield "Diagnosis", f"None was made. It takes one table in which {OUTCOMES_TO_DIAGNOSE} patients {scarce}."
    sound = [found for found in diagnoses if not found.is_blamed]
    narrow = [found for found in sound if found.is_case_mix or found.usual_spread is None]
    for found in sorted(narrow, key=lambda found: -found.case_mix)[:_SITES_PRINTED]:
        yield "Case mix", _about_case_mix(found, external)
    for found in [found for found in diagnoses if found.subgroup][:_SITES_PRINTED]:
        yield "Worst subgroup", _about_the_subgroup(found, external)
    for remedy, sites in external.remedies.items():
        by_inputs: dict[tuple[str, ...], list[str]] = {}
        for site in sites:
            by_inputs.setdefault(_blamed_at(site, external), []).append(site)
        for names, alike in list(by_inputs.items())[:_SITES_PRINTED]:
            yield "Advice", _advice(remedy, alike, names, external, is_ours=is_ours)


def _where(sites: Sequence[str], external: External) -> str:
    """It opens a sentence."""
    if ALL in sites or len(external.sites) == 1:
        return "Here"
    if list(sites) == [OTHERS]:
        return f"{external.words.at.title()} the smaller {external.words.sites} together"
    return f"{external.words.at.title()} {listed(sites, most=_SITES_PRINTED)}"


def _about_losses(found: Diagnosis, external: External, *, is_any_blamed: bool) -> Iterator[str]:
    kind, where = external.summary.kind, _where([found.site], external)
    loss = kind.loss.label.replace("Log", "log")
    if found.is_saturated and not found.inputs:
        yield f"{where}, many risks are all but 0 or 1, and wrongly so, as when an input is in another unit."
        return
    for blamed in found.inputs:
        yield f"{where}, '{blamed.name}' {_PROBLEMS[blamed.problem]}."
        in_skill = f"{blamed.skill_gain:.3f} in {kind.skill.label}"
        yield f"Correcting it would gain {_size(blamed.loss)} in {loss} and {in_skill}."
        where = "Also"
    if not is_any_blamed:
        yield "No input is shown to mean something else than the model expects."
    if any(blamed.problem is Problem.FAULT for blamed in found.inputs):
        return  # the other figures rest on the fault
    opening = "Correcting" if found.inputs else f"{where}, correcting"
    level, slope = _size(found.level_loss), _size(found.slope_loss)
    yield f"{opening} the level would gain {level} in {loss}, and the slope {slope}."
    if found.inputs and found.is_case_mix:  # what a wrong input has lost looks like a narrower case mix
        yield f"Case mix costs at most {found.case_mix:.3f} in {kind.skill.label}."


def _size(loss: float) -> str:
    return np.format_float_positional(rounded(loss, 2), trim="-")


def _about_case_mix(found: Diagnosis, external: External) -> str:
    where, metric = _where([found.site], external), external.summary.kind.skill.label
    if not found.is_case_mix:
        return f"{where}, predictions that were right would reach {metric} {found.expected_skill:.3f}."
    usual = "in training" if found.is_against_training else f"{external.words.at} the other {external.words.sites}"
    return (
        f"{where}, the patients are more alike than {usual}. That is case mix, and no fault of the model. It lowers "
        f"the {metric} to expect from {found.usual_skill:.3f} to {found.usual_skill - found.case_mix:.3f}."
    )


def _about_the_subgroup(found: Diagnosis, external: External) -> str:
    kind, subgroup = external.summary.kind, found.subgroup
    assert subgroup is not None
    return (
        f"{_where([found.site], external)}, the model does worst where {subgroup.description}. In "
        f"{amount(subgroup.n_patients, 'such patient')} who took no part in finding that, it predicts "
        f"{kind.describe(subgroup.predicted)} where {kind.describe(subgroup.observed)} is observed, with a calibration "
        f"slope of {subgroup.slope:z.2f} and {kind.skill.label} {subgroup.skill:z.2f}. One correction for all patients "
        "would not remove that error."
    )


def _advice(remedy: Remedy, sites: Sequence[str], names: Sequence[str], external: External, *, is_ours: bool) -> str:
    where = _where(sites, external)
    inputs, again = listed(names, most=5), "train a model on patients from there."
    without = f"do without: ispec restrict MODEL --without {shlex.quote(','.join(names))}" if is_ours else again
    if remedy is Remedy.CORRECT and not names:
        return f"{where}, check the unit of each of the model's inputs, and evaluate again."
    if remedy is Remedy.CORRECT:
        return f"{where}, correct the data in {inputs}, and evaluate again. If they are right as they are, {without}"
    if remedy is Remedy.RESTRICT:
        return f"{where}, check the unit and the recording of {inputs}. If there is nothing to correct, {without}"
    if remedy is Remedy.CHECK_OUTCOME:
        return f"{where}, no input explains the reversal. Check the outcome's coding."
    if remedy is Remedy.TRAIN:
        cause = (
            "it ranks the patients worse than their case mix allows, and no single input explains that. To do better"
        )
        if names:
            cause = f"check the unit and the recording of {inputs}. If there is nothing to correct"
        adapt = ", or try 'ispec adapt'" if is_ours else ""
        return f"{where}, {cause}, train again with patients from there{adapt}."
    has_slope = not external.fit.slope_off.keys().isdisjoint(sites)
    command = "'ispec recalibrate --slope'" if has_slope else "'ispec recalibrate'"
    rows = "" if where == "Here" else f", on each {external.words.site}'s own rows"
    return f"{where}, correct the calibration with {command}{rows}."


def _blamed_at(site: str, external: External) -> tuple[str, ...]:
    faulty = [str(fault.column) for fault in external.faults if not fault.sites or site in fault.sites]
    blamed = [each.name for found in external.summary.diagnoses if found.site == site for each in found.inputs]
    return tuple(dict.fromkeys([*faulty, *blamed]))
