"""The one shape of every result: a few lines of text, tables, plots, and a folder that it can write."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ispec_tasks.common import (
    MOST_WARNINGS,
    Finding,
    Layout,
    harmful,
    layouts,
    min_patients,
    require_folder,
    require_outside_runs,
    resting_on,
)
from ispec_tasks.report.rendering import render
from ispec_tasks.report.style import Drawings
from ispec_tasks.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Line = tuple[str, str]  # a heading and its text

_WIDTH = 110  # of a common terminal
_UNWRAPPED = ("Remedy", "Next")  # these hold text to be copied


@dataclass(repr=False, eq=False)
class Result(SimpleNamespace):
    """What `discover`, `run`, `check`, `evaluate`, `adapt`, `pool` and `compare` return.

    Printed, it is a few lines. In a notebook, it is those with a plot. Each function names its further attributes.

    Parameters
    ----------
    headline, lines, table
        What is printed: the answer, the reasons with their headings, and a few figures.
    tables
        DataFrames, by name.
    drawings
        A function for each of the `plots`.
    warnings
        Findings about the data.
    layout, write, inputs
        The files that `save` may write, the function that writes them, and the files that it must not replace.

    Examples
    --------
    >>> from ispec_tasks import discover, simulate_ward
    >>> found = discover(simulate_ward(0).training, target="y", site="site")
    >>> list(found.tables), list(found.plots)
    (['habits', 'shifts', 'sites', 'findings'], ['harm', 'graph'])
    """

    headline: str = ""
    lines: Sequence[Line] = ()
    table: pd.DataFrame | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    drawings: Drawings = field(default_factory=dict)
    warnings: Sequence[Finding] = ()
    layout: Layout = ()
    write: Callable[[Result, Path], object] | None = None
    inputs: Sequence[Path] = ()
    _min_patients: int = field(default_factory=min_patients, init=False)  # for the pages and plots that are made later

    __eq__, __ne__ = object.__eq__, object.__ne__  # tables cannot be compared by ==

    def having(self, **attributes: Any) -> Result:
        """Set the attributes that are particular to one function."""
        vars(self).update(attributes)
        return self

    @cached_property
    def plots(self) -> Mapping[str, Figure]:
        """Matplotlib figures, by name. Each is drawn when it is first asked for."""
        return _Plots(self.drawings, self._min_patients)

    @property
    def study(self) -> Study:
        """What `discover` writes as study.yaml, with the `habits` as they are now. A DataFrame goes along."""
        study: Study = self.study_with(self.habits)
        return study

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the folder that the command of the same name writes.

        Parameters
        ----------
        folder
            It is made if need be.

        Returns
        -------
        pathlib.Path : The folder.

        Raises
        ------
        InputError
            If it cannot be written, or if an input or a file of yours would be replaced.
        """
        assert self.write is not None
        require_place(folder, self.layout, self.inputs)
        with resting_on(self._min_patients):
            self.write(self, Path(folder))
        return Path(folder)

    def describe(self, *, with_warnings: bool = True) -> str:
        """As a terminal shows it."""
        wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        text = [self.headline]
        for heading, line in self._all_lines() if with_warnings else self.lines:
            headed = f"  {heading}: {line}"
            text.append(headed if heading in _UNWRAPPED else wrapper.fill(headed))
        if self.table is not None:
            text.append(textwrap.indent(self.table.to_string(index=False), "  "))
        return "\n".join(text)

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        return render("notebook.html", result=self, lines=self._all_lines())

    def _all_lines(self) -> list[Line]:
        said = {text for _, text in self.lines}
        findings = [finding for finding in harmful(self.warnings) if finding.cause not in said]
        lines = [*self.lines, *(("Warning", finding.cause) for finding in findings[:MOST_WARNINGS])]
        if more := findings[MOST_WARNINGS:]:
            lines.append(("More warnings", f"{len(more):,}, in the table of findings."))
        return lines


class _Plots(Mapping[str, "Figure"]):
    def __init__(self, drawings: Drawings, n_patients: int) -> None:
        self.drawings, self._min_patients = drawings, n_patients
        self._drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> Figure:
        if name not in self.drawings:
            raise KeyError(f"There is no plot '{name}' here. Choose from {', '.join(self)}.")
        if name not in self._drawn:
            with resting_on(self._min_patients):
                self._drawn[name] = self.drawings[name]()
        return self._drawn[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.drawings)

    def __len__(self) -> int:
        return len(self.drawings)

    def __repr__(self) -> str:
        return f"<plots: {', '.join(self)}>"


def require_place(out: str | os.PathLike[str] | None, layout: Layout, inputs: Sequence[Path]) -> None:
    """Refuse, before any work, a folder that could not be written."""
    if out is None:
        return
    if layout == layouts.MODEL:
        require_outside_runs(Path(out))
    require_folder(Path(out), layout, inputs)
