"""One evaluation from those of several hospitals, which share no rows."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ispec_tasks.common import Finding, Harm, InputError, Kind, Words, listed
from ispec_tasks.data.frames import fold
from ispec_tasks.evaluation.curves import MOST_CURVES, CalibrationCurve
from ispec_tasks.evaluation.diagnosis import Diagnosis, beside_each_other
from ispec_tasks.evaluation.external import External, external_table
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.measurement import default_threshold
from ispec_tasks.evaluation.shared_summary import GroupSummary, SharedSummary, read_summary
from ispec_tasks.evaluation.summary_rows import made_up_rows, rebuilt_figures, rows_of_sites, rows_of_subgroups
from ispec_tasks.evaluation.table import (
    ALL,
    EXTERNAL,
    OTHERS,
    MetricRow,
    MetricTable,
)
from ispec_tasks.stats import Metric

_KEY = MetricRow(EXTERNAL, ISPEC)


def pool_folders(folders: Sequence[Path]) -> External:
    """From the folders that `evaluate` wrote."""
    if not folders:
        raise InputError("Name the folders that 'ispec evaluate' wrote.")
    summaries = list(map(read_summary, folders))
    sites = _distinct_sites(folders, summaries)
    pooled, kind = _merged(summaries, list(sites.values())), summaries[0].kind
    pooled.diagnoses, faults = _diagnoses_and_faults(folders, summaries)
    seen = [folder for folder, summary in zip(folders, summaries, strict=True) if summary.was_in_training]
    flattery = f"The model was fitted on rows of {listed(seen)}, which flatter it. Pool patients whom it has not seen."
    warnings = [Finding(flattery, Kind.SEEN_IN_TRAINING)] if seen else []
    if pooled.is_known_by_name and len(folders) > 1:
        warnings.append(Finding(f"ispec cannot see whether '{pooled.formula}' was the same model everywhere. Ask."))
    largest = sorted(sites, key=lambda name: -sites[name].n_rows)[:MOST_CURVES]
    curves = [CalibrationCurve.of(ISPEC, name, sites[name].bands, sites[name].n_patients) for name in largest]
    n_rows = sum(site.n_rows for site in pooled.sites)
    return External(
        external_table(list(rows_of_sites(_KEY, sites, kind, pooled.threshold)), pooled, was_seen=bool(seen)),
        MetricTable(rows_of_subgroups(_KEY, pooled.subgroups, kind, pooled.threshold)),
        [curve for curve in curves if curve],
        pooled,
        outcome_spread=kind.unit(made_up_rows(pooled.sites, kind)[0]),
        n_outcomes=sum(site.n_scarce for site in pooled.sites),
        share_with_baseline=round(sum(site.n_with_baseline for site in pooled.sites) / n_rows, 2),
        uncounted=[name for name, site in sites.items() if not site.bands],
        words=Words(unit="patients" if n_rows == sum(site.n_patients for site in pooled.sites) else "rows"),
        warnings=[*faults, *warnings],
    )


def _distinct_sites(folders: Sequence[Path], summaries: Sequence[SharedSummary]) -> dict[str, GroupSummary]:
    sites: dict[str, GroupSummary] = {}
    found_in: dict[str, Path] = {}
    for folder, summary in zip(folders, summaries, strict=True):
        if not summary.is_the_same_as(summaries[0]):
            raise InputError(
                f"'{folder}' and '{folders[0]}' evaluate different models. An adapted or recalibrated model is another "
                "model. Evaluate the same one at every site."
            )
        if summary.predicts != summaries[0].predicts:
            raise InputError(
                f"'{folder}' predicts {summary.predicts} and '{folders[0]}' predicts {summaries[0].predicts}. Give "
                "the outcome the same name and definition at every site."
            )
        for site in summary.sites:
            name = site.name or _name_of(folder, folders)
            for other in sites:
                has_its_name = fold(other) == fold(name)
                if has_its_name or (len(site.bands) > 1 and site.bands == sites[other].bands):
                    alias = "" if has_its_name else f", as '{other}'"
                    raise InputError(
                        f"The site '{name}' is in '{folder}' and also in '{found_in[other]}'{alias}. Leave one out. If "
                        "they are two hospitals, give them different names with 'site.names'."
                    )
            sites[name], found_in[name] = site.model_copy(update={"name": name}), folder
    return dict(sorted(sites.items()))


def _name_of(folder: Path, folders: Sequence[Path]) -> str:
    """A table without a site column goes by its folder's name."""
    are_names_distinct = len({other.resolve().name for other in folders}) == len(folders)
    return folder.resolve().name if are_names_distinct else str(folder)


def _diagnoses_and_faults(
    folders: Sequence[Path], summaries: Sequence[SharedSummary]
) -> tuple[list[Diagnosis], list[Finding]]:
    """As each hospital made them. A fault is held against all the sites of its folder."""
    diagnoses, faults = [], []
    for folder, summary in zip(folders, summaries, strict=True):
        name = _name_of(folder, folders)
        sites = [site.name or name for site in summary.sites]
        for found in summary.diagnoses:
            renamed = {ALL: name, OTHERS: f"the smaller sites of {name}"}.get(found.site, found.site)
            diagnoses.append(replace(found, site=renamed, members=found.members or (name,)))
        for column, cause in summary.faults.items():
            faults.append(Finding(f"In '{name}': {cause}", harm=Harm.HIGH, column=column, sites=sites))
    return beside_each_other(diagnoses), faults


def _merged(summaries: Sequence[SharedSummary], sites: list[GroupSummary]) -> SharedSummary:
    """Where the hospitals took net benefit at different risks, it is taken again at one."""
    baselines = list(dict.fromkeys(summary.baseline for summary in summaries if summary.baseline))
    if len(set(map(fold, baselines))) > 1:
        raise InputError(
            f"The folders compare with different baselines, {listed(baselines)}. Evaluate with the same one."
        )
    merged = summaries[0].model_copy(update={"sites": sites})
    merged.subgroups = [group for summary in summaries for group in summary.subgroups]
    merged.was_in_training = any(summary.was_in_training for summary in summaries)
    merged.baseline = next(iter(baselines), None)
    merged.baseline_is_local = any(summary.baseline_is_local for summary in summaries)
    if merged.kind.has_classes and len({summary.threshold for summary in summaries}) > 1:
        merged.threshold = default_threshold(made_up_rows(sites, merged.kind)[0].mean())
        for site in sites:
            site.figures[Metric.NET_BENEFIT] = rebuilt_figures([site], merged.kind, merged.threshold)[
                Metric.NET_BENEFIT
            ]
    return merged
