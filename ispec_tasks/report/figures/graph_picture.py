"""A picture of a PAG that needs no Graphviz. Nodes sit on a circle, so no edge runs through one.

A dense graph is shown as the edges at the target and the mutable variables, beside a matrix of all marks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ispec_tasks.graph import ARROW, CIRCLE, PAG, TAIL, Edge
from ispec_tasks.report.figures.style import BLUE, GREEN, GREY, ORANGE, Picture, drawing, shorten
from ispec_tasks.stats import Floats

_MAX_SPARSE_EDGES = 22  # more cannot be followed by eye
_MAX_SPARSE_NODES = 20  # likewise
_MAX_FOCUS = 4  # nodes whose edges a dense picture shows
_MAX_NAMED = 70  # more labels would overlap
_MARK_DISTANCE = 0.15  # from a node's centre, to clear its label


def draw_pag(pag: PAG, target: str | None = None, mutable: Sequence[str] = (), *, simulated: bool = False) -> Picture:
    edges = pag.to_marked_graph().edges()
    roles: dict[str | None, str] = dict.fromkeys(mutable, ORANGE)
    roles |= {pag.site: GREEN, target: BLUE}
    if len(edges) <= _MAX_SPARSE_EDGES and len(pag.nodes) <= _MAX_SPARSE_NODES:
        with drawing(6.4, 4.6, simulated=simulated) as figure:
            _draw_circle(figure.subplots(), _order(pag.nodes, edges), edges, roles)
        return Picture(figure)

    focus = [name for name in (target, *mutable) if name is not None][:_MAX_FOCUS] or [pag.nodes[0]]
    near = [edge for edge in edges if edge.start in focus or edge.end in focus]
    others = sorted({node for edge in near for node in (edge.start, edge.end)} - set(focus))
    ring = [node for name, arc in zip(focus, np.array_split(others, len(focus)), strict=True) for node in (name, *arc)]
    side = min(5.4 + 0.09 * max(len(pag.nodes) - 26, 0), 10)
    with drawing(6 + side, side, simulated=simulated) as figure:
        left, right = figure.subplots(1, 2, width_ratios=[6.6, side - 1])
        _draw_circle(left, [str(node) for node in ring], near, roles)
        left.set_title(f"Edges at {', '.join(shorten(name, 18) for name in focus)}")
        _draw_matrix(right, pag, roles)
    return Picture(figure)


def _order(nodes: Sequence[str], edges: Sequence[Edge]) -> list[str]:
    """Neighbours close together, so that few edges cross."""
    adjacent = np.zeros((len(nodes), len(nodes)))
    for edge in edges:
        adjacent[nodes.index(edge.start), nodes.index(edge.end)] = 1
    return [nodes[i] for i in reverse_cuthill_mckee(csr_array(adjacent))]


def _draw_circle(axes: Axes, nodes: Sequence[str], edges: Sequence[Edge], roles: dict[str | None, str]) -> None:
    angles = math.pi - 2 * math.pi * np.arange(len(nodes)) / len(nodes)
    places = {node: np.array([math.cos(angle), math.sin(angle)]) for node, angle in zip(nodes, angles, strict=True)}
    lines, arrowheads, circles = [], [], []
    for edge in edges:
        ends = []
        for node, other, mark in ((edge.start, edge.end, edge.start_mark), (edge.end, edge.start, edge.end_mark)):
            length = float(np.linalg.norm(places[node] - places[other]))
            towards = (places[node] - places[other]) / length
            tip = places[node] - min(_MARK_DISTANCE, length / 5) * towards
            ends.append(tip)
            if mark is ARROW:
                arrowheads.append(_arrowhead(tip + 0.04 * towards, towards))
            elif mark is CIRCLE:
                circles.append(tip)
        lines.append(ends)
    dashes = ["--" if edge.start_mark is edge.end_mark is ARROW else "-" for edge in edges]
    axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.9, linestyles=dashes or "-", zorder=1))
    axes.add_collection(PolyCollection(arrowheads, facecolors="black", zorder=2))
    xs, ys = np.reshape(circles, (-1, 2)).T
    axes.scatter(xs, ys, s=22, facecolors="white", edgecolors="black", linewidths=0.9, zorder=3)

    for node, (x, y) in places.items():
        colour = roles.get(node, GREY)
        axes.plot(
            x,
            y,
            marker={BLUE: "D", ORANGE: "s", GREEN: "^"}.get(colour, "o"),
            color=colour,
            ms=8 if node in roles else 5,
        )
        role = {BLUE: "\n(target)", ORANGE: "\n(mutable)", GREEN: "\n(site)"}.get(colour, "")
        # Labels near the top and bottom fan out, since there they would lie on one another.
        turn = math.degrees(math.atan(y / x if abs(x) > 1e-9 else math.copysign(1e9, y))) * (
            0.45 if len(nodes) > 10 else 0
        )
        axes.text(
            1.08 * x, 1.08 * y, shorten(node, 24) + role, ha="left" if x >= 0 else "right", va="center",
            rotation=turn, rotation_mode="anchor",
            weight="bold" if role else "normal", size=8.5 if len(nodes) < 40 else 6,
        )  # fmt: skip
    axes.set(xlim=(-1.9, 1.9), ylim=(-1.5, 1.5), aspect="equal")
    axes.set_axis_off()


def _arrowhead(tip: Floats, towards: Floats) -> list[Floats]:
    base, across = tip - 0.085 * towards, 0.028 * np.array([-towards[1], towards[0]])
    return [tip, base + across, base - across]


def _draw_matrix(axes: Axes, pag: PAG, roles: dict[str | None, str]) -> None:
    nodes = pag.member.topological_order()
    size = min(30, 13_000 / len(nodes) ** 2 + 6)
    styles = ((ARROW, ">", BLUE, "arrowhead"), (TAIL, "_", "black", "tail"), (CIRCLE, "o", "white", "circle"))
    for mark, marker, colour, label in styles:
        cells = [(j, i) for i, a in enumerate(nodes) for j, b in enumerate(nodes) if pag.marks[a].get(b) is mark]
        outline: dict[str, Any] = {} if mark is TAIL else {"edgecolors": ORANGE if mark is CIRCLE else BLUE}
        xs, ys = np.reshape(cells, (-1, 2)).T
        axes.scatter(xs, ys, s=size, marker=marker, c=colour, label=label, zorder=2, **outline)
    named = [i for i, node in enumerate(nodes) if len(nodes) <= _MAX_NAMED or node in roles]
    labels = [shorten(nodes[i], 22) for i in named]
    axes.set_xticks(named, labels, rotation=90, size=7)
    axes.set_yticks(named, labels, size=7)
    axes.set(xlim=(-0.7, len(nodes) - 0.3), ylim=(len(nodes) - 0.3, -0.7), aspect="equal")
    axes.grid(color="#e4e4e4", linewidth=0.5)
    axes.set_title("All edges: the mark at the column's end", pad=18)
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.98), handletextpad=0.1, fontsize=8)
