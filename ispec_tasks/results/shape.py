"""The one shape of every result: a short text, HTML for a notebook, tables, plots and `save`."""

from __future__ import annotations

import os
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import pandas as pd

from ispec_tasks.common import MOST_WARNINGS, Layout, harmful, require_folder, worst_first

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ispec_tasks.report.figures.pictures import Drawings


Saved = TypeVar("Saved", bound="Result")

_WIDTH = 110  # of a common terminal


@dataclass(frozen=True)
class Summary:
    headline: str
    lines: Sequence[tuple[str, str]] = ()  # each with its heading
    table: pd.DataFrame | None = None

    def __str__(self) -> str:
        wrap = textwrap.TextWrapper(_WIDTH, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False)
        lines = [self.headline, *(wrap.fill(f"{heading}: {text}") for heading, text in self.lines)]
        table = [] if self.table is None else [textwrap.indent(self.table.to_string(index=False), "  ")]
        return "\n".join([*lines, *table])


class Result(ABC):
    """What `discover`, `run`, `check`, `evaluate`, `adapt`, `pool` and `compare` return.

    Printed, it is a few lines. In a notebook, it is those with a plot. Its attributes depend on the function.

    Attributes
    ----------
    tables
        DataFrames, by name.
    plots
        Matplotlib figures, by name. Each is drawn when it is first asked for.

    Examples
    --------
    >>> from ispec_tasks import discover, simulate_ward
    >>> found = discover(simulate_ward(0).training, target="y", site="site")
    >>> list(found.tables), list(found.plots)
    (['habits', 'shifts', 'sites', 'findings'], ['harm', 'graph'])
    """

    details: Any  # all that was found. Its attributes are the result's too
    _layout: ClassVar[Layout]
    _inputs: Sequence[Path] = ()  # the files that it was made from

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
        self._require_place(Path(folder), self._inputs)
        self._write(Path(folder))
        return Path(folder)

    @classmethod
    def _require_place(cls, folder: Path, inputs: Sequence[Path]) -> None:
        require_folder(folder, cls._layout, inputs)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return self._tables()

    @property
    def plots(self) -> Mapping[str, Figure]:
        if "_plots" not in vars(self):
            self._plots = _Plots(self._drawings())
        return self._plots

    def __str__(self) -> str:
        return str(self._summary())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from ispec_tasks.report.rendering import render

        drawings = self._drawings()
        picture = next(iter(drawings.values()))()
        return render("notebook.html", {}, summary=self._summary(), picture=picture, tables=self.tables, plots=drawings)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "details" or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        return getattr(self.details, name)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_plots"}

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(name for name in dir(self.details) if not name.startswith("_"))})

    @abstractmethod
    def _summary(self) -> Summary: ...

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def _drawings(self) -> Drawings:
        """A notebook shows the first."""

    @abstractmethod
    def _write(self, folder: Path) -> None: ...


@dataclass(frozen=True)
class Destination:
    """Where a result will be saved, if anywhere. It is checked before the work begins."""

    folder: Path | None
    inputs: Sequence[Path]

    @classmethod
    def of(cls, kind: type[Result], inputs: Sequence[Path], out: str | os.PathLike[str] | None) -> Destination:
        if out is not None:
            kind._require_place(Path(out), inputs)
        return cls(None if out is None else Path(out), [path.resolve() for path in inputs])

    def save(self, result: Saved) -> Saved:
        result._inputs = self.inputs
        if self.folder is not None:
            result.save(self.folder)
        return result


class _Plots(Mapping[str, "Figure"]):
    def __init__(self, drawings: Drawings) -> None:
        self._drawings = drawings
        self._drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> Figure:
        if name not in self._drawings:
            raise KeyError(f"There is no plot '{name}' here. Choose from {', '.join(self)}.")
        if name not in self._drawn:
            self._drawn[name] = self._drawings[name]().figure
        return self._drawn[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._drawings)

    def __len__(self) -> int:
        return len(self._drawings)

    def __repr__(self) -> str:
        return f"<plots: {', '.join(self)}>"


def findings_table(findings: Iterable[str]) -> pd.DataFrame:
    columns = ["harm", "kind", "column", "site", "count", "message", "remedy"]
    return pd.DataFrame([finding.to_dict() for finding in worst_first(findings)], columns=columns)


def warning_lines(findings: Iterable[str]) -> list[tuple[str, str]]:
    """The worst few."""
    causes = [finding.cause for finding in harmful(findings)]
    lines = [("Warning", cause) for cause in causes[:MOST_WARNINGS]]
    if n_more := len(causes[MOST_WARNINGS:]):
        lines.append(("More warnings", f"{n_more:,}, in .tables['findings']."))
    return lines
