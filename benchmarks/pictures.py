"""Draw the manual's pictures again: those of the worked example, and a report's first screen."""

import argparse
import doctest
import shutil
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.measuring import command_cost
from ispec_tasks.report.style import BLUE, GREEN, GREY, ORANGE, as_png, drawing

DOCS = Path("docs")


def draw_graph() -> None:
    places = {"lactate": (0, 1), "died": (2, 1), "pressure": (4, 1), "drug": (3, 0), "hospital": (1, 0)}
    colours = {"died": BLUE, "drug": ORANGE, "hospital": GREEN}
    edges = [("lactate", "died"), ("died", "pressure"), ("died", "drug"), ("drug", "pressure"), ("hospital", "drug")]
    with drawing(5.2, 1.8) as figure:
        axes = figure.subplots()
        axes.set(xlim=(-0.6, 4.6), ylim=(-0.35, 1.35))
        axes.axis("off")
        boxes = {}
        for name, place in places.items():
            frame = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": colours.get(name, GREY)}
            boxes[name] = axes.text(*place, name, ha="center", va="center", size=11, bbox=frame).get_bbox_patch()
        for cause, effect in edges:
            colour = ORANGE if effect == "drug" else GREY
            arrow = {"arrowstyle": "-|>", "color": colour, "patchA": boxes[cause], "patchB": boxes[effect]}
            axes.annotate("", places[effect], places[cause], arrowprops=arrow)
        axes.text(1.95, 0.3, "the habit", color=ORANGE, ha="center", style="italic")
    (DOCS / "concepts-graph.png").write_bytes(as_png(figure))


def draw_pressures() -> None:
    example: dict = {}
    for step in doctest.DocTestParser().get_examples((DOCS / "concepts.md").read_text()):
        if "new" not in example:
            exec(step.source, example)
    training, new = example["training"], example["new"]
    panels = {
        "Training hospitals": (training, training["pressure"]),
        "The new hospital": (new, new["pressure"]),
        "There, less the drug's 30 mmHg": (new, new["pressure"] - 30 * new["drug"]),
    }
    with drawing(8, 2.3) as figure:
        for axes, (title, (rows, pressure)) in zip(figure.subplots(1, 3, sharex=True), panels.items(), strict=True):
            for died, colour, hatch in ((False, BLUE, ""), (True, ORANGE, "////")):
                style = {"histtype": "stepfilled", "alpha": 0.45, "color": colour, "hatch": hatch, "density": True}
                axes.hist(
                    pressure[rows["died"] == died], np.arange(30, 146, 4), label="died" if died else "lived", **style
                )
            axes.set(title=title, xlabel="Pressure (mmHg)", yticks=[])
        figure.axes[0].legend(loc="upper left")
    (DOCS / "concepts-pressure.png").write_bytes(as_png(figure))


def photograph_report(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        study = Path("conf/eicu_demo.yaml").resolve()
        command_cost(
            ["ispec", "run", study, "--data", data.resolve() / "eicu_demo", "--local", "--out", "out"], Path(scratch)
        )
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1160, "height": 800})
        page.goto(Path(scratch, "out/report.html").as_uri())
        area = {"x": 0, "y": 0, "width": 1160, "height": page.locator("h2").first.bounding_box()["y"]}
        page.screenshot(path=DOCS / "report.png", full_page=True, clip=area)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pictures", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("downloads"), help="the folder of the public data sets")
    draw_graph()
    draw_pressures()
    photograph_report(parser.parse_args().data)
