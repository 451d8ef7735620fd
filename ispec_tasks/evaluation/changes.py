"""What has changed since the champion: edges, shifts outside the spec, and the estimand."""

from __future__ import annotations

from ispec_tasks.common.errors import listed
from ispec_tasks.discovery.shifts import NOTABLE_EFFECT
from ispec_tasks.estimation.model import Model
from ispec_tasks.graph.legality import describe_changes
from ispec_tasks.graph.marked import MarkedGraph

__all__ = ["changes_since"]

_NOTABLE_GROWTH = 1.5


def changes_since(champion: Model, new: Model) -> list[str]:
    nodes = {*champion.pag.nodes, *new.pag.nodes}
    before, after = (MarkedGraph(nodes, model.pag.to_marked_graph().edges()) for model in (champion, new))
    changes = []
    if edges := describe_changes(before, after):
        changes.append(f"{len(edges)} edges differ: {'; '.join(edges)}.")
    for name, effect in new.shifts.items():
        earlier = champion.shifts.get(name, 0.0)
        if name not in new.mutable and effect >= max(NOTABLE_EFFECT, _NOTABLE_GROWTH * earlier):
            verb = "has grown" if earlier >= NOTABLE_EFFECT else "is new"
            changes.append(
                f"The shift in '{name}' {verb} ({earlier:.2f} to {effect:.2f}), and the spec does not cover it."
            )
    if new.estimand.mutable != champion.estimand.mutable:
        changes.append(f"The mutable variables were {listed(sorted(champion.estimand.mutable)) or 'none'}.")
    if new.estimand != champion.estimand:
        changes.append(f"The estimand was {champion.estimand}, and is now {new.estimand}.")
    if new.assurance.level != champion.assurance.level:
        changes.append(f"The assurance was {champion.assurance.level}, and is now {new.assurance.level}.")
    if new.learner_name != champion.learner_name:
        changes.append(f"The learner was {champion.learner_name}, and is now {new.learner_name}.")
    return changes or ["The edges and the estimand are the same, and no shift outside the spec is new or has grown."]
