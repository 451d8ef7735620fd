"""How every figure looks: Okabe and Ito's colours, with a marker and a dash as well, for print."""

from __future__ import annotations

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import matplotlib.style
from matplotlib import font_manager
from matplotlib.figure import Figure

from ispec_tasks.evaluation.lineup import (
    AUTO_PROTECTION,
    BASELINE,
    CONSERVATIVE,
    DROP_MUTABLE,
    FROZEN,
    FULL_PROTECTION,
    ISPEC,
    PAPER,
    STABLE_CONDITIONAL,
    UNSTABLE,
)

BLUE, ORANGE, GREEN, PURPLE, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#555555"

# Matplotlib's own font has no Chinese, Japanese or Korean. It takes those from the first of these that is installed.
_WITH_OTHER_SCRIPTS = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Zen Hei", "WenQuanYi Micro Hei", "Droid Sans Fallback",
    "Microsoft YaHei", "Malgun Gothic", "PingFang SC", "Arial Unicode MS",
)  # fmt: skip
_SETTINGS = {
    "font.size": 9,
    "font.family": ["DejaVu Sans", *(name for name in _WITH_OTHER_SCRIPTS if name in font_manager.get_font_names())],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ispec",
    "text.parse_math": False,  # a dollar sign in a site's name is not a formula
    "axes.formatter.use_mathtext": False,
}
_SETTINGS_IN_USE = threading.RLock()


@dataclass(frozen=True)
class Look:
    label: str
    colour: str
    marker: str
    dashes: str
    hatch: str = ""


_LOOKS = {
    UNSTABLE: Look("Ordinary (all features)", ORANGE, "s", "--", "////"),
    CONSERVATIVE: Look("Conservative", GREEN, "^", ":", "...."),
    ISPEC: Look("I-SPEC", BLUE, "o", "-"),
    FULL_PROTECTION: Look("Full protection", GREEN, "h", "-."),
    AUTO_PROTECTION: Look("Automatic protection", PURPLE, "X", "-"),
    PAPER: Look("The paper's procedure", GREY, "P", "--"),
    STABLE_CONDITIONAL: Look("Best stable conditional", PURPLE, "D", "-."),
    BASELINE: Look("Baseline", "#000000", "*", ":"),
    FROZEN: Look("Never retrained", PURPLE, "d", "-."),
    DROP_MUTABLE: Look("Drop the mutable columns", SKY, "v", "-."),
}


def look_of(model: str) -> Look:
    return _LOOKS.get(model) or Look(f"I-SPEC, spec '{model.partition(':')[2]}'", GREY, "x", ":")


def shorten(name: str, most: int = 26) -> str:
    return name if len(name) <= most else f"{name[: most - 9]}…{name[-8:]}"


class _Figure(Figure):
    """A notebook shows it even if pyplot has not been imported."""

    def _repr_svg_(self) -> str:
        return Picture(self).standalone_svg()


@dataclass(frozen=True, repr=False)
class Picture:
    figure: Figure

    def svg(self) -> str:
        """To be placed inside a page: no prologue, and no address of any kind."""
        text = self.standalone_svg()
        return re.sub(r' xmlns(:\w+)?="[^"]*"', "", text[text.index("<svg") :], count=2)

    def standalone_svg(self) -> str:
        return self._save("svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))).decode()

    def png(self) -> bytes:
        return self._save("png", dpi=130, metadata={"Software": None})

    def _save(self, kind: str, **options: object) -> bytes:
        buffer = io.BytesIO()
        with _styled(), warnings.catch_warnings(action="ignore", category=UserWarning):  # glyphs, tight layouts
            self.figure.savefig(buffer, format=kind, **options)  # type: ignore[arg-type]
        return buffer.getvalue()


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with _SETTINGS_IN_USE, matplotlib.style.context(["default", _SETTINGS]):  # whatever the user has set
        yield


@contextlib.contextmanager
def drawing(width: float, height: float, *, simulated: bool = False) -> Iterator[Figure]:
    with _styled():
        figure = _Figure(figsize=(width, height))
        yield figure
        if simulated:
            figure.text(0.995, 0.005, "Simulated data", ha="right", va="bottom", color=GREY, style="italic", size=8)
