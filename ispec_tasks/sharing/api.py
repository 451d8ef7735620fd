"""The public functions `share` and `combine`."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ispec_tasks.api import run_to_a_result, wants_tracking
from ispec_tasks.common import (
    RECORD,
    InputError,
    amount,
    findings_as_json,
    layouts,
    listed,
    progress_if_long,
    require_file,
    require_writable,
    resting_on,
    writing_file,
)
from ispec_tasks.data.loading import input_files
from ispec_tasks.data.reading import as_frame, as_table, is_frame, with_frame_types
from ispec_tasks.execution.cache import cached_in_memory
from ispec_tasks.execution.runner import Runner
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.report.files import findings_table, write_folder
from ispec_tasks.report.rendering import render
from ispec_tasks.report.result import Line, Result, require_place
from ispec_tasks.sharing.centre import Centre
from ispec_tasks.sharing.messages import VALIDATION, Request
from ispec_tasks.sharing.site import DEFAULT_MIN_PATIENTS, Shared, answer
from ispec_tasks.sources import Place, Source, study_of
from ispec_tasks.study import Study, as_list, load_study

_FIGURES, _PAGE = "shared figures", "page of shared figures"  # what a single file can hold
_HOLDS = {1: "histograms", 2: "histograms and covariances", 3: "the validation of the centre's models"}


def share(
    study: Source,
    out: Place,
    *,
    data: Place | pd.DataFrame | None = None,
    request: Place | None = None,
    name: str = "",
    never_sent: bool = False,
    settings: Sequence[str] = (),
    **keys: Any,
) -> Result:
    """At one hospital: write the file that it sends to the centre, and a page that says what is in it.

    Parameters
    ----------
    study
        A study file. Or the hospital's table, as a DataFrame or a file, with its `target` and `site`.
    out
        The JSON file to write. The page goes beside it, and a copy into the hospital's record.
    data
        The folder with the hospital's data, or its table as a DataFrame, in place of the study's.
    request
        The centre's request.json. The first exchange has none.
    name
        The hospital's, if its table has no site column. By default, that of its folder.
    never_sent
        That the earlier files of nearly the same data have not left the hospital.
    settings
        Study settings as `--set` takes them, which is also how a fault gives its remedy.
    **keys
        Keys of a study file.

    Returns
    -------
    Result
        With the `file`, the `page`, the number of the `exchange`, and the sites that `declined` with their reasons.

    Raises
    ------
    InputError
        If the table cannot be used, the request is damaged or of another study, or the data have changed.

    Examples
    --------
    >>> import tempfile
    >>> from ispec_tasks import simulate_ward
    >>> table = simulate_ward(0).training[:500].drop(columns="site")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     share(table, f"{folder}/north-1.json", target="y", name="North").headline
    "Exchange 1 of 3 for 'North': histograms."
    """
    has_a_frame = is_frame(data)
    opened = study_of(study, settings, keys)
    if has_a_frame:
        opened = with_frame_types(opened.changed(frame=as_frame(data)), as_frame(data))
    elif data is not None:
        opened = load_study(opened, data={"folder": Path(data)})
    file, asked = Path(out), None if request is None else Request.read(Path(request))
    page = file.with_name(f"{file.name.removesuffix('.json')}.html")
    require_writable(file.parent, folder=True)
    for path, kind in ((file, _FIGURES), (page, _PAGE)):
        require_file(path, kind, [*input_files(opened), *([Path(request)] if request else [])])

    table = None if opened.attached.frame is None else as_table(opened.attached.frame)
    with resting_on(opened.min_patients or DEFAULT_MIN_PATIENTS):
        shared = answer(opened, table, asked, name.strip(), never_sent=never_sent)
    text = render("share.html", answer=shared.answer, file=file.name, simulated=opened.simulated)
    for record in shared.records:
        record.add(shared.answer, asked, shared.reading, file)
    for path, kind, content in ((page, _PAGE, text), (file, _FIGURES, shared.answer.to_text())):
        with writing_file(path, kind) as fresh:
            fresh.write_text(content, encoding="utf-8")

    sites, exchange = shared.answer.sites, shared.answer.exchange
    declined = {site: figures.declines for site, figures in sites.items() if figures.declines}
    holds = "it declines" if len(declined) == len(sites) else _HOLDS[exchange]
    lines = [*_about_the_answer(shared, asked), ("Next", f"Have {page} approved, and send {file} to the centre.")]
    result = Result(
        f"Exchange {exchange} of 3 for {listed(sites, most=4)}: {holds}.",
        lines,
        warnings=shared.prepared.audit.findings,
    )
    return result.having(file=file, page=page, exchange=exchange, declined=declined)


def _about_the_answer(shared: Shared, request: Request | None) -> Iterator[Line]:
    for (site, figures), record in zip(shared.answer.sites.items(), shared.records, strict=True):
        if figures.declines:
            yield "Declines", f"'{site}', since {figures.declines}. Send the file anyway, so that nobody waits for it."
            continue
        terms = f", in {amount(len(figures.moments.terms), 'term')}" if figures.moments.terms else ""
        yield (
            "Holds",
            f"Figures of {amount(figures.n_patients, 'patient')} of '{site}'{terms}. Recorded in {record.folder}",
        )
        if figures.unrelated:
            yield (
                "Left out",
                f"The covariances of {listed(sorted(figures.unrelated))}. The patients are too few.",
            )
        for fault in request.faults.get(site, ()) if request and not figures.was_mended else ():
            yield "Fault", "The centre found this. Mend it and share again, or those values cannot be used."
            yield "Remedy", " ".join(filter(str.isprintable, fault.split()))


def combine(
    study: Place | Study | Mapping[str, Any],
    files: Place | Iterable[Place],
    out: Place,
    *,
    without: Collection[str] = (),
    track: bool | None = None,
    settings: Sequence[str] = (),
    progress: bool = True,
    **keys: Any,
) -> Result:
    """At the centre: from all the sites' files so far, write the next request, or else the run.

    Parameters
    ----------
    study
        The study file, or a dictionary of its keys. Its data are not read.
    files
        Those that `share` wrote, of every exchange so far.
    out
        A folder for request.json, and at the end for what `ispec run` writes.
    without
        The sites that have dropped out, and are no longer waited for.
    track
        Whether to log the run to MLflow. By default, only inside an active run.
    settings
        Study settings as `--set` takes them.
    progress
        Whether to say what is being done, once it has taken a few seconds.
    **keys
        Keys of a study file.

    Returns
    -------
    Result
        With the path of the `request` and the sites that it is `waiting_for`. At the end those are None and empty, and
        it has all that `run` returns but the `predictions`.

    Raises
    ------
    InputError
        If a file is damaged, is of another study or version, or does not go with the others.
    NoStableDistribution
        If nothing useful is stable.

    Examples
    --------
    >>> import tempfile
    >>> from ispec_tasks import simulate_ward
    >>> table, keys = simulate_ward(0, n_sites=2).training, {"target": "y", "site": "site"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = [share(rows, f"{folder}/{site}.json", **keys).file for site, rows in table.groupby("site")]
    ...     len(combine(keys, files, f"{folder}/centre").waiting_for)
    2
    """
    if isinstance(study, Mapping):
        opened = load_study(None, settings, **{**study, **keys})
    else:
        opened = study_of(study, settings, keys)
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
    with progress_if_long(progress), local_workers(opened.compute, keep=True) as workers:
        centre = open_centre(opened, paths, Path(out), without, Runner(cached_in_memory, workers, lambda _: None))
        if centre.waiting_for:
            return write_request(centre, Path(out))
        result = run_to_a_result(centre, is_tracked=wants_tracking(track))[1]
    result.inputs = [path.resolve() for path in paths]
    result.save(out)
    return result.having(request=None, waiting_for=[])


def open_centre(study: Study, files: Sequence[Path], out: Path, without: Collection[str], runner: Runner) -> Centre:
    """It refuses, before any work, files that do not go together and a folder that cannot be written."""
    files = [path for path in files if path.name != RECORD]  # Python's *.json finds hidden files too
    if not files:
        raise InputError("Name the files that 'ispec share' wrote at the sites.")
    centre = Centre(study, files, list(map(str, as_list(without))), runner)
    require_place(out, layouts.REQUEST if centre.waiting_for else layouts.RUN, [*files, *input_files(study)])
    return centre


def write_request(centre: Centre, out: Path) -> Result:
    request, findings = centre.request()
    files = {"request.json": request.to_text(), "quality.json": findings_as_json(findings)}
    write_folder(out, layouts.REQUEST, files)

    lines: list[Line] = []
    for finding in (finding for finding in findings if finding.sites or finding.remedy):
        lines += [("Fault", finding.cause), *([("Remedy", finding.remedy)] if finding.remedy else [])]
    if request.exchange == VALIDATION and lines:
        lines.append(("To mend it now", "That site shares with no request, and that file replaces its earlier ones."))
    if request.exchange == VALIDATION:
        lines.append(
            ("Habits", f"{listed(centre.habits) or 'None'}. To name others, set 'mutable' before you send this.")
        )
    path = out / "request.json"
    lines.append(("Next", f"Send {path} there, for 'ispec share --request'. If a site drops out, add --without SITE."))
    return Result(
        f"Waiting for exchange {request.exchange} of 3 from {listed(centre.waiting_for, most=100)}.",
        lines,
        tables={"findings": findings_table(findings)},
        warnings=findings,
        layout=layouts.REQUEST,
        write=partial(_write, files),
    ).having(request=path, waiting_for=centre.waiting_for)


def _write(files: Mapping[str, str], _result: Result, out: Path) -> None:
    write_folder(out, layouts.REQUEST, files)
