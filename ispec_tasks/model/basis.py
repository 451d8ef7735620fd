"""The graph that a model's formula rests on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Criterion = Literal["Theorem 30", "CIDP"]

_MEANINGS: dict[Criterion | None, str] = {
    "Theorem 30": "If its graph is right, an ordinary regression on these inputs is stable, by Zhang's Theorem 30.",
    "CIDP": "The CIDP algorithm identifies this distribution, so the formula is exact if its graph is right.",
    None: "Its graph alone does not prove it stable. That rests on the sites' evidence, which the assurance gives.",
}


@dataclass(frozen=True)
class Basis:
    graph: str  # as pag.txt has it
    criterion: Criterion | None = None  # the paper's, by which the formula is exact in that graph
    overruled: tuple[str, ...] = ()  # what the learned graph had otherwise, in words
    changed_edges: tuple[str, ...] = ()

    @property
    def meaning(self) -> str:
        return _MEANINGS[self.criterion]
