"""What reading `X` needs to know of the settings."""

from dataclasses import dataclass

from ispec_tasks.graph import PAG
from ispec_tasks.stability.settings import read_graph, require_protectable
from ispec_tasks.study import Knowledge

__all__ = ["Recipe", "read_graph", "require_protectable"]


@dataclass(frozen=True)
class Recipe:
    mutable: tuple[str, ...] | None
    knowledge: Knowledge
    graph: PAG | None
