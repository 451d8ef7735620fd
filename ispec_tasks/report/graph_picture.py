"""A picture of a PAG that needs no Graphviz. Nodes sit on a circle, so no edge runs through one.

A dense graph is shown as the edges at the target and the mutable variables, beside a matrix of all marks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ispec_tasks.graph import ARROW, CIRCLE, PAG, TAIL, Edge
from ispec_tasks.report.style import BLUE, GREEN, GREY, ORANGE, Look, drawing, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_SPARSE_EDGES, _MAX_SPARSE_NODES = 22, 20  # more cannot be followed by eye
_MAX_FOCUS = 4  # nodes whose edges a dense picture shows
_MAX_NAMED = 70  # more labels would overlap
_MARK_DISTANCE = 0.15  # from a node's centre, to clear its label

Roles = Mapping[str | None, Look]


def draw_pag(pag: PAG, target: str, mutable: Sequence[str], *, simulated: bool) -> Figure:
    edges = pag.to_marked_graph().edges()
    roles: dict[str | None, Look] = dict.fromkeys(mutable, Look("\n(mutable)", ORANGE, "s"))
    roles |= {pag.site: Look("\n(site)", GREEN, "^"), target: Look("\n(target)", BLUE, "D")}
    if len(edges) <= _MAX_SPARSE_EDGES and len(pag.nodes) <= _MAX_SPARSE_NODES:
        with drawing(6.4, 4.6, simulated=simulated) as figure:
            _draw_circle(figure.subplots(), _neighbours_together(pag.nodes, edges), edges, roles)
        return figure

    focus = [target, *mutable][:_MAX_FOCUS]
    near = [edge for edge in edges if edge.start in focus or edge.end in focus]
    others = sorted({node for edge in near for node in (edge.start, edge.end)} - set(focus))
    arcs = zip(focus, np.array_split(others, len(focus)), strict=True)
    side = min(5.4 + 0.09 * max(len(pag.nodes) - 26, 0), 10)
    with drawing(6 + side, side, simulated=simulated) as figure:
        left, right = figure.subplots(1, 2, width_ratios=[6.6, side - 1])
        _draw_circle(left, [str(node) for name, arc in arcs for node in (name, *arc)], near, roles)
        left.set_title(f"Edges at {', '.join(shorten(name, 18) for name in focus)}", y=0.95)
        _draw_matrix(right, pag, roles)
    return figure


def _neighbours_together(nodes: Sequence[str], edges: Sequence[Edge]) -> list[str]:
    """So that few edges cross."""
    adjacent = np.zeros((len(nodes), len(nodes)))
    for edge in edges:
        adjacent[nodes.index(edge.start), nodes.index(edge.end)] = 1
    return [nodes[i] for i in reverse_cuthill_mckee(csr_array(adjacent))]


def _draw_circle(axes: Axes, nodes: Sequence[str], edges: Sequence[Edge], roles: Roles) -> None:
    angles = math.pi - 2 * math.pi * np.arange(len(nodes)) / len(nodes)
    places = dict(zip(nodes, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    for edge in edges:
        start, end = places[edge.start], places[edge.end]
        gap = (end - start) * min(_MARK_DISTANCE / math.dist(start, end), 0.2)
        dashes = "--" if edge.start_mark is edge.end_mark is ARROW else "-"
        axes.plot(*np.transpose([start + gap, end - gap]), color=GREY, linewidth=0.9, ls=dashes)
        for tip, towards, mark in ((start + gap, -gap, edge.start_mark), (end - gap, gap, edge.end_mark)):
            if mark is ARROW:
                turn = math.degrees(math.atan2(towards[1], towards[0])) - 90
                axes.plot(*tip, marker=(3, 0, turn), color="black", ms=8, zorder=3)
            elif mark is CIRCLE:
                axes.plot(*tip, "o", color="black", markerfacecolor="white", ms=5, zorder=3)

    axes.set(xlim=(-1.9, 1.9), ylim=(-1.5, 1.5), aspect="equal")
    axes.set_axis_off()
    for node, (x, y) in places.items():
        look = roles.get(node, Look("", GREY, "o"))
        axes.plot(x, y, look.marker, color=look.colour, ms=8 if node in roles else 5)
        label = axes.text(1.08 * x, 1.08 * y, shorten(node, 24) + look.label, size=8.5 if len(nodes) < 40 else 6)
        label.set(ha="left" if x >= 0 else "right", va="center", weight="bold" if node in roles else "normal")
        if len(nodes) > 10:  # labels near the top and bottom fan out, since there they would lie on one another
            label.set(rotation=0.45 * math.degrees(math.atan(y / x)), rotation_mode="anchor")


def _draw_matrix(axes: Axes, pag: PAG, roles: Roles) -> None:
    nodes = pag.member.topological_order()
    size = math.sqrt(min(30, 13_000 / len(nodes) ** 2 + 6))
    looks = {ARROW: Look("arrowhead", BLUE, ">"), TAIL: Look("tail", "black", "_"), CIRCLE: Look("circle", ORANGE, "o")}
    for mark, look in looks.items():
        cells = [(j, i) for i, a in enumerate(nodes) for j, b in enumerate(nodes) if pag.marks[a].get(b) is mark]
        axes.plot(*np.reshape(cells, (-1, 2)).T, look.marker, ms=size, color=look.colour, label=look.label)
    named = [i for i, node in enumerate(nodes) if len(nodes) <= _MAX_NAMED or node in roles]
    labels = [shorten(nodes[i], 22) for i in named]
    axes.set_xticks(named, labels, rotation=90, size=7)
    axes.set_yticks(named, labels, size=7)
    axes.set(xlim=(-0.7, len(nodes) - 0.3), ylim=(len(nodes) - 0.3, -0.7), aspect="equal")
    axes.grid(color="#e4e4e4", linewidth=0.5)
    axes.set_title("All edges: the mark at the column's end", pad=18)
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.98), handletextpad=0.1, fontsize=8)
