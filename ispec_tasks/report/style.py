"""How every figure looks: Okabe and Ito's colours, with a marker and a dash as well, for print.

Matplotlib is imported only when something is drawn, since that takes a while.
"""

from __future__ import annotations

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ispec_tasks.evaluation import lineup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawings = Mapping[str, Callable[[], "Figure"]]

BLUE, ORANGE, GREEN, PURPLE, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#555555"

# Matplotlib's own font has no Chinese, Japanese or Korean. It takes those from the first of these that is installed.
_FONTS = (
    "DejaVu Sans,Noto Sans CJK SC,Noto Sans CJK JP,WenQuanYi Zen Hei,WenQuanYi Micro Hei,Droid Sans Fallback,"
    "Microsoft YaHei,Malgun Gothic,PingFang SC,Arial Unicode MS"
)
_SETTINGS = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ispec",
    "text.parse_math": False,  # a dollar sign in a site's name is not a formula
}
_SETTINGS_IN_USE = threading.RLock()


class Look(NamedTuple):
    label: str
    colour: str
    marker: str
    dashes: str = "-"


_LOOKS = {
    lineup.UNSTABLE: Look("Ordinary (all features)", ORANGE, "s", "--"),
    lineup.CONSERVATIVE: Look("Conservative", GREEN, "^", ":"),
    lineup.ISPEC: Look("I-SPEC", BLUE, "o"),
    lineup.FULL_PROTECTION: Look("Full protection", GREEN, "h", "-."),
    lineup.AUTO_PROTECTION: Look("Automatic protection", PURPLE, "X"),
    lineup.PAPER: Look("The paper's procedure", GREY, "P", "--"),
    lineup.STABLE_CONDITIONAL: Look("Best stable conditional", PURPLE, "D", "-."),
    lineup.BASELINE: Look("Baseline", "#000000", "*", ":"),
    lineup.FROZEN: Look("Never retrained", PURPLE, "d", "-."),
    lineup.DROP_MUTABLE: Look("Drop the mutable columns", SKY, "v", "-."),
}


def look_of(model: str, label: str | None = None) -> Look:
    look = _LOOKS.get(model) or Look(f"I-SPEC, spec '{model.partition(':')[2]}'", GREY, "x", ":")
    return look._replace(label=label or look.label)


def shorten(name: str, most: int = 26) -> str:
    return name if len(name) <= most else f"{name[: most - 9]}…{name[-8:]}"


@contextlib.contextmanager
def drawing(width: float, height: float, *, simulated: bool = False) -> Iterator[Figure]:
    """An empty figure of so many inches. Whatever is drawn on it with a label goes into a legend above."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    with _styled():
        figure = Figure(figsize=(width, height), layout="constrained")
        vars(figure)["_repr_svg_"] = partial(_as_svg, figure)  # so a notebook shows it without pyplot
        yield figure
        lines = [line for axes in figure.axes for line in axes.lines]
        if labelled := {str(line.get_label()): line for line in lines if line.get_gid() == "in-legend"}:
            figure.legend(list(labelled.values()), list(labelled), loc="outside upper center", ncols=3)
        if simulated:
            figure.text(0.995, 0.005, "Simulated data", ha="right", va="bottom", color=GREY, style="italic", size=8)
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)  # or saving would draw it twice


def as_png(figure: Figure) -> bytes:
    return _saved(figure, format="png", dpi=130, metadata={"Software": None})


def as_inline_svg(figure: Figure) -> str:
    """To be placed inside a page: no prologue, and no address of any kind."""
    text = _as_svg(figure)
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", text[text.index("<svg") :], count=2)


def _as_svg(figure: Figure) -> str:
    return _saved(figure, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))).decode()


def _saved(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with _styled():
        figure.savefig(buffer, **options)
    return buffer.getvalue()


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    """Whatever style the user has set."""
    from matplotlib import font_manager, style

    installed = set(font_manager.get_font_names())
    fonts = {"font.family": [name for name in _FONTS.split(",") if name in installed]}
    quietly = warnings.catch_warnings(action="ignore", category=UserWarning)  # of missing glyphs and tight layouts
    with _SETTINGS_IN_USE, style.context(["default", _SETTINGS, fonts]), quietly:
        yield
